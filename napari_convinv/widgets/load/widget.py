"""Previews a file, loads the chosen part of it as a layer, and saves layers."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QComboBox, QLineEdit

from napari_convinv.analysis.wording import plain
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection
from napari_convinv.io.reading import extract
from napari_convinv.io.sources import Paths, Source, open_source
from napari_convinv.widgets.chooser import LayerChooser, by_role
from napari_convinv.widgets.layers import add_cube, layer_cube
from napari_convinv.widgets.load.choices import ReadingChoices
from napari_convinv.widgets.load.preview import Thumbnails
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.qt_utils import Note, Rows, Section, row, shrinkable
from napari_convinv.widgets.save_names import FORMATS, cube_filters, file_stem
from napari_convinv.widgets.writer import save_cube

_TYPING_MS = 300
_WELCOME = "Choose a file, or a folder with one image a band, to see what it holds."


class LoadCubeWidget(Panel):
    """The "Load cube" dock widget."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._source: Source | None = None
        self._opening, self._previewing = self.new_job(), self.new_job()
        self._loading, self._saving = self.new_job(), self.new_job()
        self._opening.succeeded.connect(self._opened)
        self._previewing.succeeded.connect(self._previewed)
        # A half-typed entry, or a choice still to make, is no occasion for a notification.
        self._previewing.failed.disconnect()
        self._previewing.failed.connect(self._no_preview)
        self._loading.succeeded.connect(self._loaded)
        self._saving.succeeded.connect(self.say)

        self.path = QLineEdit()
        self.path.setObjectName("path")
        self.path.setPlaceholderText("File or folder")
        self.path.setToolTip("Type a path, and press Enter")
        self.path.returnPressed.connect(lambda: self.open(self.path.text().strip().strip('"')))
        self.notes = Note(_WELCOME, "notes")
        self.preview, self.choices = Thumbnails(self.new_job()), ReadingChoices()
        self._pause = QTimer(self)
        self._pause.setSingleShot(True)
        self._pause.timeout.connect(self._refresh)
        self.choices.changed.connect(lambda: self._pause.start(_TYPING_MS))
        self.choices.setEnabled(False)
        self.add(
            row(
                shrinkable(self.path),
                self.button("File…", "browse", self._browse, "A cube, or one file for each band"),
                self.button(
                    "Folder…",
                    "folder",
                    lambda: self.open(self.ask_folder("Open bands")),
                    "One image a band",
                ),
            ),
            self.choices,
            self.notes,
            self.preview,
            self._save_section(),
        )
        self.pin(
            row(
                self.button("Load", "load", self._load, "Add what the preview shows as a layer"),
                self.button("Cancel", "cancel", self._cancel, "Stop opening or loading"),
            )
        )

    def _save_section(self) -> Section:
        rank = by_role("result", "measurements", "scene", None, "truth", "psf")
        self.layer, self.format = LayerChooser(self.viewer, rank, name="layer"), QComboBox()
        self.format.setObjectName("format")
        self.layer.setToolTip("The layer to save, with its wavelengths and voxel size")
        self.format.setToolTip("The file format")
        self.format.addItems(list(FORMATS))
        rows = Rows({"Layer": self.layer, "Format": shrinkable(self.format)})
        return Section(
            "Save a layer",
            rows,
            self.button("Save…", "save", self._save, "Write it to a file"),
            expanded=True,
        )

    def _browse(self) -> None:
        paths = self.ask_open_many("Open a cube, or its bands")
        self.open(paths[0] if len(paths) == 1 else paths)

    def open(self, path: Paths | None) -> None:
        """List and preview a file, a folder or a list of files."""
        if not path:
            return
        self._source = None
        self._previewing.cancel()
        self.preview.show_cube(None)
        self.choices.setEnabled(False)
        self.path.setText(str(path if isinstance(path, str | Path) else Path(path[0]).parent))  # type: ignore[index]
        self.notes.setText("")
        self.say("Opening…")
        self._opening.restart(partial(open_source, path))

    def _opened(self, source: Source) -> None:
        self._source = source
        self.say("")
        self.choices.setEnabled(True)
        self.choices.offer(source)
        self._refresh()

    def _refresh(self) -> None:
        self._pause.stop()
        if self._source is not None:
            try:
                self._previewing.restart(partial(extract, self._source, self.choices.selection()))
            except ConvinvError as error:
                self._previewing.cancel()
                self._no_preview(error)

    def _previewed(self, cube: Cube) -> None:
        self.preview.show_cube(cube)
        self.notes.setText(plain(" ".join(cube.notes)))

    def _no_preview(self, error: Exception) -> None:
        self.preview.show_cube(None)
        self.notes.setText(plain(error))

    def _load(self) -> None:
        if self._source is None:
            raise ConvinvError("No file is open: choose one with File… or Folder….")
        if self._loading.start(partial(_read, self._source, self.choices.selection())):
            self.say("Loading…")

    def _loaded(self, loaded: tuple[Cube, str]) -> None:
        self.say(f"Added the layer {add_cube(self.viewer, *loaded).name}.")

    def _cancel(self) -> None:
        for job in (self._opening, self._previewing, self._loading):
            if job.running:
                job.abandon()
                self.say("Cancelled.")

    def _save(self) -> None:
        if self._saving.running:
            raise ConvinvError("The last layer is still being saved: wait for it to finish.")
        cube, title = layer_cube(self.layer.layer), self.format.currentText()
        endings = FORMATS[title]
        name = file_stem(self.layer.layer.name)
        if path := self.ask_save("Save the layer", name + endings[0], cube_filters(title)):
            self.say("Saving…")
            self._saving.start(partial(_write, path, cube))


def _read(source: Source, selection: Selection) -> tuple[Cube, str]:
    cube = extract(source, selection)
    if cube.metadata.get("role") == "psf":
        cube = replace(cube, data=np.asarray(cube.data))
    part = selection.dataset or (selection.role if len(source.datasets) > 1 else None)
    return cube, f"{source.stem} {part}" if part else source.stem


def _write(path: Path, cube: Cube) -> str:
    return f"Saved {path.name}. {save_cube(path, cube)}".strip()
