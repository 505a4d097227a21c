"""Each frame's shift, zoom and turn, by maximum likelihood from coarse to fine."""

from typing import NamedTuple

import numpy as np

from napari_convinv import tuning
from napari_convinv.calibration.costs import Gaussian, Patchy
from napari_convinv.calibration.covariance import Covariance
from napari_convinv.calibration.patches import Patches
from napari_convinv.calibration.spectra import noise_variances
from napari_convinv.model.resampling import warp
from napari_convinv.steps import Steps

_FEWEST_FREQUENCIES = 20


class Motion(NamedTuple):
    """What `fit_motion` finds."""

    lengths: np.ndarray
    """``(K, 4)`` as in `costs`, with zero mean over the frames."""
    errors: np.ndarray
    evidence: float
    agreement: float
    spread: np.ndarray
    arm_px: float
    """Half the frame's width."""
    bands: np.ndarray
    """The covariance of the scene's bands, as it was learnt on the way."""

    def only(self, free: np.ndarray) -> np.ndarray:
        """The best lengths if those of the four that are not `free` are zero."""
        lengths, held = self.lengths.ravel(), np.tile(~free, len(self.lengths))
        pull = np.linalg.pinv(self.spread[held][:, held], 1e-9, hermitian=True) @ lengths[held]
        return np.where(held, 0, lengths - self.spread[:, held] @ pull).reshape(-1, 4)


def fit_motion(frames: np.ndarray, bank: np.ndarray, periodic: bool, quick: bool) -> Steps[Motion]:
    """Fit complete, evenly lit frames of about unit contrast. Periodic frames can only shift.

    A `quick` fit is only good for telling whether anything has moved.
    """
    patches = Patches(frames.shape[1:], max(bank.shape[:2]), periodic, quick)
    model = Covariance(bank, patches, tuning.CALIBRATION_NOISE * noise_variances(frames) + 1e-8)
    widest = max(patches.size.min() / 12, 4)
    doubts = [x for x in (tuning.QUICK_DOUBTS_PX if quick else tuning.DOUBTS_PX) if x <= widest]
    radius, spectra = np.hypot(*patches.frequencies.T), patches.spectra(frames)
    lengths = cut_at = np.zeros((len(frames), 4))
    few = not quick and len(frames) <= tuning.FEW_FRAMES and bank.shape[1] > 1
    for level, doubt in enumerate(doubts):
        yield level / len(doubts)
        has_moved = np.abs(lengths - cut_at).max() > tuning.RECUT_PX
        if not (periodic or quick) and doubt <= 1 and has_moved:
            factors = 1 + lengths[:, 2:] @ (1, 1j) / patches.arm_px
            spectra, cut_at = patches.spectra(warp(frames, lengths[:, :2], factors)), lengths
        count = max(int(np.searchsorted(radius, 2 / doubt)), _FEWEST_FREQUENCIES)
        kind = Patchy if few and doubt == doubts[-1] else Gaussian
        cost = kind(model, patches, spectra[:count], cut_at, lengths, doubt)
        lengths = cost.minimise(lengths)
    checks = cost.errors(lengths), cost.evidence(lengths), cost.agreement(lengths)
    return Motion(lengths, *checks, cost.spread, patches.arm_px, model.bands)
