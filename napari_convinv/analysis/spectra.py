"""The spectrum of a pixel or of a region."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_convinv.analysis.bands import as_bands
from napari_convinv.errors import ConvinvError


def spectrum_at(cube: Any, row: float, col: float) -> np.ndarray:
    """The spectrum of the nearest pixel; all NaN outside the image.

    Parameters
    ----------
    cube
        ``(bands, rows, cols)``.
    row, col
        In pixels.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> spectrum_at(np.ones((3, 8, 8)), row=2, col=5).tolist()
    [1.0, 1.0, 1.0]
    """
    bands = as_bands(cube)
    count, rows, cols = bands.shape
    if not (-0.5 <= row < rows - 0.5 and -0.5 <= col < cols - 0.5):
        return np.full(count, np.nan)
    return np.asarray(bands[:, int(row + 0.5), int(col + 0.5)], float)


def region_spectrum(cube: Any, mask: ArrayLike) -> np.ndarray:
    """The mean spectrum where `mask` is true, leaving out NaN; all NaN for an empty mask.

    Parameters
    ----------
    cube
        ``(bands, rows, cols)``.
    mask
        ``(rows, cols)``.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> region_spectrum(np.ones((3, 8, 8)), np.eye(8) > 0).tolist()
    [1.0, 1.0, 1.0]
    """
    bands, mask = as_bands(cube), np.asarray(mask, bool)
    if mask.shape != tuple(bands.shape[1:]):
        raise ConvinvError(
            f"The region is {mask.shape} and the images are {bands.shape[1:]}: give a mask of "
            "the images' shape."
        )
    if not mask.any():
        return np.full(bands.shape[0], np.nan)
    rows, cols = (slice(inside.min(), inside.max() + 1) for inside in np.nonzero(mask))
    box = np.asarray(bands[:, rows, cols])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a band of only NaN
        return np.array([np.nanmean(band[mask[rows, cols]], dtype=float) for band in box])
