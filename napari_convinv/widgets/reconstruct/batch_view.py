"""The settings on show, applied to a folder or a time series."""

from collections import Counter
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QLineEdit

from napari_convinv.analysis.wording import plain
from napari_convinv.batch import BatchOptions, run_batch
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.io.side_files import visible_in
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.qt_utils import Note, Rows, Section, button, row, shrinkable
from napari_convinv.widgets.save_names import is_fits

LINES_SHOWN = 10


@dataclass(eq=False)
class Tally:
    """What has become of a batch's items."""

    counts: Counter[str] = field(default_factory=Counter)
    failures: list[str] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def steps(self, *arguments: Any, **options: Any) -> Generator[Any, None, None]:
        """The progress of `run_batch`."""
        with closing(run_batch(*arguments, **options)) as events:
            for event in events:
                self.counts[event.status] += 1
                if event.status == "failed":
                    self.failures.append(f"{event.name}: {event.message}")
                self.diagnostics += [d for d in event.diagnostics if d not in self.diagnostics]
                yield event

    def __str__(self) -> str:
        return ", ".join(f"{self.counts[key]} {key}" for key in ("done", "skipped", "failed"))


class BatchView(Section):
    """Where to read and write, and how Dask runs it. Compare uses the same Dask settings."""

    run_asked = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__("Batch", tooltip="Apply these settings to a folder or a time series")
        self._panel = panel
        self._source, self._target = QLineEdit(), QLineEdit()
        self._source.setPlaceholderText("the measurements layer")
        places = Rows()
        for label, name, line, tooltip in (
            ("From", "batch_source", self._source, "A folder or a file; blank for the layer."),
            ("To folder", "batch_target", self._target, "Finished results there are skipped."),
        ):
            line.setObjectName(name)
            browse = button(
                "…", f"{name}_browse", lambda line=line: self._browse(line), "Choose a folder"
            )
            places.add(label, row(shrinkable(line), browse), tooltip)
        self.options = OptionsForm(BatchOptions)
        self._report = Note(name="batch_report")
        self._files: list[str] = []
        self._usual = BatchOptions.format
        self._source.textChanged.connect(self._offer_format)
        start = button("Run batch", "run_batch", self.run_asked, "Write a result for each item")
        for widget in (places, self.options, start):
            self.add(widget)
        self.add(self._report)

    def follow_layer(self, files: list[str]) -> None:
        """Note the `files` of the measurements layer, which is the source if none is typed."""
        self._files = files
        self._offer_format()

    def source(self) -> Path | None:
        return _typed(self._source)

    def target(self) -> Path:
        path = _typed(self._target)
        if path is None:
            raise ConvinvError("The batch has nowhere to write: choose a folder under To folder.")
        return path

    def show_tally(self, tally: Tally) -> None:
        self._report.setText(plain("\n".join([f"{tally}.", *tally.failures[-LINES_SHOWN:]])))

    def _offer_format(self) -> None:
        """FITS for FITS files, whose coordinates no other format keeps; until one is chosen."""
        source, field = self.source(), self.options.fields["format"]
        files: list[Any] = self._files if source is None else [source]
        with suppress(OSError, ValueError):  # It may be a file, or a name that is half typed.
            files = visible_in(source) if source else files
        if field.value() == self._usual:
            self._usual = "fits" if is_fits(files) else BatchOptions.format
            field.set_value(self._usual)

    def _browse(self, line: QLineEdit) -> None:
        folder = self._panel.ask_folder("Choose a folder")
        if folder is not None:
            line.setText(str(folder))


def _typed(line: QLineEdit) -> Path | None:
    text = line.text().strip().strip('"')
    return Path(text).expanduser() if text else None
