"""The orthogonal periodic 2D wavelet transform, as the transpose of PyWavelets' nested layout.

A slice is padded with zeros to a multiple of ``2**levels``: the transform keeps lengths at any
size, and its adjoint undoes it.
"""

import numpy as np
import pywt

from napari_convinv.compiled import twin
from napari_convinv.kernels import wavelets
from napari_convinv.model.detector import crop, pad


def coefficient_shape(grid: tuple[int, ...], levels: int) -> tuple[int, int]:
    """The shape of the coefficients of one slice."""
    unit = 2**levels
    return -(-grid[1] // unit) * unit, -(-grid[0] // unit) * unit


@twin(wavelets.analyse)
def analyse(image: np.ndarray, family: str, levels: int, out: np.ndarray) -> None:
    """out = the coefficients of one slice."""
    out[...] = pad(image.T, out.shape)
    for level in range(levels):
        corner = out[: len(out) >> level, : out.shape[1] >> level]
        for axis in (0, 1):
            corner[...] = np.concatenate(pywt.dwt(corner, family, "periodization", axis), axis)


@twin(wavelets.synthesise)
def synthesise(coefficients: np.ndarray, family: str, levels: int, out: np.ndarray) -> None:
    """The adjoint of `analyse`."""
    plane = coefficients.copy()
    for level in reversed(range(levels)):
        corner = plane[: len(plane) >> level, : plane.shape[1] >> level]
        for axis in (0, 1):
            corner[...] = pywt.idwt(*np.split(corner, 2, axis), family, "periodization", axis)
    out[...] = crop(plane.T, out.shape)
