"""The arrays that users hand in: their checks, their checksums, and windows of lazy ones."""

import hashlib
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory

_CHECKSUM_VALUES = 2**24


def as_real(value: Any, name: str) -> np.ndarray:
    """`value` as a non-empty array of real numbers in native byte order; masked values are NaN."""
    if isinstance(value, Cube):
        value = value.data
    if not isinstance(value, np.ndarray) and isinstance(getattr(value, "nbytes", None), int):
        require_memory(value.nbytes)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ConvinvError(f"The {name} has parts of unequal size: give one array.") from None
    if array.dtype.kind == "c":
        raise ConvinvError(f"The {name} is complex: give intensities, such as abs(field) ** 2.")
    if array.dtype.kind not in "biuf":
        raise ConvinvError(
            f"The {name} holds {array.dtype} values, not numbers: give an array "
            "(read_cube reads one from a file)."
        )
    if array.size == 0:
        raise ConvinvError(f"The {name} is empty, with shape {array.shape}: check the crop.")
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_stack(value: Any, name: str, volume: bool = False) -> np.ndarray:
    """`value` as ``(count, rows, cols)``; a single image is a stack of one.

    A stack of volumes is ``(count, planes, rows, cols)`` already.
    """
    array = as_real(value, name)
    if array.ndim not in ((4,) if volume else (2, 3)):
        raise ConvinvError(
            f"The {name} has shape {array.shape}, with {array.ndim} dimensions: give one image "
            "(rows, cols) or a stack (count, rows, cols), or name its axes, such as axes='czyx'."
        )
    return array.reshape(-1, *array.shape[-2:]) if array.ndim == 2 else array


def in_memory(data: Any) -> np.ndarray:
    """Load a lazy array on this thread: on a worker, Dask would hand it back to the cluster."""
    return as_real(
        data.compute(scheduler="synchronous") if hasattr(data, "dask") else data, "image"
    )


def read_window(images: Any, rows: range, cols: range) -> np.ndarray:
    """Load some `rows` and `cols` of an array. Past an edge they wrap around."""
    down, across = _slices(rows, images.shape[-2]), _slices(cols, images.shape[-1])
    blocks = [[in_memory(images[..., i, j]) for j in across] for i in down]
    return blocks[0][0] if len(down) == len(across) == 1 else np.block(blocks)


def _slices(span: range, size: int) -> list[slice]:
    laps = range(span.start // size, (span.stop - 1) // size + 1)
    return [
        slice(max(span.start - lap * size, 0), span.stop - lap * size, span.step) for lap in laps
    ]


def within(part: range, whole: range) -> slice:
    """Where `part` lies in an array that holds `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def intersection(first: range, second: range) -> range:
    """The pixels that are in both."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


def checksum(array: Any) -> str:
    """The SHA-256 of an array's type, shape and values. A lazy one is read a part at a time."""
    digest = hashlib.sha256(f"{array.dtype.name} {array.shape}".encode())
    length = len(array) if array.ndim else 0
    tops = range(0, length, 1 + length * _CHECKSUM_VALUES // (array.size or 1))
    for part in (array[top : top + tops.step] for top in tops) if tops else [array]:
        digest.update(np.ascontiguousarray(part).data)
    return f"sha256:{digest.hexdigest()}"
