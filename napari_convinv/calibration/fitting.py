"""Fitting a calibration, and deciding how much of it the data clearly shows."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from napari_convinv.calibration.applying import apply_calibration
from napari_convinv.calibration.gains import Gains, fit_gains
from napari_convinv.calibration.geometry import Motion, fit_motion
from napari_convinv.calibration.patches import SMALLEST_FRAME
from napari_convinv.model.boundary import fill_missing
from napari_convinv.model.motion import Calibration
from napari_convinv.steps import Steps, relayed

# Two frames see the same bands if the cosine between their shares of the bands is above this.
_ALIKE = 0.5
# A finding is clear at this gain in log-likelihood, and at this many standard errors.
_EVIDENCE, _SIGMAS = 12.0, 3.0
# The bands of a real scene are themselves out of line by about this much, which no fit can tell
# from frames that moved. It counts as an error of the fit.
_SCENE_PX, _SCENE_ZOOM = 0.05, 0.0005
_LEAST_GAIN = 0.003
# No fit is used in which a frame's standard error is larger.
_VAGUEST_PX = 1.0

_UNSURE = "The frames may have moved, but the data does not show how, so none was corrected."
_BLANK = "Nothing was calibrated, since the frames have too little in common that is not blank."
_OFFSETS = (
    "The frames differ in their background rather than in their gain: give a dark level for each."
)


def obstacle(shape: tuple[int, ...], bank: np.ndarray) -> str:
    """Why no calibration can be fitted to frames of this shape, or nothing if one can."""
    if len(shape) > 3:
        return "the measurements are volumes"
    if shape[0] < 2:
        return "there is only one frame"
    if bank.ndim > 4:
        return "the blur varies across the field"
    if min(shape[1:]) < SMALLEST_FRAME:
        return f"the frames are under {SMALLEST_FRAME} pixels wide"
    light = np.array([np.abs(psfs).sum((1, 2), dtype=float) for psfs in bank])
    light /= np.linalg.norm(light, axis=1, keepdims=True) + 1e-300
    if connected_components(light @ light.T > _ALIKE)[0] > 1:
        return "the frames do not see the same bands"
    return ""


def fit_calibration(
    frames: np.ndarray, bank: np.ndarray, periodic: bool = False, insist: bool = False
) -> Steps[Calibration]:
    """Find how the frames moved and flickered, keeping only what the data clearly shows.

    `frames` meet no `obstacle`, are dark-subtracted and flat-fielded, and are NaN where unmeasured.
    With `insist`, what is well measured is kept however small it is.
    """
    found = Calibration.none(len(frames))
    frames = _complete(frames)
    if min(frames.shape[1:]) < SMALLEST_FRAME or not frames.any():
        return replace(found, doubt=_BLANK if insist else "")
    gains = fit_gains(frames, bank, periodic, quick=True)
    evened = frames / gains.values[:, None, None].astype(np.float32)
    glance = yield from relayed(fit_motion(evened, bank, periodic, quick=True), lambda _: 0.0)
    if insist or _is_suspect(glance):
        motion = yield from relayed(
            fit_motion(evened, bank, periodic, quick=False), lambda x: 0.9 * x
        )
        free = _believed(motion, insist) & [True, True, not periodic, not periodic]
        if free.any():
            found = _centred(motion.only(free), motion.arm_px)
        elif insist or (_by_kind(motion.lengths)[0] > _VAGUEST_PX and motion.evidence > _EVIDENCE):
            return replace(found, doubt=_UNSURE)
    if found.changes_anything:
        frames, bank = apply_calibration(frames, bank, found, np.ones(len(frames)), periodic)
    elif not (insist or _flickers(gains)):
        return found
    gains = fit_gains(_complete(frames), bank, periodic, quick=False)
    if gains.offsets_fit_better:
        return replace(found, doubt=_OFFSETS)
    wanted = insist or _flickers(gains) or (found.changes_anything and gains.evidence > _EVIDENCE)
    return replace(found, gains=gains.values) if wanted else found


def _complete(frames: np.ndarray) -> np.ndarray:
    """The middle that all frames saw, with its holes filled, scaled to unit contrast."""
    valid = np.isfinite(frames)
    if not valid.all():
        seen = (valid.mean(axis) > valid.mean(axis).max(1, keepdims=True) / 2 for axis in (2, 1))
        cuts = [max(np.argmax(s := lines.all(0)), np.argmax(s[::-1])) for lines in seen]
        middle = (slice(None), *(slice(cut, -cut or None) for cut in cuts))
        frames, valid = frames[middle], valid[middle]
        frames = fill_missing(frames, valid) if valid.any() else np.zeros(frames.shape)
    if not frames.size or not (contrast := np.sqrt(frames.var((1, 2), dtype=float).mean())):
        return np.zeros(frames.shape, np.float32)
    return (frames / contrast).astype(np.float32)


def _by_kind(lengths: np.ndarray) -> np.ndarray:
    """Root mean squares over the frames, with the two shifts taken together."""
    squares = np.mean(lengths**2, 0)
    return np.sqrt(np.r_[2 * [squares[:2].mean()], squares[2:]])


def _sigmas(motion: Motion) -> np.ndarray:
    """The size of each of the four lengths over its standard error."""
    own = np.maximum(_SCENE_PX, np.repeat([0, _SCENE_ZOOM * motion.arm_px], 2))
    return _by_kind(motion.lengths) / np.hypot(_by_kind(motion.errors), own)


def _is_suspect(glance: Motion) -> bool:
    """Whether a quick fit calls for a full one. The bar is lower than that for believing."""
    far = _by_kind(glance.lengths)[0] > _VAGUEST_PX / 2
    return glance.evidence > _EVIDENCE / 4 and bool(far or _sigmas(glance).max() > 2 / 3 * _SIGMAS)


def _believed(motion: Motion, insist: bool) -> np.ndarray:
    """Which of the four lengths to correct."""
    clear = (_sigmas(motion) > _SIGMAS) & (motion.evidence > _EVIDENCE)
    wanted = clear | insist & (_by_kind(motion.errors) < _SIGMAS * _SCENE_PX)
    return wanted & (motion.errors[:, :2].max() < _VAGUEST_PX)


def _flickers(gains: Gains) -> bool:
    return gains.evidence > _EVIDENCE and gains.values.std() > _LEAST_GAIN


def _centred(lengths: np.ndarray, arm_px: float) -> Calibration:
    """The same motion, described from the geometry in which each kind has zero mean."""
    factors = 1 + lengths[:, 2:] @ (1, 1j) / arm_px
    zooms, turns = np.abs(factors), np.degrees(np.angle(factors))
    zooms = zooms / zooms.mean() if lengths[:, 2].any() else np.ones(len(zooms))
    return Calibration(lengths[:, :2], zooms, turns - turns.mean())
