"""One array in a file, described but not yet read. Every format lists its contents as these."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.units import Spectrum

Window = tuple[slice, ...]
"""One slice an axis, each with a start and a stop."""

Voxel = tuple[float | None, ...]
"""The sizes along z, y and x in metres, each None if it is not known."""

DEFLATE_LIMIT = 1040
"""No zip, gzip or PNG stream expands by more than this factor."""


class Standing(IntEnum):
    """What a file says about one of its arrays."""

    AUXILIARY = 0
    """Errors, masks, previews and reduced copies."""
    PLAIN = 1
    MAIN = 2


@dataclass(frozen=True, eq=False)
class Dataset:
    """An array in the axis order that its format's usual reader shows."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Window], np.ndarray]
    """Reads a part. It opens the file anew, so it holds no handle and can go to other processes."""
    axes: str = ""
    """A letter of `Cube.axes`, or ?, for each axis. Blank when all are unknown."""
    named: bool = False
    """Whether the format itself names the axes, as OME does."""
    bands_last: bool = False
    """Whether the format's habit is (rows, cols, bands)."""
    chunks: tuple[int, ...] | None = None
    """The blocks in which it is stored, if any. The whole shape, if no part reads alone."""
    spectrum: Spectrum | None = None
    voxel_size_m: Voxel = (None, None, None)
    optics: dict[str, Any] = field(default_factory=dict)
    header: dict[str, Any] = field(default_factory=dict)
    standing: Standing = Standing.PLAIN
    aliases: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    measurements: int | None = None
    """For a flat stack whose file names form a grid, the number of its rows."""
    fault: str = ""
    """Why it cannot be read. It is listed all the same, or another array would be taken for it."""
    stamp: dict[str, Any] = field(default_factory=dict)
    """What `write_cube` recorded; see `stamp`."""
    files: tuple[Path, ...] = ()
    """For an image of an OME-TIFF set, the files that hold its planes."""
    series: tuple[str, ...] = ()
    """For a stack of separate images, such as stage positions, the names of their datasets."""
    unfold: "Callable[[Dataset, str], Dataset | None] | None" = None
    """For files whose names form a grid: gives it the grid's axes, if these letters fit them."""
    focus: tuple[int, slice] | None = None
    """An axis, and the only span of it that will be read. Lazy loading makes that one block."""

    @property
    def nbytes(self) -> int:
        """The size in memory."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def depth(self) -> int:
        """The number of axes longer than 1."""
        return sum(length > 1 for length in self.shape)

    def whole(self) -> np.ndarray:
        """Read all of it."""
        return self.read(tuple(slice(0, length) for length in self.shape))


def unreadable(name: str, fault: str, shape: tuple[int, ...] = ()) -> Dataset:
    """An array that is refused with `fault` if it is chosen."""
    return Dataset(name, shape, np.dtype("u1"), np.empty(0).__getitem__, fault=fault)


def times(shape: Sequence[int]) -> str:
    """A shape as ``3 x 4 x 5``."""
    return " x ".join(map(str, shape))


def require_bytes(path: Path, expected: int, actual: int, claim: str = "its header") -> None:
    """Refuse a file that is shorter than it says."""
    if actual < expected:
        raise ConvinvError(
            f"{path.name} is truncated or its header is wrong: {claim} needs {expected} bytes, "
            f"but there are {actual}. Copy the file again, or correct the header."
        )


@contextmanager
def refusing_damage(name: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into a refusal."""
    try:
        yield
    except ConvinvError:
        raise
    except MemoryError as error:
        raise ConvinvError(
            f"{name} does not fit in memory: crop it, or take fewer bands."
        ) from error
    except PermissionError as error:
        raise ConvinvError(f"Reading {name} is not permitted: check its permissions.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ConvinvError(
            f"{name} is damaged or truncated ({cause}): copy or export it again."
        ) from error


def read_raw(
    path: Path, dtype: np.dtype, offset: int, shape: tuple[int, ...], order: Any, window: Window
) -> np.ndarray:
    """Read part of an uncompressed array that lies at `offset` in a file."""
    return np.array(np.memmap(path, dtype, "r", offset, shape, order)[window])


