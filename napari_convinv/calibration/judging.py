"""How much of a fit the data clearly shows. A wrong correction is worse than none."""

import numpy as np

from napari_convinv.calibration.gains import Gains
from napari_convinv.calibration.geometry import Motion

# A finding is clear at this gain in log-likelihood, and at this many standard errors.
_EVIDENCE, _SIGMAS = 12.0, 3.0
_CERTAINTY = 50.0
# The bands of a real scene are themselves out of line by about this much, which no fit can tell
# from frames that moved. It counts as an error of the fit.
_SCENE_PX, _SCENE_ZOOM = 0.05, 0.0005
# Flicker below this costs nothing by itself.
_LEAST_GAIN = 0.003
# No fit is used in which a frame's standard error is larger, or the frames agree less.
_VAGUEST_PX, _LEAST_AGREEMENT = 1.0, 0.65


def is_suspect(glance: Motion) -> bool:
    """Whether a quick fit calls for a full one. The bar is lower than that for believing."""
    if disagree(glance):
        return True
    far = _by_kind(glance.lengths)[0] > _VAGUEST_PX / 2
    return glance.evidence > _EVIDENCE / 6 and bool(far or _sigmas(glance).max() > 2 / 3 * _SIGMAS)


def believed(motion: Motion, insist: bool) -> np.ndarray:
    """Which of the four lengths to correct: the clear ones, or all that are well measured."""
    clear = (_sigmas(motion) > _SIGMAS) & (motion.evidence > _EVIDENCE)
    if motion.evidence > _CERTAINTY:
        # Something has moved, so even a vague shift is better than none.
        size, error = _by_kind(motion.lengths)[0], _by_kind(motion.errors)[0]
        clear[:2] |= size > max(_SIGMAS / 2 * error, _SIGMAS * _SCENE_PX)
    wanted = clear | insist & (_by_kind(motion.errors) < _SIGMAS * _SCENE_PX)
    sound = motion.errors[:, :2].max() < _VAGUEST_PX and not disagree(motion)
    return wanted & sound


def disagree(motion: Motion) -> bool:
    """Whether even in line the frames have much less in common than their PSFs call for."""
    return not motion.agreement > _LEAST_AGREEMENT


def seems_moved(motion: Motion) -> bool:
    """Whether a fit that is not believed still shows that something is wrong."""
    return bool(_by_kind(motion.lengths)[0] > _VAGUEST_PX and motion.evidence > _EVIDENCE / 2)


def flickers(gains: Gains, moved: bool) -> bool:
    """Whether to correct the gains. Of frames that `moved`, the slightest are corrected too."""
    if moved:
        return gains.evidence > _EVIDENCE
    return gains.evidence > _CERTAINTY and gains.values.std() > _LEAST_GAIN


def _by_kind(lengths: np.ndarray) -> np.ndarray:
    """Root mean squares over the frames, with the two shifts taken together."""
    squares = np.mean(lengths**2, 0)
    return np.sqrt(np.r_[2 * [squares[:2].mean()], squares[2:]])


def _sigmas(motion: Motion) -> np.ndarray:
    """The size of each of the four lengths over its standard error."""
    own = np.maximum(_SCENE_PX, np.repeat([0, _SCENE_ZOOM * motion.arm_px], 2))
    return _by_kind(motion.lengths) / np.hypot(_by_kind(motion.errors), own)
