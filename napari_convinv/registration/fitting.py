"""Fitting a `Calibration`: a quick screening fit, the full fit, and significance tests.

A wrong correction is worse than none, so only statistically significant parameters are kept.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from napari_convinv.model.motion import Calibration
from napari_convinv.registration.gains import GainEstimate, fit_gains
from napari_convinv.registration.geometry import MotionEstimate, fit_motion
from napari_convinv.registration.patches import SMALLEST_FRAME
from napari_convinv.registration.transform import apply_calibration, common_area, without_outliers
from napari_convinv.steps import Steps, finish
from napari_convinv.tuning import Fitted

BAND_SIMILARITY_THRESHOLD: Fitted[float] = 0.5
"""The cosine similarity of two frames' flux per band that links them. All frames must be linked, so
higher refuses more banks.
"""

_UNSURE = "The frames may have moved, but the data does not show how, so none was corrected."
_BLANK = "The frames were not registered, since they have too little in common that is not blank."
_OFFSETS = (
    "The frames differ in their background rather than in their gain: give a dark level for each."
)

# Raising any of the following, but the last, corrects fewer frames.
LOG_LIKELIHOOD_THRESHOLD: Fitted[float] = 12.0
"""The log-likelihood ratio that a correction needs."""
Z_SCORE_THRESHOLD: Fitted[float] = 3.0
"""The size that a motion needs, in standard errors."""
QUICK_LOG_LIKELIHOOD_THRESHOLD: Fitted[float] = 2.0
"""The log-likelihood ratio that the quick fit needs to trigger the full one."""
QUICK_Z_SCORE_THRESHOLD: Fitted[float] = 2.0
"""It also needs a motion of this many standard errors, or else the following shift."""
QUICK_SHIFT_THRESHOLD_PX: Fitted[float] = 0.5
"""The RMS shift of the quick fit, in pixels."""
STRONG_LOG_LIKELIHOOD_THRESHOLD: Fitted[float] = 50.0
"""The log-likelihood ratio needed to correct gains alone, or shifts with large standard errors."""
SCENE_SHIFT_STD_PX: Fitted[float] = 0.05
"""The misalignment between a real scene's own bands, in pixels. It adds to the standard errors."""
SCENE_SCALE_STD: Fitted[float] = 0.0005
"""The same for their relative scale and rotation."""
GAIN_STD_THRESHOLD: Fitted[float] = 0.003
"""The standard deviation of the gains needed to correct them when there is no motion."""
COHERENCE_THRESHOLD: Fitted[float] = 0.65
"""The coherence that the aligned frames need, over that which their PSFs predict."""
MAX_SHIFT_ERROR_PX: Fitted[float] = 1.0
"""The largest standard error of a shift, in pixels. Higher accepts more fits, and worse ones."""


def why_not_registrable(shape: tuple[int, ...], bank: np.ndarray) -> str:
    """Why no calibration can be fitted to frames of this shape, or "" if one can."""
    if len(shape) > 3:
        return "the measurements are volumes"
    if shape[0] < 2:
        return "there is only one frame"
    if bank.ndim > 4:
        return "the blur varies across the field"
    if min(shape[1:]) < SMALLEST_FRAME:
        return f"the frames are under {SMALLEST_FRAME} pixels wide"
    flux = np.array([np.abs(psfs).sum((1, 2), dtype=float) for psfs in bank])
    flux /= np.linalg.norm(flux, axis=1, keepdims=True) + 1e-300
    if connected_components(flux @ flux.T > BAND_SIMILARITY_THRESHOLD)[0] > 1:
        return "the frames do not see the same bands"
    return ""


def fit_calibration(
    frames: np.ndarray, bank: np.ndarray, periodic: bool = False, force: bool = False
) -> Steps[Calibration]:
    """Estimate the significant shifts, scales, rotations and gains of ``(K, rows, cols)`` frames.

    `frames` pass `why_not_registrable`, are dark-subtracted and flat-fielded, and are NaN where
    unmeasured. With `force`, precisely measured motion is kept however small it is.
    """
    try:
        return (yield from _fit(frames, bank, periodic, force))
    except np.linalg.LinAlgError:
        # Frames that fit no scene can make the covariance singular: continue uncalibrated.
        return Calibration.none(len(frames), _UNSURE)


