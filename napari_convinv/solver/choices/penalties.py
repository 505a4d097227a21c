"""The first penalties of the splits that the solver adds to a prior's."""

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.constraints import Feasible
from napari_convinv.model.detector import Detector, crop
from napari_convinv.priors.base import Prior, Scene


def constraint_penalty(stiffness: float, feasible: Feasible) -> float:
    """`stiffness` is the prior's typical curvature."""
    stiffness *= tuning.VOLUME_CONSTRAINT_FACTOR if len(feasible.frame) == 3 else 1
    return stiffness * (tuning.CONSTRAINT_SHARE if feasible.inside.all() else tuning.SUPPORT_SHARE)


def fit_penalty(detector: Detector, scene: Scene, prior: Prior, stiffness: float) -> float:
    """The penalty of v = Hx. It slows the unmeasured pixels, so the more of them, the lower."""
    valid, lit = detector.valid, scene.lit
    measured = valid.sum() / (len(valid) * np.prod(detector.grid))
    if lit is not None and not lit.all():
        # Pixels that are not lit hardly count.
        inside = valid[:, crop(lit, detector.frame)]
        measured = max(measured, tuning.LIT_SHARE * inside.sum() / (len(valid) * lit.sum()))
    odds = measured / (1 + tuning.LEAST_UNMEASURED - measured)
    penalty = max(formula.at(stiffness) for formula in tuning.FIT_PENALTIES)
    penalty *= tuning.VOLUME_FIT_FACTOR if len(detector.grid) == 3 else 1
    factor = min(prior.fit_factor, max(1, len(scene.image) / tuning.FEW_BANDS))
    return min(penalty * odds * factor, tuning.MOST_FIT_PENALTY)
