"""Each frame's shift, scale and rotation, by coarse-to-fine maximum marginal likelihood."""

from typing import NamedTuple

import numpy as np

from napari_convinv.model.resampling import warp
from napari_convinv.registration.likelihood import (
    GaussianCost,
    MotionCovariance,
    ScaleMixtureCost,
)
from napari_convinv.registration.patches import PatchGrid, noise_variances, weighted_otfs
from napari_convinv.steps import Steps
from napari_convinv.tuning import Fitted

MAX_CYCLES: Fitted[int] = 24
"""The highest frequency used, in cycles per patch. Higher is more precise and slower."""
QUICK_MAX_CYCLES: Fitted[int] = 10
"""The same for the quick fit, and the floor for the full one."""
FULL_BANDWIDTH_PLANES: Fitted[int] = 16
"""The ``max(K, S)`` beyond which that frequency is lowered. Higher is more precise and slower."""
NOISE_VARIANCE_FACTOR: Fitted[float] = 4.0
"""The factor on the estimated noise variance. Too low biases the fit; too high costs little."""
SCALE_MIXTURE_MAX_FRAMES: Fitted[int] = 6
"""Up to this many frames, the last level uses `ScaleMixtureCost`: more precise, but slower."""
LEVEL_UNCERTAINTIES_PX: Fitted[tuple[float, ...]] = (12.0, 4.0, 1.0, 0.02)
"""The misalignment assumed at each level, in pixels. Higher escapes more local minima."""
QUICK_LEVEL_UNCERTAINTIES_PX: Fitted[tuple[float, ...]] = (1.5, 0.3)
"""The same for the quick fit."""
REWARP_THRESHOLD_PX: Fitted[float] = 0.3
"""The change of motion, in pixels, at which the frames are warped and the patches cut again. Higher
is faster, but the taper then biases the motion towards zero.
"""

_MIN_FREQUENCIES, _MAX_PATCH_SIZE = 20, 256


class MotionEstimate(NamedTuple):
    """The estimated motion of the frames, with its statistics from `GaussianCost`."""

    params: np.ndarray
    """``(K, 4)`` as in `likelihood`, with zero mean over the frames."""
    standard_errors: np.ndarray
    log_likelihood_ratio: float
    coherence: float
    covariance: np.ndarray
    """That of the flattened `params`, ``(4 K, 4 K)``."""
    radius_px: float
    """Half the frame's width."""
    bands: np.ndarray
    """The estimated covariance of the scene's bands."""

    def constrained(self, free: np.ndarray) -> np.ndarray:
        """The conditional mean of `params`, given that the columns that are not `free` are zero."""
        params, fixed = self.params.ravel(), np.tile(~free, len(self.params))
        multipliers = (
            np.linalg.pinv(self.covariance[fixed][:, fixed], 1e-9, hermitian=True) @ params[fixed]
        )
        return np.where(fixed, 0, params - self.covariance[:, fixed] @ multipliers).reshape(-1, 4)


def motion_patches(frame: tuple[int, ...], planes: int, periodic: bool, quick: bool) -> PatchGrid:
    """The low frequencies of up to 4 x 4 patches. `planes` is the larger of K and S."""
    size = np.array(frame) if periodic else np.minimum(np.array(frame) // 2, _MAX_PATCH_SIZE)
    affordable = MAX_CYCLES * FULL_BANDWIDTH_PLANES // planes
    cycles = np.clip(affordable, QUICK_MAX_CYCLES, MAX_CYCLES * (1 + periodic))
    if quick:
        cycles = min(cycles, QUICK_MAX_CYCLES * (1 + periodic))
    counts = (1, 1) if periodic else np.minimum(frame // size + 1, 4)
    return PatchGrid(frame, size, counts, np.minimum(cycles, size * 2 // 5), periodic)


def fit_motion(
    frames: np.ndarray, bank: np.ndarray, periodic: bool, quick: bool
) -> Steps[MotionEstimate]:
    """Fit ``(K, rows, cols)`` frames with no gaps, equal gains and about unit contrast.

    Periodic frames can only shift. A `quick` fit only detects whether there is any motion.
    """
    patches = motion_patches(frames.shape[1:], max(bank.shape[:2]), periodic, quick)
    noise = NOISE_VARIANCE_FACTOR * noise_variances(frames) + 1e-8
    model = MotionCovariance(weighted_otfs(bank, *patches.grid.axes), patches, noise)
    max_uncertainty = max(patches.size.min() / 12, 4)
    uncertainties = [
        x
        for x in (QUICK_LEVEL_UNCERTAINTIES_PX if quick else LEVEL_UNCERTAINTIES_PX)
        if x <= max_uncertainty
    ]
    radius, spectra = np.hypot(*patches.frequencies.T), patches.spectra(frames)
    params = warped_by = np.zeros((len(frames), 4))
    use_mixture = not quick and len(frames) <= SCALE_MIXTURE_MAX_FRAMES and bank.shape[1] > 1
    for level, uncertainty in enumerate(uncertainties):
        yield level / len(uncertainties)
        has_moved = np.abs(params - warped_by).max() > REWARP_THRESHOLD_PX
        if not (periodic or quick) and uncertainty <= 1 and has_moved:
            factors = 1 + params[:, 2:] @ (1, 1j) / patches.radius_px
            spectra, warped_by = patches.spectra(warp(frames, params[:, :2], factors)), params
        count = max(int(np.searchsorted(radius, 2 / uncertainty)), _MIN_FREQUENCIES)
        cost_type = (
            ScaleMixtureCost if use_mixture and uncertainty == uncertainties[-1] else GaussianCost
        )
        cost = cost_type(model, patches, spectra[:count], warped_by, params, uncertainty)
        params = cost.minimise(params)
    statistics = (
        cost.standard_errors(params),
        cost.log_likelihood_ratio(params),
        cost.coherence(params),
    )
    return MotionEstimate(params, *statistics, cost.covariance, patches.radius_px, model.bands)
