"""Opens a file, a folder of bands or a list of files, and lists the arrays in it."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io import formats
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.choice import choose_dataset, choose_layout
from napari_convinv.io.dataset import Dataset, refusing_damage, stacked, times
from napari_convinv.io.file_grid import with_grid
from napari_convinv.io.file_names import grid_rows, in_order, is_one_run, omissions
from napari_convinv.io.side_files import visible_in, without_side_files
from napari_convinv.io.stamp import restored
from napari_convinv.io.wavelength_table import read_spectrum

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_BAND_FORMATS = ("png", "tiff", "fits", "npy", "picture")
_TABLE = re.compile(r"wavelengths?(_\w+)?\.(txt|csv)", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """An opened file or set of files. No pixel has been read yet."""

    name: str
    format: str
    datasets: list[Dataset]

    @property
    def stem(self) -> str:
        """The name without the format's ending."""
        return re.sub(r"(\.[^\W\d]\w{1,5}){1,2}$", "", self.name) or self.name


class SeenImages:
    """Tells which files and images of OME-TIFF sets were met before: any file gives its set."""

    def __init__(self) -> None:
        self._images: set[tuple[str, frozenset[Path]]] = set()
        self._files: set[Path] = set()

    def covers(self, path: Path) -> bool:
        """Whether all that a file holds has been taken, so that it need not be opened."""
        return path in self._files

    def take(self, source: Source, datasets: Sequence[Dataset]) -> list[Dataset]:
        """Those of some `datasets` of `source` that are new."""
        new = [each for each in datasets if not self._has(each)]
        self._images |= {(each.name, frozenset(each.files)) for each in new if each.files}
        waiting = {path for each in source.datasets if not self._has(each) for path in each.files}
        self._files |= {path for each in source.datasets for path in each.files} - waiting
        return new

    def _has(self, dataset: Dataset) -> bool:
        return (dataset.name, frozenset(dataset.files)) in self._images


def open_source(path: Paths) -> Source:
    """List the arrays in a file, in a folder, or in several files taken in natural order."""
    given: Sequence[Any] = path if isinstance(path, list | tuple) else [path]
    if not (given and all(isinstance(each, str | os.PathLike) and each for each in given)):
        raise ConvinvError("There is no file to read: give a file, a folder or a list of files.")
    paths = in_order(
        without_side_files(Path(os.path.abspath(os.path.expanduser(p))) for p in given)
    )
    for each in paths:
        if not os.path.exists(each):
            kept = next(each.parent.glob(".convinv-*.previous"), None)
            hint = f" A save here was interrupted, and what it was replacing is in {kept}."
            raise ConvinvError(f"There is no file {each}: check the name.{hint if kept else ''}")
    first = paths[0]
    with refusing_damage(first.name):
        if len(paths) > 1 and not _is_envi_pair(paths):
            return Source(first.parent.name, "list of files", _stack("files", paths))
        if first.is_dir() and not formats.is_zarr(first):
            return Source(first.name, "folder", _scan_folder(first))
        kind = formats.identify(first)
        datasets = [restored(each) for each in formats.scan(kind, first) if 0 not in each.shape]
    if not datasets:
        raise ConvinvError(f"{first.name} holds no image: give a file with a 2D or 3D array.")
    return Source(first.name, formats.TITLES[kind], datasets)


def _is_envi_pair(paths: list[Path]) -> bool:
    headers = [path for path in paths if path.suffix.lower() == ".hdr"]
    stems = {path.name.lower().split(".")[0] for path in paths}
    return len(paths) == 2 and len(headers) == 1 and len(stems) == 1


def band_files(folder: Path) -> dict[str, list[Path]]:
    """The images in a folder, by format, in natural order. A run in several formats is one."""
    groups: dict[str, list[Path]] = {}
    for path in _files(folder):
        if (kind := formats.by_suffix(path)) in _BAND_FORMATS:
            groups.setdefault(kind, []).append(path)
    every = [path for paths in groups.values() for path in paths]
    if len(groups) > 1 and is_one_run(every):
        groups = {"files": every}
    elif len(groups) > 1:
        groups.pop("picture", None)  # Previews, most likely.
    return {kind: in_order(paths) for kind, paths in groups.items()}


def _files(folder: Path) -> list[Path]:
    return [path for path in visible_in(folder) if path.is_file()]


def inner_folders(folder: Path) -> list[Path]:
    """The folders of images in a folder, one for each measurement or time, in natural order."""
    inner = [path for path in visible_in(folder) if path.is_dir()]
    return in_order(filter(band_files, inner))


