"""Making the frames and the PSFs agree, given a calibration or known magnifications."""

import numpy as np
from scipy import fft

from napari_convinv.calibration.spectra import noise_variances
from napari_convinv.model.boundary import fill_missing
from napari_convinv.model.motion import Calibration
from napari_convinv.model.resampling import move_psfs, warp, warp_mask


def apply_calibration(
    frames: np.ndarray,
    bank: np.ndarray,
    calibration: Calibration,
    scales: np.ndarray,
    periodic: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Frames and PSFs for which ``y = Hx`` holds, with x on the frames' mean geometry.

    Gains and shifts go into the PSFs, which is exact. Zooms, turns and magnifications are no
    convolution, so then the frames are resampled, with NaN where they saw nothing. A zoom is of
    the blurred frame; a magnification, in `scales`, is of the scene alone. What need not change
    is returned as it came.
    """
    shifts, factors = calibration.shifts_px, calibration.factors * scales
    if np.any(factors != 1):
        frames, shifts = resample(frames, shifts, factors), 0 * shifts
        # Resampling scales the noise by 1 / factor. Scale it back, and the PSFs with it.
        frames *= np.abs(factors)[:, None, None]
    if shifts.any() or np.any(scales != 1):
        bank = move_psfs(bank, shifts, scales, frames.shape[1:] if periodic else None)
    if np.any((gains := calibration.gains * np.abs(factors)) != 1):
        bank = bank * gains.astype(bank.dtype)[:, None, None, None]
    return frames, bank


def resample(frames: np.ndarray, shifts: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """`warp` for measurements: unmeasured pixels stay NaN, and white noise stays white.

    An enlarged frame has nothing at the highest frequencies, where noise levels are read. Seeded
    noise is put there. It cannot reach the result, since the PSFs pass nothing there either.
    """
    valid = np.isfinite(frames)
    filled = fill_missing(frames, valid)
    moved, random = warp(filled, shifts, factors), np.random.default_rng(0)
    levels = np.sqrt(noise_variances(filled))
    for frame, level, size in zip(moved, levels, np.abs(factors), strict=True):
        rows, cols = (np.arange(count) >= size * count for count in frame.shape)
        if (empty := rows[:, None] | cols).any():
            frame += level / size * fft.idctn(empty * random.normal(size=frame.shape), norm="ortho")
    moved[~warp_mask(valid, shifts, factors)] = np.nan
    return moved
