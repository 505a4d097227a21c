"""Fitting a calibration: a quick look, and only if that finds something, the full fit."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from napari_convinv import tuning
from napari_convinv.calibration.applying import apply_calibration
from napari_convinv.calibration.cleaning import completed, without_spikes
from napari_convinv.calibration.gains import fit_gains
from napari_convinv.calibration.geometry import fit_motion
from napari_convinv.calibration.judging import believed, disagree, flickers, is_suspect, seems_moved
from napari_convinv.calibration.patches import SMALLEST_FRAME
from napari_convinv.model.motion import Calibration
from napari_convinv.steps import Steps, finish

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
    if connected_components(light @ light.T > tuning.SAME_BANDS)[0] > 1:
        return "the frames do not see the same bands"
    return ""


def fit_calibration(
    frames: np.ndarray, bank: np.ndarray, periodic: bool = False, insist: bool = False
) -> Steps[Calibration]:
    """Find how the frames moved and flickered, keeping only what the data clearly shows.

    `frames` meet no `obstacle`, are dark-subtracted and flat-fielded, and are NaN where unmeasured.
    With `insist`, what is well measured is kept however small it is.
    """
    try:
        return (yield from _fit(frames, bank, periodic, insist))
    except np.linalg.LinAlgError:
        # Frames that no scene could give can make the model singular. The run goes on without it.
        return Calibration.none(len(frames), _UNSURE)


def _fit(frames: np.ndarray, bank: np.ndarray, periodic: bool, insist: bool) -> Steps[Calibration]:
    found, frames = Calibration.none(len(frames)), completed(frames)
    if min(frames.shape[1:]) < SMALLEST_FRAME or not frames.any():
        return replace(found, doubt=_BLANK if insist else "")
    bands = np.eye(bank.shape[1])
    gains = fit_gains(frames, bank, bands, periodic, quick=True)
    levels = gains.values[:, None, None].astype(np.float32)
    yield 0.0
    if insist or is_suspect(finish(fit_motion(frames / levels, bank, periodic, quick=True))):
        frames = completed(without_spikes(frames, bank))
        motion = yield from fit_motion(frames / levels, bank, periodic, quick=False)
        free = believed(motion, insist) & [True, True, not periodic, not periodic]
        if free.any():
            found, bands = _centred(motion.only(free), motion.arm_px), motion.bands
            frames, bank = apply_calibration(frames, bank, found, np.ones(len(frames)), periodic)
        elif insist or seems_moved(motion):
            return replace(found, doubt=_UNSURE)
        elif disagree(motion):
            return found
    if not (found.changes_anything or flickers(gains, moved=False)):
        return found
    yield 1.0
    gains = fit_gains(completed(frames), bank, bands, periodic, quick=False)
    if gains.offsets_fit_better:
        return replace(found, doubt=_OFFSETS)
    return replace(found, gains=gains.values) if flickers(gains, found.changes_anything) else found


def _centred(lengths: np.ndarray, arm_px: float) -> Calibration:
    """The same motion, described from the geometry in which each kind has zero mean."""
    factors = 1 + lengths[:, 2:] @ (1, 1j) / arm_px
    zooms, turns = np.abs(factors), np.degrees(np.angle(factors))
    zooms = zooms / zooms.mean() if lengths[:, 2].any() else np.ones(len(zooms))
    return Calibration(lengths[:, :2], zooms, turns - turns.mean())
