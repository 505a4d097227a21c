"""The window that holds one PSF, in 2D or 3D, and the PSF's width in it."""

import math
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError

_PLATEAU = 0.85


def checked_shape(shape: Any, ndim: int, whose: str, name: str = "shape") -> tuple[int, ...]:
    """`shape` as `ndim` whole numbers. `whose` says what has that many axes."""
    sides = np.atleast_1d(shape)
    whole = sides.dtype.kind in "iuf" and np.isfinite(sides).all() and not (sides % 1).any()
    if not (whole and sides.shape == (ndim,) and sides.min() >= 1):
        names = "(planes, rows, cols)" if ndim == 3 else "(rows, cols)"
        raise ConvinvError(
            f"{name} cannot be {shape!r}, since {whose} has {ndim} axes: give {names} as whole "
            "numbers above 0, or leave it unset."
        )
    return tuple(map(int, sides))


def widths_at(image: np.ndarray, peak: tuple[int, ...]) -> np.ndarray:
    """The full width at half maximum along each axis through `peak`; NaN where there is none."""
    widths = []
    for axis, place in enumerate(peak):
        line = np.moveaxis(image, axis, -1)[peak[:axis] + peak[axis + 1 :]].astype(float)
        halves = [_half_way(side) for side in (line[place::-1], line[place:])]
        found = [half for half in halves if half is not None]
        widths.append(2 * np.mean(found) if found else np.nan)
    return np.array(widths)


def _half_way(side: np.ndarray) -> float | None:
    below = int(np.argmax(side < side[0] / 2))
    if not below:
        return None
    return below - (side[0] / 2 - side[below]) / (side[below - 1] - side[below])


def psf_width(psf: Any) -> tuple[float, ...]:
    """The full width at half maximum along each axis through a PSF's peak.

    Parameters
    ----------
    psf : array
        One PSF, ``(rows, cols)`` or ``(planes, rows, cols)``.

    Returns
    -------
    tuple of float
        In pixels; NaN along an axis on which the PSF does not fall to half.

    Examples
    --------
    >>> psf_width(np.outer([0, 1, 0], [0, 1, 2, 1, 0]))
    (1.0, 2.0)
    """
    values = np.asarray(psf)
    peak = tuple(map(int, np.unravel_index(np.argmax(values), values.shape)))
    # A flat top, such as a defocus disc's, is measured through its middle.
    top = np.argwhere(values >= _PLATEAU * values[peak])
    middle = tuple(map(int, np.rint(top.mean(0)))) if len(top) else peak
    if math.dist(middle, peak) > 1.5 and values[middle] >= _PLATEAU * values[peak]:
        peak = middle
    return tuple(map(float, widths_at(values, peak)))
