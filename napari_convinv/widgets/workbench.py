"""A panel with tabs, one job with a progress bar, and exports."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QProgressBar, QWidget

from napari_convinv.atomic import atomic_path
from napari_convinv.errors import ConvinvError
from napari_convinv.io import write_csv
from napari_convinv.widgets.job import Work
from napari_convinv.widgets.pages import Pages
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.qt_utils import button, row

_PNG_SCALE = 3


class Workbench(Panel):
    """Its `job` runs whatever a button asks for, one thing at a time."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self._pages = Pages("tabs")
        self.tabs = self._pages.bar
        self.add(self._pages)
        self.job = self.new_job()
        self._then: Callable[[Any], object] = lambda outcome: None
        self._bar = QProgressBar()
        self._busy = row(self._bar, button("Cancel", "cancel", self._cancel, "Stop this work"))
        self.pin(self._busy)
        self._busy.hide()
        self.job.running_changed.connect(self._busy.setVisible)
        self.job.progressed.connect(self._progressed)
        self.job.succeeded.connect(self._succeeded)

    def add_tab(self, title: str, page: QWidget, tooltip: str) -> None:
        self._pages.add({title: page}, {title: tooltip})

    def work(self, doing: str, work: Work, then: Callable[[Any], object]) -> None:
        """Run `work`, which may yield the fraction done, and hand what it returns to `then`."""
        if not self.job.start(work):
            self.say("Still working: wait, or press Cancel.")
            return
        self._then = then
        self._bar.reset()
        self.say(f"{doing}…")

    def export_png(self, plot: QWidget, name: str) -> None:
        """Ask where, and save `plot` as it looks, at print resolution."""
        path = self.ask_save("Export picture", f"{name}.png", "PNG (*.png)")
        if path is None:
            return
        picture = QPixmap(plot.size() * _PNG_SCALE)
        picture.setDevicePixelRatio(_PNG_SCALE)
        QWidget.render(plot, picture)
        with atomic_path(path) as temporary:
            if not picture.save(str(temporary), "PNG"):
                raise ConvinvError(f"Cannot write {path}: free some space or choose another place.")
        self.say(f"Saved {path.name}.")

    def export_csv(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Ask where, and save a table. Its last column is left out if it is blank."""
        if all(row[-1] == "" for row in rows):
            header, rows = header[:-1], [row[:-1] for row in rows]
        path = self.ask_save("Export numbers", f"{name}.csv", "CSV (*.csv)")
        if path is not None:
            write_csv(path, header, rows)
            self.say(f"Saved {path.name}.")

    def _cancel(self) -> None:
        self.job.abandon()
        self.say("Cancelled.")

    def _progressed(self, done: float) -> None:
        self._bar.setValue(round(100 * done))

    def _succeeded(self, outcome: Any) -> None:
        then, self._then = self._then, lambda outcome: None
        self.say("")
        self.guarded(lambda: then(outcome))()
