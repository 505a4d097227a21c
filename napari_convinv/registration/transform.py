"""Putting frames and PSFs on the frames' mean geometry, given a `Calibration` and magnifications.

Gains and shifts go into the PSFs, which is exact. Scales, rotations and magnifications are no
convolution, so for those the frames are resampled, with NaN where they saw nothing. A calibration's
scale acts on the blurred frame; a magnification on the scene alone.
"""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_convinv.model.arrays import in_memory
from napari_convinv.model.boundary import fill_missing
from napari_convinv.model.motion import Calibration
from napari_convinv.model.resampling import move_psfs, warp, warp_mask
from napari_convinv.preprocess.outliers import find_outliers
from napari_convinv.registration.patches import noise_variances, second_differences

Array = np.ndarray
_SIGMAS_A_MEDIAN = 1.48
_COMPARED_SIDE, _COMPARED_PAIRS = 256, 3


def apply_calibration(
    frames: Array, bank: Array, calibration: Calibration, scales: Array, periodic: bool
) -> tuple[Array, Array]:
    """Frames ``(K, rows, cols)`` and PSFs for which ``y = Hx`` holds; `scales` magnify.

    What need not change is returned as it came.
    """
    bank = register_psfs(bank, calibration, scales, frames.shape[1:] if periodic else None)
    if np.any((factors := calibration.factors * scales) != 1):
        frames = register_frames(frames, calibration.shifts_px, factors)
    return frames, bank


def register_psfs(
    bank: Array, calibration: Calibration, scales: Array, period: tuple[int, ...] | None
) -> Array:
    """The PSFs' part of `apply_calibration`. They grow no larger than a periodic frame."""
    shifts, gains = psf_motion(calibration, scales)
    if shifts.any() or np.any(scales != 1):
        bank = move_psfs(bank, shifts, scales, period)
    if np.any(gains != 1):
        bank = bank * gains.astype(bank.dtype)[:, None, None, None]
    return bank


def psf_motion(calibration: Calibration, scales: Array) -> tuple[Array, Array]:
    """The shifts and the gains that go into the PSFs."""
    factors = calibration.factors * scales
    return calibration.shifts_px * np.all(factors == 1), calibration.gains * np.abs(factors)


def register_frames(frames: Array, shifts: Array, factors: Array) -> Array:
    """The frames' part. Resampling divides the noise by the factor, so it is multiplied back."""
    moved = resample(frames, shifts, factors)
    moved *= np.abs(factors)[:, None, None]
    return moved


def resample(frames: Array, shifts: Array, factors: Array) -> Array:
    """`warp` for measurements: unmeasured pixels stay NaN, and white noise stays white.

    An enlarged frame has nothing at the highest frequencies, where noise levels are read. Seeded
    noise is put there. It cannot reach the result, since the PSFs pass nothing there either.
    """
    valid = np.isfinite(frames)
    if not valid.any():
        return frames.copy()
    filled = fill_missing(frames, valid)
    moved, random = warp(filled, shifts, factors), np.random.default_rng(0)
    levels = np.sqrt(noise_variances(filled))
    for frame, level, size in zip(moved, levels, np.abs(factors), strict=True):
        rows, cols = (np.arange(count) >= size * count for count in frame.shape)
        if (empty := rows[:, None] | cols).any():
            frame += level / size * fft.idctn(empty * random.normal(size=frame.shape), norm="ortho")
    moved[~warp_mask(valid, shifts, factors)] = np.nan
    return moved


def without_outliers(frames: Array, bank: Array) -> Array:
    """A copy with NaN for hot and dead pixels, which stay put while the scene moves."""
    details = (np.abs(detail[np.isfinite(detail)]) for detail in map(second_differences, frames))
    noise = [np.median(detail) if detail.size else 0.0 for detail in details]
    cleaned = frames.copy()
    cleaned[find_outliers(frames, _SIGMAS_A_MEDIAN * np.array(noise), bank)] = np.nan
    return cleaned


def common_area(frames: Array) -> Array:
    """The middle that all frames saw, inpainted and at unit variance, in float32; or zeros."""
    valid = np.isfinite(frames)
    if not valid.all():
        cuts = [_border(valid.mean(axis)) for axis in (2, 1)]
        middle = (slice(None), *(slice(cut, -cut or None) for cut in cuts))
        frames, valid = frames[middle], valid[middle]
        frames = fill_missing(frames, valid) if valid.any() else np.zeros(frames.shape)
    if not frames.size or not (contrast := np.sqrt(frames.var((1, 2), dtype=float).mean())):
        return np.zeros(frames.shape, np.float32)
    return (frames / contrast).astype(np.float32)


def _border(fractions: Array) -> int:
    """How many lines to cut from both ends, given the fraction of each that each frame measured."""
    full = np.all(fractions > fractions.max(1, keepdims=True) / 2, 0)
    return int(max(full.argmax(), full[::-1].argmax()))


def rescaled_correlation(frames: Any, factors: Array) -> tuple[float, float]:
    """How well frames of neighbouring magnification correlate as they are, and once rescaled.

    `frames` may be lazy: only the middle of a few pairs is read.
    """
    order = np.argsort(factors)
    rows, cols = (max(n - _COMPARED_SIDE, 0) // 2 for n in frames.shape[1:])
    middle = slice(rows, -rows or None), slice(cols, -cols or None)
    plain = rescaled = 0.0
    for first in set(np.linspace(0, len(order) - 2, _COMPARED_PAIRS).astype(int).tolist()):
        chosen = order[first : first + 2]
        pair = np.array([in_memory(frames[int(k), *middle]) for k in chosen], float)
        pair = np.array(
            [ndimage.gaussian_laplace(x, 1) for x in np.nan_to_num(pair, False, 0, 0, 0)]
        )
        plain += _peak_correlation(pair)
        ratios = factors[chosen] / factors[chosen].mean()
        rescaled += _peak_correlation(warp(pair, np.zeros((2, 2)), ratios))
    return plain, rescaled


def _peak_correlation(pair: Array) -> float:
    """The normalised cross-correlation of two images at their best shift."""
    pair = pair * np.outer(*(np.hanning(size) ** 0.5 for size in pair.shape[1:]))
    first, second = fft.rfft2(pair)
    peak = fft.irfft2(first * second.conj(), pair.shape[1:]).max()
    return float(peak / (np.linalg.norm(pair, axis=(1, 2)).prod() or 1.0))
