"""Checks on the arrays that users hand in."""

from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory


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