def calibrated(
    dataset: Dataset,
    scale: Any = 1.0,
    offset: Any = 0.0,
    missing: Iterable[Any] = (),
    valid: tuple[Any, Any] = (None, None),
) -> Dataset:
    """`dataset` as ``raw * scale + offset``, with NaN where raw is `missing` or not `valid`."""
    if dataset.dtype.kind not in "biuf":
        return dataset
    missing = [value for value in missing if not np.all(np.isnan(value))]
    if np.all(scale == 1) and np.all(offset == 0) and not missing and valid == (None, None):
        return dataset
    # Single precision would lose small steps on top of a large offset.
    dtype = np.result_type(dataset.dtype, np.float64 if np.any(offset != 0) else np.float32)

    def read(window: Window) -> np.ndarray:
        raw = dataset.read(window)
        gain, bias = (np.broadcast_to(term, dataset.shape)[window] for term in (scale, offset))
        values = np.asarray(raw * gain.astype(float, copy=False) + bias, dtype)
        with np.errstate(over="ignore"):
            for value in missing:
                marks = np.asarray(value, raw.dtype if raw.dtype.kind == "f" else None)
                values[raw == np.broadcast_to(marks, dataset.shape)[window]] = np.nan
        for limit, beyond in zip(valid, (np.less, np.greater), strict=True):
            if limit is not None:
                values[beyond(raw, limit)] = np.nan
        return values

    return replace(dataset, read=read, dtype=dtype)


def transposed(dataset: Dataset, order: Sequence[int]) -> Dataset:
    """`dataset` with its axes in this order."""

    def moved(values: Any) -> Any:
        return values and tuple(values[i] for i in order)

    def read(window: Window) -> np.ndarray:
        return dataset.read(tuple(window[i] for i in np.argsort(order))).transpose(order)

    shape, axes, chunks = map(moved, (dataset.shape, dataset.axes, dataset.chunks))
    return replace(dataset, shape=shape, axes="".join(axes), chunks=chunks, read=read)


def restacked(dataset: Dataset, stack: tuple[int, ...]) -> Dataset:
    """The same run of planes, with `stack` as the lengths of the axes before them."""
    stored, shape = dataset.shape[:-2], (*stack, *dataset.shape[-2:])
    if stored == stack:
        return dataset

    def read(window: Window) -> np.ndarray:
        planes = np.arange(math.prod(stack)).reshape(stack)[window[:-2]]
        places = np.unravel_index(planes, (1, *stored))
        box = [slice(int(each.min()), int(each.max()) + 1) for each in places[1:]]
        return dataset.read((*box, *window[-2:]))[None][tuple(each - each.min() for each in places)]

    chunks = dataset.chunks and (1,) * len(stack) + dataset.chunks[-2:]
    whole = dataset.chunks == dataset.shape
    return replace(dataset, shape=shape, axes="", read=read, chunks=shape if whole else chunks)


def stacked(name: str, parts: Sequence[Dataset], as_channels: bool = False) -> Dataset:
    """Arrays of one shape as one, along a new first axis: that of channels, if they are planes."""
    first = parts[0]
    dtype = np.result_type(*{part.dtype for part in parts})
    spectrum, axes = first.spectrum, "?" + (first.axes or "?" * len(first.shape))
    header = first.header
    if first.depth <= 2 or as_channels:
        axes = "c" + (first.axes.replace("c", "?") or "?" * (len(first.shape) - 2) + "yx")
        spectra = [part.spectrum for part in parts if part.spectrum and part.spectrum.values.size]
        spectrum, header = None, _channel_header(parts)
        if len(spectra) == len(parts) and len({each.unit for each in spectra}) == 1:
            values = np.concatenate([np.ravel(each.values) for each in spectra])
            spectrum = replace(spectra[0], values=values)
    return Dataset(
        name,
        (len(parts), *first.shape),
        dtype,
        partial(_read_stack, parts, dtype),
        axes,
        chunks=(1, *(first.chunks or first.shape)),
        spectrum=spectrum,
        voxel_size_m=first.voxel_size_m,
        optics=first.optics,
        header=header,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _channel_header(parts: Sequence[Dataset]) -> dict[str, Any]:
    """The first part's header, with each part's entry in the lists that have one a channel."""
    header = dict(parts[0].header)
    names = [part.header.get("band_names", ()) for part in parts]
    if all(len(each) == 1 for each in names) and any(each != names[0] for each in names):
        header["band_names"] = [each[0] for each in names]
    channels = [part.header.get("channels") or [{}] for part in parts]
    if all(len(each) == 1 for each in channels) and any(each[0] for each in channels):
        header["channels"] = [each[0] for each in channels]
    return header


def _read_stack(parts: Sequence[Dataset], dtype: np.dtype, window: Window) -> np.ndarray:
    stack = np.empty([each.stop - each.start for each in window], dtype)
    for plane, part in zip(stack, parts[window[0]], strict=True):
        with refusing_damage(part.name):
            plane[...] = part.read(window[1:])
    return stack
