"""Cubes that are read a band or a pixel at a time, so that a lazy one is never loaded whole."""

from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_stack


def as_bands(cube: Any) -> Any:
    """`cube` as ``(bands, rows, cols)``: checked, but left lazy if it is."""
    data = cube.data if isinstance(cube, Cube) else cube
    if isinstance(data, np.ndarray) or len(getattr(data, "shape", ())) != 3:
        return as_stack(data, "cube")
    as_stack(np.empty([min(size, 1) for size in data.shape], data.dtype), "cube")
    return data


def paired(truth: Any, estimate: Any) -> tuple[Any, Any]:
    """Two cubes that can be compared."""
    truth, estimate = as_bands(truth), as_bands(estimate)
    if truth.shape != estimate.shape:
        raise ConvinvError(
            f"The truth is {truth.shape} and the estimate {estimate.shape}: choose two cubes of "
            "the same shape."
        )
    return truth, estimate
