"""Opens a whole problem at once, and lets the user correct the roles that were proposed."""

from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from napari_convinv.analysis.wording import plain
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import times
from napari_convinv.io.roles import (
    MASK_ROLES,
    ROLE_TITLES,
    Part,
    propose,
    propose_psfs,
    split_off_responses,
)
from napari_convinv.widgets.layers import add_cube, new_problem, raise_images
from napari_convinv.widgets.looks import opening_look
from napari_convinv.widgets.overlay import zoom_to
from napari_convinv.widgets.qt_utils import Note, column, row, shrinkable
from napari_convinv.widgets.workbench import Workbench

_WELCOME = (
    "Choose your measurements together with their PSFs, and any dark frame, flat field, bead "
    "image, coded aperture, response curves or truth. You can also drop the files or their folder "
    "here.\n\n"
    "No data at hand? Try File > Open Sample."
)
_MOST_LISTED = 30
# The others are laid on the measurements, and a result's settings come last so that they hold.
_ORDER = ("measurements", "psf", "dark", "flat", *MASK_ROLES, "beads", "truth", "result")
_SHOWN = ("measurements", "result")

_Read = tuple[list[Part], dict[Part, Cube], list[str]]


class OpenPanel(Workbench):
    """`parts` holds the arrays of the files that were opened last, with their roles."""

    opened = Signal(dict)
    """The new layers by role, after files were chosen."""
    corrected = Signal(dict)
    """The same, after the user changed a role."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self.parts: list[Part] = []
        self._layers: dict[str, Any] = {}
        self._responses: Path | None = None
        self.sentence, self.notes = Note(_WELCOME, "proposal"), Note(name="open_notes")
        self._list, self._rows = column(), column()
        files = self.button("Open files…", "open_files", self.ask_files, "Choose one or several")
        folder = self.button("Open folder…", "open_folder", self._ask_folder, "Every image in it")
        self.add(row(files, folder), self.sentence, self._list, self.notes)

    def ask_files(self) -> None:
        self.open(self.ask_open_many("Choose the measurements, the PSFs and what goes with them"))

    def _ask_folder(self) -> None:
        if folder := self.ask_folder("Choose the folder of a problem"):
            self.open([folder])

    def open(self, paths: Sequence[str | Path]) -> None:
        """Propose a role for each array in these files, or in one folder, and add the layers."""

        def steps() -> Generator[float, None, _Read]:
            self._responses, rest = split_off_responses(paths)
            return (yield from _reading(*propose(rest)))

        def then(read: _Read) -> None:
            self._layers = {}
            self._show(*read)
            self.opened.emit(self._layers)

        if paths:
            first = Path(paths[0])
            self.folder = first if first.is_dir() and not first.suffix else first.parent
            self.work("Opening", steps(), then)

    def unused(self) -> list[str]:
        """The names of the parts from whose files nothing has a role."""
        used = {part.paths for part in self.parts if part.role}
        return [part.name for part in self.parts if part.paths not in used]

    def _correct(self, index: int, role: str | None) -> None:
        """Give a part another role. The part that had it takes the old one."""
        old = self.parts[index].role
        parts = [replace(p, role=old) if role and p.role == role else p for p in self.parts]
        parts[index] = replace(parts[index], role=role)

        def then(read: _Read) -> None:
            self._show(*read)
            self.corrected.emit(self._layers)

        self.job.abandon()
        self.work("Opening", _reading(parts, []), then)

    def _show(self, parts: list[Part], cubes: dict[Part, Cube], notes: list[str]) -> None:
        for layer in self._layers.values():
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
        self.parts, self._layers = parts, {}
        # A PSF that comes alone is for whichever measurements are open.
        problem = new_problem() if any(part.role == "measurements" for part in cubes) else {}
        if self._responses is not None and problem:
            problem["response_curves"] = str(self._responses)
        for part in sorted(cubes, key=lambda part: _ORDER.index(str(part.role))):
            self._layers[str(part.role)] = self._add(part, _marked(cubes[part], part, problem))
        shown = [self._layers[role] for role in _SHOWN if role in self._layers]
        if shown:
            raise_images(self.viewer, shown)
            self.viewer.layers.selection.active = shown[-1]
            zoom_to(self.viewer, shown[-1])
        taken = [f"{part.name} as the {ROLE_TITLES[str(part.role)]}" for part in cubes]
        if self._responses is not None and problem:
            taken.append(f"{self._responses.stem} as the response curves")
        said = f"Opened {', '.join(taken)}." if taken else "Nothing was opened."
        if unused := self.unused():
            more = f" and {len(unused) - 1} more" if unused[1:] else ""
            said += f" Not used: {unused[0]}{more}."
        self.sentence.setText(f"{said} Correct any role here:")
        self.notes.setText("\n".join(map(plain, notes)))
        self._list_parts()

    def _add(self, part: Part, cube: Cube) -> Any:
        """A layer with no voxel size takes the measurements', or their units would disagree."""
        measured = self._layers.get("measurements")
        look: dict[str, Any] = {"visible": part.role in _SHOWN}
        has_own_size = measured and cube.voxel_size_m and measured.metadata["voxel_size_m"]
        if part.role == "measurements" and not part.is_photograph:
            look |= opening_look(cube)
        like = None if has_own_size and part.role in ("beads", "result") else measured
        return add_cube(self.viewer, cube, part.name, like=like, rgb=part.is_photograph, **look)

    def _list_parts(self) -> None:
        self._rows.setParent(None)
        self._rows.deleteLater()
        rows = []
        used_first = sorted(enumerate(self.parts), key=lambda pair: pair[1].role is None)
        for index, part in sorted(used_first[:_MOST_LISTED], key=lambda pair: pair[0]):
            box = QComboBox()
            box.setObjectName(f"role_{index}")
            box.setToolTip(f"What {part.name} is used as")
            for role, title in (*ROLE_TITLES.items(), (None, "not used")):
                box.addItem(title, role)
            box.setCurrentIndex(box.findText(ROLE_TITLES.get(str(part.role), "not used")))
            box.currentIndexChanged.connect(
                lambda _, index=index, box=box: self._correct(index, box.currentData())
            )
            shrinkable(box).setFixedWidth(160)
            rows.append(row(Note(f"{part.name}\n{times(part.dataset.shape)}"), box))
        self._rows = column(*rows)
        layout = self._list.layout()
        assert layout is not None
        layout.addWidget(self._rows)


