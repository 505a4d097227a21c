"""Saving, loading and copying, for the Reconstruct widget."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QApplication

from napari_convinv.errors import ConvinvError
from napari_convinv.io import SAVE_FORMATS, load_settings, save_settings, write_cube
from napari_convinv.io.replay import Recipe, make_recipe
from napari_convinv.learning import save_dictionary
from napari_convinv.solver.legs import Leg
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.panel import Panel, Section, row
from napari_convinv.widgets.reconstruct.session import Given, Session

_SETTINGS_FILES = "Settings (*.json);;Any file, such as a saved result (*)"


class Runs(Protocol):
    """What there is to keep."""

    session: Session | None

    def settings(self) -> Settings: ...

    def repeatable(self) -> tuple[Given, Settings, list[Leg]]: ...


class KeepView(Section):
    """Files are read and written by a job of its own, so a run need not end first."""

    settings_loaded = Signal(object)

    def __init__(self, panel: Panel, runs: Runs) -> None:
        super().__init__("Save and copy")
        self._panel, self._runs, self._job = panel, runs, panel.new_job()
        self._job.succeeded.connect(self._finished)
        self._then: Callable[[Any], object] = lambda outcome: None
        self._folder: Path | None = None
        repeats = "Text that repeats the latest run, or the settings on show if they have changed."
        python, command = (
            partial(self._copy, how) for how in (Recipe.as_python, Recipe.as_command)
        )
        self.add(panel.button("Save result…", "save_result", self._save_result))
        self.add(
            row(
                panel.button("Save settings…", "save_settings", self._save_settings),
                panel.button("Load settings…", "load_settings", self._load_settings),
            )
        )
        self.add(
            row(
                panel.button("Copy as Python", "copy_python", python, repeats),
                panel.button("Copy as command", "copy_command", command, repeats),
            )
        )

    def save_atoms(self) -> None:
        session = self._runs.session
        if session is None or session.atoms is None:
            raise ConvinvError("There is no dictionary yet: run a dictionary prior first.")
        write = partial(save_dictionary, settings=session.settings.prior)
        self._save(write, session.atoms, "dictionary.npz", "Dictionary (*.npz)")

    def _save_result(self) -> None:
        session = self._runs.session
        if session is None or session.cube is None:
            raise ConvinvError("There is no result yet: press Run, and let it end or cancel it.")
        kinds = (f"{name} (*{' *'.join(endings)})" for name, endings in SAVE_FORMATS.items())
        self._save(write_cube, session.cube, "result.ome.tif", ";;".join(kinds))

    def _save_settings(self) -> None:
        self._save(save_settings, self._runs.settings(), "settings.json", _SETTINGS_FILES)

    def _save(self, write: Callable[..., None], value: Any, name: str, filters: str) -> None:
        path = self._panel.ask_save(f"Save {name.split('.')[0]}", name, filters)
        if path is not None:
            self._work(
                partial(write, path, value), lambda _: self._panel.say(f"Saved {path.name}.")
            )

    def _load_settings(self) -> None:
        path = self._panel.ask_open("Load settings", _SETTINGS_FILES)
        if path is not None:
            self._work(partial(load_settings, path), self.settings_loaded.emit)

    def _copy(self, write: Callable[[Recipe], str]) -> None:
        given, settings, legs = self._runs.repeatable()
        folder = self._folder = self._folder or Path(tempfile.mkdtemp(prefix="convinv-"))

        def text() -> str:
            inputs = given.measurements, given.bank
            return write(make_recipe(*inputs, settings, folder, legs, given.files))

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