def _fit(frames: np.ndarray, bank: np.ndarray, periodic: bool, force: bool) -> Steps[Calibration]:
    found, frames = Calibration.none(len(frames)), common_area(frames)
    if min(frames.shape[1:]) < SMALLEST_FRAME or not frames.any():
        return replace(found, doubt=_BLANK if force else "")
    bands = np.eye(bank.shape[1])
    gains = fit_gains(frames, bank, bands, periodic, quick=True)
    levels = gains.values[:, None, None].astype(np.float32)
    yield 0.0
    if force or _needs_full_fit(finish(fit_motion(frames / levels, bank, periodic, quick=True))):
        frames = common_area(without_outliers(frames, bank))
        motion = yield from fit_motion(frames / levels, bank, periodic, quick=False)
        free = _significant_params(motion, force) & [True, True, not periodic, not periodic]
        if free.any():
            found, bands = _as_calibration(motion.constrained(free), motion.radius_px), motion.bands
            frames, bank = apply_calibration(frames, bank, found, np.ones(len(frames)), periodic)
        elif force or _indicates_motion(motion):
            return replace(found, doubt=_UNSURE)
        elif _is_incoherent(motion):
            return found
    if not (found.changes_anything or _gains_differ(gains, moved=False)):
        return found
    yield 1.0
    gains = fit_gains(common_area(frames), bank, bands, periodic, quick=False)
    if gains.offsets_fit_better:
        return replace(found, doubt=_OFFSETS)
    return (
        replace(found, gains=gains.values)
        if _gains_differ(gains, found.changes_anything)
        else found
    )


def _as_calibration(params: np.ndarray, radius_px: float) -> Calibration:
    """`params` as a `Calibration`, with a mean scale of 1 and a mean rotation of 0."""
    factors = 1 + params[:, 2:] @ (1, 1j) / radius_px
    scales, rotations = np.abs(factors), np.degrees(np.angle(factors))
    scales = scales / scales.mean() if params[:, 2].any() else np.ones(len(scales))
    return Calibration(params[:, :2], scales, rotations - rotations.mean())


def _needs_full_fit(motion: MotionEstimate) -> bool:
    """Whether a quick fit calls for a full one, by a weaker test than `_significant_params`."""
    if _is_incoherent(motion):
        return True
    is_large = _rms_by_param(motion.params)[0] > QUICK_SHIFT_THRESHOLD_PX
    is_likely = motion.log_likelihood_ratio > QUICK_LOG_LIKELIHOOD_THRESHOLD
    return is_likely and bool(is_large or _z_scores(motion).max() > QUICK_Z_SCORE_THRESHOLD)


def _significant_params(motion: MotionEstimate, force: bool) -> np.ndarray:
    """Mask of the four parameters to correct: if significant or, with `force`, if precise."""
    errors, scene_limit = motion.standard_errors, Z_SCORE_THRESHOLD * SCENE_SHIFT_STD_PX
    is_likely = motion.log_likelihood_ratio > LOG_LIKELIHOOD_THRESHOLD
    significant = (_z_scores(motion) > Z_SCORE_THRESHOLD) & is_likely
    if motion.log_likelihood_ratio > STRONG_LOG_LIKELIHOOD_THRESHOLD:
        # There is certainly motion, so even an imprecise shift is better than none.
        size, error = _rms_by_param(motion.params)[0], _rms_by_param(errors)[0]
        significant[:2] |= size > max(Z_SCORE_THRESHOLD / 2 * error, scene_limit)
    wanted = significant | force & (_rms_by_param(errors) < scene_limit)
    reliable = errors[:, :2].max() < MAX_SHIFT_ERROR_PX and not _is_incoherent(motion)
    return wanted & reliable


def _is_incoherent(motion: MotionEstimate) -> bool:
    """Whether even the aligned frames are much less coherent than their PSFs predict."""
    return not motion.coherence > COHERENCE_THRESHOLD


def _indicates_motion(motion: MotionEstimate) -> bool:
    """Whether a rejected fit still indicates a large motion."""
    return bool(
        _rms_by_param(motion.params)[0] > MAX_SHIFT_ERROR_PX
        and motion.log_likelihood_ratio > LOG_LIKELIHOOD_THRESHOLD / 2
    )


def _gains_differ(gains: GainEstimate, moved: bool) -> bool:
    """Whether to correct the gains. The test is weaker for frames that `moved`."""
    if moved:
        return gains.log_likelihood_ratio > LOG_LIKELIHOOD_THRESHOLD
    return (
        gains.log_likelihood_ratio > STRONG_LOG_LIKELIHOOD_THRESHOLD
        and gains.values.std() > GAIN_STD_THRESHOLD
    )


def _rms_by_param(params: np.ndarray) -> np.ndarray:
    """Each parameter's root mean square over the frames, with the two shifts pooled."""
    squares = np.mean(params**2, 0)
    return np.sqrt(np.r_[2 * [squares[:2].mean()], squares[2:]])


def _z_scores(motion: MotionEstimate) -> np.ndarray:
    """Each of the four parameters over its standard error.

    Misalignment between the scene's own bands looks like motion, so it adds to the error.
    """
    scale_px = SCENE_SCALE_STD * motion.radius_px
    scene_std = np.maximum(SCENE_SHIFT_STD_PX, np.repeat([0, scale_px], 2))
    return _rms_by_param(motion.params) / np.hypot(_rms_by_param(motion.standard_errors), scene_std)
