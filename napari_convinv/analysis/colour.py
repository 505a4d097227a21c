"""A cube as one sRGB picture, ``(rows, cols, 3)`` from 0 to 1."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_convinv.analysis.bands import as_bands
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError

# The CIE 1931 2-degree observer, by the multi-lobe fit of Wyman, Sloan and Shirley (2013).
# A lobe is its height, its centre, and its Gaussian widths below and above that, in nm.
_LOBES = (
    ((1.056, 599.8, 37.9, 31.0), (0.362, 442.0, 16.0, 26.7), (-0.065, 501.1, 20.4, 26.2)),
    ((0.821, 568.8, 46.9, 40.5), (0.286, 530.9, 16.3, 31.1)),
    ((1.217, 437.0, 11.8, 36.0), (0.681, 459.0, 26.0, 13.8)),
)
_VISIBLE_NM = np.arange(380.0, 781.0)
_LEAST_SPAN_NM = 100
_D65_WHITE = (0.95047, 1.0, 1.08883)
_WHITE_PERCENTILE = 99.5


def observer(wavelengths_nm: np.ndarray) -> np.ndarray:
    """The three colour-matching functions, as ``(3, wavelengths)``."""
    matching = np.zeros((3, len(wavelengths_nm)))
    for function, lobes in zip(matching, _LOBES, strict=True):
        for height, centre, below, above in lobes:
            offset = wavelengths_nm - centre
            function += height * np.exp(-0.5 * (offset / np.where(offset < 0, below, above)) ** 2)
    return matching


def is_visible(wavelengths_nm: ArrayLike | None) -> bool:
    """Whether at least three bands span 100 nm or more of the visible range."""
    if wavelengths_nm is None:
        return False
    nm = np.asarray(wavelengths_nm, float)
    seen = nm[(nm >= _VISIBLE_NM[0]) & (nm <= _VISIBLE_NM[-1])]
    return len(seen) >= 3 and bool(np.ptp(seen) >= _LEAST_SPAN_NM)


def colour_view(cube: Any, wavelengths_nm: ArrayLike | None = None) -> np.ndarray:
    """A picture of a cube: in true colour if three bands or more span 100 nm of visible light.

    Parameters
    ----------
    cube
        ``(bands, rows, cols)``.
    wavelengths_nm
        One for each band.

    Returns
    -------
    ndarray
        ``(rows, cols, 3)``, from 0 to 1.

    Notes
    -----
    True colour uses the CIE 1931 2° observer, through the fit of Wyman, Sloan and Shirley (2013),
    and shows a flat spectrum as white. A spectrum keeps its end values beyond its bands, so the
    blue of a cube that starts at 510 nm is a guess. False colour shows the longest third of the
    bands as red, the middle as green and the shortest as blue, each stretched on its own.

    Examples
    --------
    >>> colour_view(np.ones((3, 8, 8)), [450, 550, 650]).shape
    (8, 8, 3)
    """
    view = true_colour if is_visible(_wavelengths(cube, wavelengths_nm)) else false_colour
    return view(cube, wavelengths_nm)


def true_colour(cube: Any, wavelengths_nm: ArrayLike | None = None) -> np.ndarray:
    """What the CIE observer would see, with a flat spectrum as white.

    Spectra are linear between bands, and keep their end values beyond the first and the last.
    """
    from skimage.color import xyz2rgb

    nm = _wavelengths(cube, wavelengths_nm)
    if nm is None or not is_visible(nm):
        raise ConvinvError(
            "True colour needs three or more bands that span 100 nm of the visible range: "
            "give the wavelengths, or use false colour."
        )
    order = np.argsort(nm)
    shares = np.array([np.interp(_VISIBLE_NM, nm[order], order == s) for s in range(len(nm))])
    weights = observer(_VISIBLE_NM) @ shares.T
    xyz = _mix(as_bands(cube), weights / weights.sum(1, keepdims=True))
    return xyz2rgb(xyz * _D65_WHITE / _white_level(xyz.max(-1))).astype(np.float32)


def false_colour(cube: Any, wavelengths_nm: ArrayLike | None = None) -> np.ndarray:
    """The longest third of the bands as red, the middle as green and the shortest as blue.

    Each channel is stretched on its own, so a faint band shows as well as a bright one.
    """
    bands, nm = as_bands(cube), _wavelengths(cube, wavelengths_nm)
    count = bands.shape[0]
    rank = np.arange(count) if nm is None else np.argsort(np.argsort(nm))
    thirds = np.array([[2], [1], [0]]) * count / 3
    overlap = np.minimum(rank + 1, thirds + count / 3) - np.maximum(rank, thirds)
    rgb = _mix(bands, np.maximum(overlap, 0))
    rgb -= np.percentile(rgb, 100 - _WHITE_PERCENTILE, axis=(0, 1))
    rgb /= [_white_level(rgb[..., channel]) for channel in range(3)]
    return np.clip(rgb, 0, 1).astype(np.float32)


def _wavelengths(cube: Any, given: ArrayLike | None) -> np.ndarray | None:
    if given is None and isinstance(cube, Cube):
        given = cube.wavelengths_nm
    if given is None:
        return None
    nm, count = np.array(given, float, ndmin=1), as_bands(cube).shape[0]
    if nm.shape != (count,):
        raise ConvinvError(
            f"There are {nm.size} wavelengths for {count} bands: give one for each band."
        )
    return nm


def _mix(bands: Any, weights: np.ndarray) -> np.ndarray:
    """Three weighted sums of the bands, channels last. Missing values count as dark."""
    mixed = np.zeros((3, *bands.shape[1:]))
    for index in np.flatnonzero(weights.any(0)):
        band = np.asarray(bands[index], float)
        mixed += weights[:, index, None, None] * np.where(np.isfinite(band), band, 0)
    return np.moveaxis(mixed, 0, -1)


def _white_level(image: np.ndarray) -> float:
    levels = (np.percentile(image, _WHITE_PERCENTILE), image.max(), 1)
    return float(next(level for level in levels if level > 0))