def _scan_folder(folder: Path) -> list[Dataset]:
    groups, files = band_files(folder), _files(folder)
    tables = [path for path in files if _TABLE.fullmatch(path.name)]
    if groups.keys() <= {"picture"} and (inner := inner_folders(folder)):
        return _stack("folders", inner)
    texts = [p for p in files if p.suffix.lower() in formats.TEXT_SUFFIXES and p not in tables]
    if not groups and is_one_run(texts):
        groups = {"text": in_order(texts)}
    if not groups:
        raise ConvinvError(
            f"The folder {folder.name} holds no PNG, TIFF, FITS, NPY or other images: give a "
            "folder with one image for each band, or a file inside this one."
        )
    stacks = [each for kind, paths in groups.items() for each in _stack(kind, paths, files)]
    if not tables:
        return stacks
    spectrum, note = read_spectrum(tables[0]), f"Took the wavelengths from {tables[0].name}."
    return [replace(each, spectrum=replace(spectrum, notes=(note,))) for each in stacks]


def _stack(name: str, paths: list[Path], beside: Sequence[Path] = ()) -> list[Dataset]:
    """The files as one array, and its positions; or the images of OME-TIFF sets, each once."""
    opened = list(_distinct(paths))
    if any(each.files for _, datasets in opened for each in datasets):
        return _set_images(opened, paths)
    chosen = [_chosen(source) for source, _ in opened]
    flat = _flat_stack(name, paths, [_with_bands(each) for each in chosen], beside)
    return with_grid(flat, paths, [_with_frame(each) for each in chosen])


def _distinct(paths: list[Path]) -> Iterator[tuple[Source, list[Dataset]]]:
    seen = SeenImages()
    for path in paths:
        if not seen.covers(path):
            source = open_source(path)
            yield source, seen.take(source, [each for each in source.datasets if each.standing])


def _set_images(opened: list[tuple[Source, list[Dataset]]], paths: list[Path]) -> list[Dataset]:
    images, given = [], set(paths)
    for source, datasets in opened:
        for each in datasets:
            name = source.stem if len(datasets) == 1 else f"{source.stem} {each.name}"
            notes = each.notes
            if more := [path.name for path in each.files if path not in given]:
                notes += (f"Also read the other files of the same image, such as {more[0]}.",)
            aliases = (each.name, *each.aliases)
            images.append(replace(each, name=name, aliases=aliases, notes=notes))
    return images


def _flat_stack(
    name: str, paths: list[Path], parts: list[Dataset], beside: Sequence[Path]
) -> Dataset:
    first, omitted = parts[0], omissions(paths, beside)
    for part in parts:
        if part.shape != first.shape:
            raise ConvinvError(
                f"The images differ in size: {first.name} is {times(first.shape)} and "
                f"{part.name} is {times(part.shape)}. Move the odd one out, or list the files."
            )
    if len(parts) == 1:
        return replace(first, name=name, aliases=(first.name,), notes=first.notes + omitted)
    stack = stacked(name, parts)
    stack = replace(stack, notes=stack.notes + omitted)
    if first.depth > 2:
        return stack
    spectrum, count = stack.spectrum, grid_rows(paths)
    notes = []
    if spectrum is None and (spectrum := from_labels(path.stem for path in paths)):
        notes += ["Took the wavelengths from the file names."] if spectrum.values.size else []
    if spectrum and not count and np.any(np.diff(spectrum.values) < 0):
        notes.append("Kept the bands in the order of their names, which is not by wavelength.")
    return replace(stack, spectrum=spectrum, notes=(*stack.notes, *notes), measurements=count)


def _chosen(source: Source) -> Dataset:
    dataset, notes = choose_dataset(source.name, source.datasets, None)
    return replace(dataset, name=source.name, notes=dataset.notes + notes)


def _with_bands(dataset: Dataset) -> Dataset:
    """One file of a flat stack, with its axes labelled."""
    layout = choose_layout(dataset.name, dataset, None, bank=False)
    letters = {layout.rows: "y", layout.cols: "x", layout.band: "c"}
    axes = "".join(letters.get(i, "?") for i in range(len(dataset.shape)))
    return replace(dataset, axes=axes, named=False, notes=dataset.notes + layout.notes)


def _with_frame(dataset: Dataset) -> Dataset:
    """One file of a grid: its rows and columns labelled, and the rest as the file has them."""
    own = dataset.axes or "?" * len(dataset.shape)
    pairs = zip(_with_bands(dataset).axes, own, strict=True)
    return replace(dataset, axes="".join(new if new in "yx" else old for new, old in pairs))
