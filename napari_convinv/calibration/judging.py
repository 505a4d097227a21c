"""How much of a fit the data clearly shows. A wrong correction is worse than none."""

import numpy as np

from napari_convinv import tuning
from napari_convinv.calibration.gains import Gains
from napari_convinv.calibration.geometry import Motion


def is_suspect(glance: Motion) -> bool:
    """Whether a quick fit calls for a full one. The bar is lower than that for believing."""
    if disagree(glance):
        return True
    far = _by_kind(glance.lengths)[0] > tuning.SUSPECT_PX
    return glance.evidence > tuning.SUSPECT_EVIDENCE and bool(
        far or _sigmas(glance).max() > tuning.SUSPECT_SIGMAS
    )


def believed(motion: Motion, insist: bool) -> np.ndarray:
    """Which of the four lengths to correct: the clear ones, or all that are well measured."""
    clear = (_sigmas(motion) > tuning.CLEAR_SIGMAS) & (motion.evidence > tuning.CLEAR_EVIDENCE)
    if motion.evidence > tuning.CERTAIN_EVIDENCE:
        # Something has moved, so even a vague shift is better than none.
        size, error = _by_kind(motion.lengths)[0], _by_kind(motion.errors)[0]
        clear[:2] |= size > max(
            tuning.CLEAR_SIGMAS / 2 * error, tuning.CLEAR_SIGMAS * tuning.SCENE_PX
        )
    wanted = clear | insist & (_by_kind(motion.errors) < tuning.CLEAR_SIGMAS * tuning.SCENE_PX)
    sound = motion.errors[:, :2].max() < tuning.VAGUEST_PX and not disagree(motion)
    return wanted & sound


def disagree(motion: Motion) -> bool:
    """Whether even in line the frames have much less in common than their PSFs call for."""
    return not motion.agreement > tuning.LEAST_AGREEMENT


def seems_moved(motion: Motion) -> bool:
    """Whether a fit that is not believed still shows that something is wrong."""
    return bool(
        _by_kind(motion.lengths)[0] > tuning.VAGUEST_PX
        and motion.evidence > tuning.CLEAR_EVIDENCE / 2
    )


def flickers(gains: Gains, moved: bool) -> bool:
    """Whether to correct the gains. Of frames that `moved`, the slightest are corrected too."""
    if moved:
        return gains.evidence > tuning.CLEAR_EVIDENCE
    return gains.evidence > tuning.CERTAIN_EVIDENCE and gains.values.std() > tuning.LEAST_FLICKER


def _by_kind(lengths: np.ndarray) -> np.ndarray:
    """Root mean squares over the frames, with the two shifts taken together."""
    squares = np.mean(lengths**2, 0)
    return np.sqrt(np.r_[2 * [squares[:2].mean()], squares[2:]])


def _sigmas(motion: Motion) -> np.ndarray:
    """The size of each of the four lengths over its standard error.

    A scene whose own bands are out of line looks like frames that moved, which counts as an error.
    """
    own = np.maximum(tuning.SCENE_PX, np.repeat([0, tuning.SCENE_ZOOM * motion.arm_px], 2))
    return _by_kind(motion.lengths) / np.hypot(_by_kind(motion.errors), own)
