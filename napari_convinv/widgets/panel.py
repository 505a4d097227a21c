"""The base of every dock widget."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari.utils import notifications
from qtpy.QtCore import QEvent, QSize, QTimer, Signal
from qtpy.QtWidgets import (
    QDockWidget,
    QFileDialog,
    QFrame,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_convinv.analysis.wording import plain
from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.docking import guard_layer_removal, share_space
from napari_convinv.widgets.job import BackgroundJob
from napari_convinv.widgets.layers import watch
from napari_convinv.widgets.qt_utils import PANEL_WIDTH, Note, Section, button, column, lay_out
from napari_convinv.widgets.save_names import chosen_path

_LAYOUT_MS = 50


class Panel(QWidget):
    """A scrolling column over a fixed foot that ends in a status line.

    Closing its dock, or the window, cancels its jobs and emits `closed`.
    """

    closed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.status = Note(name="status")
        self.folder = Path()
        """Where file dialogs open."""
        body, foot = QWidget(), QWidget()
        self._body, self._foot = QVBoxLayout(body), QVBoxLayout(foot)
        for layout in (self._body, self._foot):
            layout.setContentsMargins(4, 2, 4, 2)
            layout.setSpacing(4)
        self._body.addStretch()
        self._foot.addWidget(self.status)
        self.scroll_area = QScrollArea()
        self.scroll_area.setWidgetResizable(True)
        self.scroll_area.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll_area.setWidget(body)
        self.page = column(self.scroll_area, foot)
        lay_out(self, self.page)
        self.setMinimumWidth(PANEL_WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        watch(viewer)
        # napari docks a widget right after making it.
        docked = QTimer(self)
        docked.setSingleShot(True)
        docked.timeout.connect(self._docked)
        docked.start(0)

    def add(self, *widgets: QWidget) -> None:
        """Append to the scrolling column."""
        for widget in widgets:
            self._body.insertWidget(self._body.count() - 1, widget)
            if isinstance(widget, Section):
                widget.header.clicked.connect(partial(self.reveal, widget))

    def pin(self, *widgets: QWidget) -> None:
        """Append to the foot, which is always in view."""
        for widget in widgets:
            self._foot.insertWidget(self._foot.count() - 1, widget)

    def button(
        self, text: str, name: str, action: Callable[[], object], tooltip: str = ""
    ) -> QPushButton:
        """A button whose `action` may refuse."""
        return button(text, name, self.guarded(action), tooltip)

    def guarded(self, action: Callable[[], object]) -> Callable[..., None]:
        """`action` as a slot that ignores the signal's arguments and shows any refusal."""

        def slot(*_: object) -> None:
            try:
                action()
            except (ConvinvError, MemoryError) as error:
                self.complain(error)

        return slot

    def new_job(self, announced: bool = True) -> BackgroundJob:
        """A job whose errors are shown, and which stops when this panel goes."""
        job = BackgroundJob(self, announced)
        job.failed.connect(self.complain)
        return job

    def say(self, text: str) -> None:
        self.status.setText(text)

    def complain(self, error: Exception) -> None:
        """Show an error in the status line and as a notification."""
        if isinstance(error, MemoryError):
            error = ConvinvError("Memory ran out: crop or bin the images, or close some layers.")
        if isinstance(error, ConvinvError):
            self.say(plain(error))
            notifications.show_error(plain(error))
        else:
            self.say(f"Stopped by an unexpected {type(error).__name__}: {error}")
            notice = notifications.ErrorNotification(error)
            notifications.notification_manager.dispatch(notice)

    def ask_open(self, title: str, filters: str = "") -> Path | None:
        """Ask for a file to read; None if the user backs out."""
        return self._kept(QFileDialog.getOpenFileName(self, title, str(self.folder), filters)[0])

    def ask_open_many(self, title: str) -> list[Path]:
        """Ask for one or more files to read."""
        names = QFileDialog.getOpenFileNames(self, title, str(self.folder))[0]
        return [path for path in map(self._kept, names) if path]

    def ask_save(self, title: str, name: str, filters: str) -> Path | None:
        """Ask for a file to write, of one of the types in `filters`; `name` is suggested."""
        answer, chosen = QFileDialog.getSaveFileName(self, title, str(self.folder / name), filters)
        path = self._kept(answer)
        return path and chosen_path(path, name, filters, chosen)

    def ask_folder(self, title: str) -> Path | None:
        return self._kept(QFileDialog.getExistingDirectory(self, title, str(self.folder)))

    def reveal(self, section: Section, *_: object) -> None:
        """Scroll to a section that was unfolded, once it has been laid out."""
        due = QTimer(self)
        due.timeout.connect(lambda: self.scroll_area.ensureWidgetVisible(section, 0, 0))
        due.timeout.connect(due.deleteLater)
        due.start(_LAYOUT_MS)

    def _docked(self) -> None:
        if isinstance(self.parent(), QDockWidget):
            # The dock's title bar is taller than the room that napari gives it.
            self.setContentsMargins(0, 6, 0, 0)
        share_space(self, Panel)
        guard_layer_removal(self.viewer, self)

    def _kept(self, answer: str) -> Path | None:
        if not answer:
            return None
        self.folder = Path(answer).parent
        return Path(answer)

    def sizeHint(self) -> QSize:
        return QSize(PANEL_WIDTH, 640)

    def event(self, event: Any) -> bool:
        # napari takes a widget out of its dock when the dock is closed, and sends no close event.
        undocked = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if undocked or event.type() == QEvent.Type.Close:
            for job in self.findChildren(BackgroundJob):
                job.cancel()
            for panel in (self, *self.findChildren(Panel)):
                panel.closed.emit()
        return super().event(event)
