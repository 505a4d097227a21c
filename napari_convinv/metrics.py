"""Scores of an estimate against the truth, for cubes of shape ``(bands, rows, cols)``.

Volumes and movies may have more axes after the first; their similarity is that of each plane.
Values that the truth lacks (NaN) are left out. A NaN in the estimate is a fault, and scores NaN.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError

_SSIM_SIGMA, _SSIM_RADIUS = 1.5, 5


def _pair(truth: ArrayLike, estimate: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both cubes, with zeros where the truth is missing, and where it is known."""
    arrays = (a.data if isinstance(a, Cube) else a for a in (truth, estimate))
    try:
        first, second = (np.array(a, float, ndmin=3, copy=None) for a in arrays)
    except (TypeError, ValueError):
        raise ConvinvError("Only images can be scored: give arrays, as in result.image.") from None
    if first.shape != second.shape or first.size == 0:
        raise ConvinvError(
            f"The truth is {first.shape} and the estimate {second.shape}: "
            "give two cubes of the same (bands, rows, cols)."
        )
    known = np.isfinite(first)
    if known.all():
        return first, second, known
    return np.where(known, first, 0), np.where(known, second, 0), known


def _mean(values: np.ndarray, known: Any, axis: tuple[int, ...] | None = None) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis) / known.sum(axis)


def peak_of(truth: np.ndarray) -> float:
    """The largest finite value."""
    finite = truth[np.isfinite(truth)]
    return float(finite.max()) if finite.size else np.nan


def _decibels(truth: ArrayLike, estimate: ArrayLike, bands: bool) -> np.ndarray:
    truth, estimate, known = _pair(truth, estimate)
    axis = tuple(range(bands, truth.ndim))
    mean_square = _mean((truth - estimate) ** 2, known, axis)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(peak_of(truth[known]) ** 2 / mean_square)


def psnr(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Peak signal-to-noise ratio in dB over the whole cube; the peak is the truth's maximum.

    Parameters
    ----------
    truth, estimate
        Arrays of one shape. What is NaN in the truth is left out.

    Returns
    -------
    float
        Higher is better.

    Examples
    --------
    >>> round(psnr(np.ones((8, 8)), np.full((8, 8), 0.9)), 1)
    20.0
    """
    return float(_decibels(truth, estimate, bands=False))


def band_psnr(truth: ArrayLike, estimate: ArrayLike) -> np.ndarray:
    """PSNR of each band, with the whole truth's maximum as the peak."""
    return _decibels(truth, estimate, bands=True)


def band_ssim(truth: ArrayLike, estimate: ArrayLike, peak: float | None = None) -> np.ndarray:
    """Structural similarity of each band; NaN for images smaller than its Gaussian window."""
    truth, estimate, known = _pair(truth, estimate)
    peak = peak_of(truth[known]) if peak is None else peak
    bands = zip(truth, estimate, known, strict=True)
    return np.array([_similarity(*band, peak) for band in bands])


def _similarity(first: np.ndarray, second: np.ndarray, known: np.ndarray, peak: float) -> float:
    """Wang et al.'s index, with each window's moments taken over its known pixels."""
    from scipy.ndimage import gaussian_filter

    inner: Any = (..., *[slice(_SSIM_RADIUS, -_SSIM_RADIUS)] * 2)
    images = (1.0 * known, first, second, first**2 + second**2, first * second)
    window = {"sigma": _SSIM_SIGMA, "radius": _SSIM_RADIUS, "axes": (-2, -1)}
    share, *sums = (gaussian_filter(image, **window)[inner] for image in images)
    dim, flat = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        one, other, squares, product = (each / share for each in sums)
        brightness = (2 * one * other + dim) / (one**2 + other**2 + dim)
        structure = (2 * (product - one * other) + flat) / (squares - one**2 - other**2 + flat)
    return float(_mean(brightness * structure, known[inner]))


def ssim(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Mean structural similarity over the bands.

    Parameters
    ----------
    truth, estimate
        As for `psnr`. The window is Gaussian, and the peak is the whole truth's maximum.

    Returns
    -------
    float
        1 for equal images.

    Examples
    --------
    >>> round(ssim(np.eye(16), np.eye(16)), 3)
    1.0
    """
    known = _pair(truth, estimate)[2]
    return float(_mean(band_ssim(truth, estimate), known.reshape(len(known), -1).any(1)))


def spectral_angles(truth: ArrayLike, estimate: ArrayLike) -> np.ndarray:
    """The angle in degrees between the two spectra at each pixel; 90 where either is zero."""
    truth, estimate, known = _pair(truth, estimate)
    norms = np.linalg.norm(truth, axis=0) * np.linalg.norm(estimate, axis=0)
    cosine = (truth * estimate).sum(0) / np.where(norms > 0, norms, 1)
    return np.where(known.any(0), np.degrees(np.arccos(np.clip(cosine, -1, 1))), np.nan)


def sam(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Mean spectral angle in degrees over all pixels.

    Parameters
    ----------
    truth, estimate
        ``(bands, rows, cols)``. What is NaN in the truth is left out.

    Returns
    -------
    float
        0 where the spectra have the same shape, whatever their brightness.

    Examples
    --------
    >>> round(sam([[[1.0]], [[0.0]]], [[[1.0]], [[1.0]]]), 1)
    45.0
    """
    return float(_mean(spectral_angles(truth, estimate), _pair(truth, estimate)[2].any(0)))


def scores(truth: ArrayLike, estimate: ArrayLike) -> dict[str, float]:
    """PSNR, SSIM and SAM by name.

    Parameters
    ----------
    truth, estimate
        As for `psnr`.

    Returns
    -------
    dict

    Examples
    --------
    >>> list(scores(np.eye(16), 0.9 * np.eye(16)))
    ['psnr', 'ssim', 'sam']
    """
    return {score.__name__: score(truth, estimate) for score in (psnr, ssim, sam)}