def read_psfs(paths: Sequence[str | Path]) -> list[tuple[Cube, str]]:
    """The PSF in each file, whatever its name, with a name for its layer."""
    return [(_marked(part.read(), part, {}), part.name) for part in propose_psfs(paths)]


def _marked(cube: Cube, part: Part, problem: dict[str, str]) -> Cube:
    """`cube` with the files that it came from, and the `problem` that it belongs to."""
    known = {"files": [str(path) for path in part.paths]} | problem
    return replace(cube, metadata=cube.metadata | known)


def _reading(parts: list[Part], notes: list[str]) -> Generator[float, None, _Read]:
    cubes = {}
    for index, part in enumerate(parts):
        yield index / len(parts)
        if part.role is not None:
            try:
                cubes[part] = part.read()
                notes += [f"{part.name}: {note}" for note in cubes[part].notes]
            except ConvinvError as error:
                notes.append(f"{error} You can do so on the tab Part of a file.")
    return parts, cubes | _detector_frames(cubes, notes), notes


def _detector_frames(cubes: dict[Part, Cube], notes: list[str]) -> dict[Part, Cube]:
    """The dark and flat frames as the solver takes them. What was done is added to `notes`."""
    parts = {part.role: part for part in cubes}
    stack = cubes[parts["measurements"]].data.shape[:-2] if "measurements" in parts else None
    frames: dict[Any, Cube] = {}
    for part in (parts[role] for role in ("dark", "flat") if role in parts):
        data = np.asarray(cubes[part].data)
        is_raw = data.dtype.kind in "iu"
        if data.ndim == 3 and data.shape[:-2] not in ((1,), stack):
            notes.append(f"{part.name}: averaged its {len(data)} frames.")
            data = data.mean(0, keepdims=True)
        dark = frames.get(parts.get("dark"))
        if is_raw and dark is not None and dark.data.shape in (data.shape, (1, *data.shape[-2:])):
            notes.append(f"{part.name}: subtracted the dark frame, since it holds raw counts.")
            data = data - dark.data.astype(np.float32)
        frames[part] = Cube(data, metadata=cubes[part].metadata)
    return frames
