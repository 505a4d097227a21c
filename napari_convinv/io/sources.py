"""Opens a file, a folder of bands or a list of files, and lists the arrays in it."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io import formats
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.choice import choose_dataset, choose_layout
from napari_convinv.io.dataset import Dataset, refusing_damage, stacked, times
from napari_convinv.io.stamp import restored
from napari_convinv.io.wavelengths import read_spectrum

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_BAND_FORMATS = ("png", "tiff", "fits", "npy")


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


def open_source(path: Paths) -> Source:
    """List the arrays in a file, in a folder, or in several files taken in natural order."""
    given: Sequence[Any] = path if isinstance(path, list | tuple) else [path]
    if not (given and all(isinstance(each, str | os.PathLike) and each for each in given)):
        raise ConvinvError("There is no file to read: give a file, a folder or a list of files.")
    paths = sorted((Path(os.path.abspath(os.path.expanduser(p))) for p in given), key=natural_key)
    for each in paths:
        if not os.path.exists(each):
            kept = next(each.parent.glob(".convinv-*.previous"), None)
            hint = f" A save here was interrupted, and what it was replacing is in {kept}."
            raise ConvinvError(f"There is no file {each}: check the name.{hint if kept else ''}")
    first = paths[0]
    with refusing_damage(first.name):
        if len(paths) > 1 and not _is_envi_pair(paths):
            return Source(first.parent.name, "list of files", [_stack("files", paths)])
        if first.is_dir() and not formats.is_zarr(first):
            return Source(first.name, "folder", _scan_folder(first))
        kind = formats.identify(first)
        datasets = [
            restored(each) for each in formats.module(kind).scan(first) if 0 not in each.shape
        ]
    if not datasets:
        raise ConvinvError(f"{first.name} holds no image: give a file with a 2D or 3D array.")
    return Source(first.name, formats.TITLES[kind], datasets)


def natural_key(path: Path) -> list[tuple[float, str]]:
    """Sorts ``b2`` before ``b10``, and ``0.45um`` before ``0.5um``."""
    decimal = r"(?<![\d.])\d+\.\d+(?=[ _]?[^\W\d]|\.[^\W\d]|$)"
    parts = re.split(rf"({decimal}|\d+)", str(path).casefold())
    return [(float(part), "") if i % 2 else (0, part) for i, part in enumerate(parts)]


def band_files(folder: Path) -> dict[str, list[Path]]:
    """The images in a folder, by format, in natural order."""
    groups: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir(), key=natural_key):
        kind = formats.by_suffix(path)
        if kind in _BAND_FORMATS and not path.name.startswith(".") and path.is_file():
            groups.setdefault(kind, []).append(path)
    return groups


def inner_folders(folder: Path) -> list[Path]:
    """The folders of images in a folder, one for each measurement or time, in natural order."""
    inner = [path for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")]
    return sorted(filter(band_files, inner), key=natural_key)


def _is_envi_pair(paths: list[Path]) -> bool:
    headers = [path for path in paths if path.suffix.lower() == ".hdr"]
    stems = {path.name.lower().split(".")[0] for path in paths}
    return len(paths) == 2 and len(headers) == 1 and len(stems) == 1


def _scan_folder(folder: Path) -> list[Dataset]:
    groups = band_files(folder)
    if not groups:
        if inner := inner_folders(folder):
            return [_stack("folders", inner)]
        raise ConvinvError(
            f"The folder {folder.name} holds no PNG, TIFF, FITS or NPY images: give a folder "
            "with one image a band, or a file inside this one."
        )
    stacks = [_stack(kind, paths) for kind, paths in groups.items()]
    for table in sorted(folder.iterdir()):
        if re.fullmatch(r"wavelengths?(_\w+)?\.(txt|csv)", table.name, re.IGNORECASE):
            spectrum, note = read_spectrum(table), f"Took the wavelengths from {table.name}."
            return [replace(each, spectrum=spectrum, notes=(note,)) for each in stacks]
    return stacks


def _stack(name: str, paths: list[Path]) -> Dataset:
    parts = [_member(path) for path in paths]
    for part in parts:
        if part.shape != parts[0].shape:
            raise ConvinvError(
                f"The images differ in size: {parts[0].name} is {times(parts[0].shape)} and "
                f"{part.name} is {times(part.shape)}. Move the odd one out, or list the files."
            )
    if len(parts) == 1:
        return replace(parts[0], name=name, aliases=(parts[0].name,))
    stack = stacked(name, parts)
    notes = list(stack.notes)
    if parts[0].depth > 2:
        return stack
    if stack.spectrum is None and (named := from_labels(path.stem for path in paths)):
        stack = replace(stack, spectrum=named)
        notes += ["Took the wavelengths from the file names."] if named.values.size else []
    count = _grid_rows(paths)
    if stack.spectrum and not count and np.any(np.diff(stack.spectrum.values) < 0):
        notes.append("Kept the bands in the order of their names, which is not by wavelength.")
    return replace(stack, notes=tuple(notes), measurements=count)


def _member(path: Path) -> Dataset:
    """One file of a stack, with its axes labelled."""
    source = open_source(path)
    dataset, notes = choose_dataset(source.name, source.datasets, None)
    layout = choose_layout(source.name, dataset, None, bank=False)
    letters = {layout.rows: "y", layout.cols: "x", layout.band: "c"}
    axes = "".join(letters.get(i, "?") for i in range(len(dataset.shape)))
    notes = dataset.notes + notes + layout.notes
    return replace(dataset, name=path.name, axes=axes, named=False, notes=notes)


def _grid_rows(paths: list[Path]) -> int | None:
    """The number of measurements, when names such as ``psf_1_2`` fill a grid."""
    numbers = [re.findall(r"\d+(?:\.\d+)?", path.stem) for path in paths]
    if len(set(map(len, numbers))) > 1:
        return None
    counts = [len(set(column)) for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    return counts[0] if len(counts) == 2 and counts[0] * counts[1] == len(paths) else None
