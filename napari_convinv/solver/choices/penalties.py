"""The first penalties of the splits that the solver adds to a prior's."""

from dataclasses import replace

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.constraints import Feasible
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.detector import Detector, crop
from napari_convinv.priors.base import Prior, Scene


def constraint_penalty(prior: Curvature, feasible: Feasible, start: np.ndarray) -> float:
    """It holds every pixel and frequency alike, but is needed only where the scene is dark.

    So unless much of the `start` is, it does not undo the way that cosines spare slow waves.
    """
    share = tuning.CONSTRAINT_TEXTURE
    if prior.texture and feasible.nonnegative:
        lit = crop(start, feasible.frame)[:, crop(feasible.inside, feasible.frame)]
        share = min(share + float(np.mean(lit <= 0)) / tuning.MUCH_DARKNESS, 1.0)
    stiffness = replace(prior, texture=share * prior.texture).typical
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
