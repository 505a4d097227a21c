"""Scores of an estimate against the truth, for cubes of shape ``(bands, rows, cols)``."""

import numpy as np
from numpy.typing import ArrayLike

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError

_SSIM_WINDOW = 11


def _pair(truth: ArrayLike, estimate: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    arrays = (a.data if isinstance(a, Cube) else a for a in (truth, estimate))
    first, second = (np.array(a, float, ndmin=3, copy=None) for a in arrays)
    if first.shape != second.shape or first.ndim != 3 or first.size == 0:
        raise ConvinvError(
            f"The truth is {first.shape} and the estimate {second.shape}: "
            "give two cubes of the same (bands, rows, cols)."
        )
    return first, second


def _decibels(peak: float, mean_square: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(peak**2 / mean_square)


def psnr(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Peak signal-to-noise ratio in dB over the whole cube; the peak is the truth's maximum."""
    truth, estimate = _pair(truth, estimate)
    return float(_decibels(truth.max(), np.mean((truth - estimate) ** 2)))


def band_psnr(truth: ArrayLike, estimate: ArrayLike) -> np.ndarray:
    """PSNR of each band, with the whole truth's maximum as the peak."""
    truth, estimate = _pair(truth, estimate)
    return _decibels(truth.max(), np.mean((truth - estimate) ** 2, axis=(1, 2)))


def band_ssim(truth: ArrayLike, estimate: ArrayLike, peak: float | None = None) -> np.ndarray:
    """Structural similarity of each band; NaN for images smaller than its Gaussian window."""
    from skimage.metrics import structural_similarity

    truth, estimate = _pair(truth, estimate)
    if min(truth.shape[1:]) < _SSIM_WINDOW:
        return np.full(len(truth), np.nan)
    peak = truth.max() if peak is None else peak
    window = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": peak}
    pairs = zip(truth, estimate, strict=True)
    return np.array([structural_similarity(a, b, **window) for a, b in pairs])


def ssim(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Mean structural similarity over the bands."""
    return float(band_ssim(truth, estimate).mean())


def spectral_angles(truth: ArrayLike, estimate: ArrayLike) -> np.ndarray:
    """The angle in degrees between the two spectra at each pixel; 90 where either is zero."""
    truth, estimate = _pair(truth, estimate)
    norms = np.linalg.norm(truth, axis=0) * np.linalg.norm(estimate, axis=0)
    cosine = (truth * estimate).sum(0) / np.where(norms > 0, norms, 1)
    return np.degrees(np.arccos(np.clip(cosine, -1, 1)))


def sam(truth: ArrayLike, estimate: ArrayLike) -> float:
    """Mean spectral angle in degrees over all pixels."""
    return float(spectral_angles(truth, estimate).mean())


def scores(truth: ArrayLike, estimate: ArrayLike) -> dict[str, float]:
    """PSNR, SSIM and SAM by name."""
    return {score.__name__: score(truth, estimate) for score in (psnr, ssim, sam)}
