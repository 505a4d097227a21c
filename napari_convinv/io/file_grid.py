"""Files whose names fill a grid, such as ``img_c0_z3.tif``, as one array with an axis a number."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.dataset import Dataset, Standing, Window, refusing_damage, stacked, times
from napari_convinv.io.file_names import Counter, counters


def with_grid(flat: Dataset, paths: Sequence[Path], parts: Sequence[Dataset]) -> list[Dataset]:
    """`flat`, the stack of `parts`, with the axes that the names give, or ready for the user's.

    Stage positions have no axis, so each follows as a dataset of its own.
    """
    found = counters(paths)
    if len(found) < 2:
        return [flat]
    whole = _gridded(flat, paths, parts, found)
    position = next((each for each in found if each.letter == "p"), None)
    if position is None:
        return [whole]
    images = []
    for value in sorted(set(position.values)):
        kept = [i for i, each in enumerate(position.values) if each == value]
        rest = [c._replace(values=[c.values[i] for i in kept]) for c in found if c is not position]
        own, name = [parts[i] for i in kept], f"{position.word}{value:g}"
        image = _gridded(stacked(name, own), [paths[i] for i in kept], own, rest)
        images.append(replace(image, standing=Standing.AUXILIARY))
    names = tuple(each.name for each in images)
    note = (
        f"The names count {len(names)} stage positions: set dataset to read one, such as "
        f"{names[0]!r}."
    )
    return [replace(whole, series=names, notes=(*whole.notes, note)), *images]


def _gridded(
    flat: Dataset, paths: Sequence[Path], parts: Sequence[Dataset], found: list[Counter]
) -> Dataset:
    steps = [sorted(set(each.values)) for each in found]
    shape = tuple(map(len, steps))
    cells = dict(zip(zip(*(c.values for c in found), strict=True), range(len(paths)), strict=True))
    letters = "".join(each.letter for each in found)
    if len(cells) < len(paths):
        return flat
    if len(cells) < math.prod(shape):
        absent = next(cell for cell in itertools.product(*steps) if cell not in cells)
        place = ", ".join(f"{c.word} {n:g}".strip() for c, n in zip(found, absent, strict=True))
        gap = f"The names fill only {len(cells)} places of a {times(shape)} grid, and not ({place})"
        flat = replace(flat, unfold=partial(_refuse, gap, len(shape)))
        if "?" in letters and 2 * len(cells) <= math.prod(shape):
            return flat  # Dates, exposure times and the like.
        return replace(flat, notes=(*flat.notes, f"{gap}: read the files as one flat stack."))
    grid = np.reshape([cells[cell] for cell in itertools.product(*steps)], shape)
    unfold = partial(_unfolded, grid, paths, parts)
    flat, first = replace(flat, unfold=unfold), parts[0]
    stored = zip(first.axes, first.shape, strict=True)
    inner = "".join(letter for letter, length in stored if length > 1)
    if inner == "?yx" and "z" not in letters:
        inner, note = "zyx", "Took the planes in each file for depth: set axes if they are not."
    else:
        note = ""
    axes = letters + inner
    is_bank = "z" not in axes and "psf" in paths[0].name.lower()
    if is_bank or set(axes) - set("tczyx") or len(set(axes)) < len(axes):
        return flat
    named = unfold(flat, axes) or flat
    return replace(named, notes=(*named.notes, note) if note else named.notes)


def _refuse(gap: str, count: int, flat: Dataset, axes: str) -> None:
    if len(axes) == count + flat.depth - 1:
        raise ConvinvError(f"{gap}: add the missing files, or list those that fill a grid.")


def _unfolded(
    grid: np.ndarray, paths: Sequence[Path], parts: Sequence[Dataset], flat: Dataset, axes: str
) -> Dataset | None:
    """With a letter of `axes` for each number and long axis of a file, if they are as many."""
    first = parts[0]
    long = [i for i, length in enumerate(first.shape) if length > 1]
    if len(axes) != grid.ndim + len(long):
        return None
    spectrum, header, optics = first.spectrum, first.header, first.optics
    band = next((axes.index(letter) for letter in "ck" if letter in axes[: grid.ndim]), None)
    if band is not None:
        run = np.moveaxis(grid, band, 0).reshape(grid.shape[band], -1)[:, 0]
        channels = stacked("", [parts[i] for i in run], as_channels=True)
        spectrum = channels.spectrum or from_labels(paths[i].stem for i in run)
        header, optics = channels.header, channels.optics
        if flat.spectrum and flat.spectrum.values.size == len(run):
            spectrum = flat.spectrum
    return replace(
        flat,
        shape=(*grid.shape, *(first.shape[i] for i in long)),
        read=partial(_read, grid, parts, long, flat.dtype),
        axes=axes,
        named=True,
        chunks=(1,) * grid.ndim + tuple((first.chunks or first.shape)[i] for i in long),
        spectrum=spectrum,
        header=header,
        optics=optics,
        measurements=None,
    )


def _read(
    grid: np.ndarray, parts: Sequence[Dataset], long: list[int], dtype: np.dtype, window: Window
) -> np.ndarray:
    block = np.empty([each.stop - each.start for each in window], dtype)
    spans = dict(zip(long, window[grid.ndim :], strict=True))
    inner = tuple(spans.get(i, slice(0, 1)) for i in range(len(parts[0].shape)))
    for index, number in np.ndenumerate(grid[window[: grid.ndim]]):
        with refusing_damage(parts[number].name):
            block[index] = parts[number].read(inner).reshape(block.shape[grid.ndim :])
    return block
