"""Saving, loading and copying, for the Reconstruct widget."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QApplication

from napari_convinv.analysis.report import write_report
from napari_convinv.errors import ConvinvError
from napari_convinv.io import load_settings, save_settings
from napari_convinv.io.replay import Recipe, make_recipe
from napari_convinv.learning import save_dictionary
from napari_convinv.pipeline.reconstruction import Schedule
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.qt_utils import Section, row
from napari_convinv.widgets.reconstruct.given import Given
from napari_convinv.widgets.reconstruct.results import Results
from napari_convinv.widgets.reconstruct.session import Session
from napari_convinv.widgets.save_names import FORMATS, cube_filters, file_stem, is_fits
from napari_convinv.widgets.writer import save_cube

_SETTINGS_FILES = "Settings (*.json);;Any file, such as a saved result (*)"


class ExportView(Section):
    """Files are read and written by a job of its own, so a run need not end first.

    `save` and `report` are buttons for its owner to place. `settings` gives those on the form, and
    `repeatable` the run that is copied as text.
    """

    settings_loaded = Signal(object)

    def __init__(
        self,
        panel: Panel,
        results: Results,
        settings: Callable[[], Settings],
        repeatable: Callable[[], tuple[Given, Settings, Schedule]],
    ) -> None:
        super().__init__("Settings files and scripts", name="Save and copy")
        self._panel, self._job = panel, panel.new_job()
        self._results, self._settings, self._repeatable = results, settings, repeatable
        self._job.succeeded.connect(self._finished)
        self._then: Callable[[Any], object] = lambda outcome: None
        self._folder: Path | None = None
        repeats = "Text that repeats the run on show, or with none the settings on the form."
        python, command = (
            partial(self._copy, how) for how in (Recipe.as_python, Recipe.as_command)
        )
        self.save = panel.button("Save…", "save_result", self._save_result, "Save the run on show")
        self.report = panel.button(
            "Report…", "save_report", self._save_report, "One HTML file on the run on show"
        )
        self.add(
            row(
                panel.button(
                    "Save settings…",
                    "save_settings",
                    self._save_settings,
                    "Write the form to a file",
                ),
                panel.button(
                    "Load settings…",
                    "load_settings",
                    self._load_settings,
                    "From a settings file or a result",
                ),
            )
        )
        self.add(
            row(
                panel.button("Copy as Python", "copy_python", python, repeats),
                panel.button("Copy as command", "copy_command", command, repeats),
            )
        )

    def save_atoms(self, session: Session | None) -> None:
        outcome = self._results.outcome
        run = session if outcome is None else outcome.result
        if run is None or run.atoms is None:
            raise ConvinvError("There is no dictionary yet: run a dictionary prior first.")
        write = partial(save_dictionary, settings=run.settings.prior)
        self._save("dictionary", write, run.atoms, "dictionary.npz", "Dictionary (*.npz)")

    def _save_result(self) -> None:
        outcome = self._results.needed()
        usual = "FITS" if is_fits(outcome.given.files[:1]) else "OME-TIFF"
        usual = "PNG" if outcome.given.rgb and outcome.cube.data.ndim == 3 else usual
        name = f"{self._stem()}_result{FORMATS[usual][0]}"
        write = partial(save_cube, uncertainty=outcome.uncertainty)
        self._save("result", write, outcome.cube, name, cube_filters(usual))

    def _save_report(self) -> None:
        outcome = self._results.needed()
        write = partial(
            write_report,
            measurements=outcome.given.measurements,
            title=self._results.shown.name,
            wavelengths_nm=outcome.cube.wavelengths_nm,
            psf=outcome.given.bank,
            residual=outcome.residual,
            rgb=outcome.given.rgb,
            uncertainty=outcome.uncertainty,
        )
        name = f"{self._stem()}_report.html"
        self._save("report", write, outcome.own_result(), name, "Web page (*.html *.htm)")

    def _stem(self) -> str:
        return file_stem(self._results.shown.sources[0].name)

    def _save_settings(self) -> None:
        settings = self._settings()
        self._save("settings", save_settings, settings, "settings.json", _SETTINGS_FILES)

    def _save(
        self, what: str, write: Callable[..., object], value: Any, name: str, filters: str
    ) -> None:
        path = self._panel.ask_save(f"Save the {what}", name, filters)
        if path is not None:
            self._work(
                partial(write, path, value),
                lambda dropped: self._panel.say(f"Saved {path.name}. {dropped or ''}".strip()),
            )

    def _load_settings(self) -> None:
        path = self._panel.ask_open("Load settings", _SETTINGS_FILES)
        if path is not None:
            self._work(partial(load_settings, path), self.settings_loaded.emit)

    def _copy(self, write: Callable[[Recipe], str]) -> None:
        given, settings, schedule = self._repeatable()
        folder = self._folder = self._folder or Path(tempfile.mkdtemp(prefix="convinv-"))

        def text() -> str:
            inputs = given.measurements, given.bank
            return write(make_recipe(*inputs, settings, folder, schedule, given.files))

        self._work(text, self._copied)

    def _copied(self, text: str) -> None:
        clipboard = QApplication.clipboard()
        assert clipboard is not None and self._folder is not None
        clipboard.setText(text)
        where = f" Arrays that had no file are in the temporary folder {self._folder}."
        self._panel.say("Copied." + (where if self._folder.name in text else ""))

    def _work(self, work: Callable[[], Any], then: Callable[[Any], object]) -> None:
        if not self._job.start(work):
            raise ConvinvError("Another file is still being read or written: try again shortly.")
        self._then = then

    def _finished(self, outcome: Any) -> None:
        self._panel.guarded(lambda: self._then(outcome))()
