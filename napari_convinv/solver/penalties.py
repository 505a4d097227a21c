"""The initial ADMM penalties of the data's split and of the constraints, from the prior's.

Penalties change how soon a convex problem converges, never where to. Each has a broad optimum.
"""

from dataclasses import replace

import numpy as np

from napari_convinv.model.constraints import Feasible
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.operators import crop
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.tuning import Fitted, PowerLaw

CONSTRAINT_PENALTY: Fitted[float] = 0.3
SUPPORT_PENALTY: Fitted[float] = 1.5
"""The constraints' penalty over the prior's, without a support and with one."""
CONSTRAINT_TEXTURE: Fitted[float] = 0.1
"""The fraction of the block DCT's penalty that counts there. More separates the bands later."""
DARK_FRACTION: Fitted[float] = 0.1
"""The fraction of zero pixels at which all of it counts. With more, dark scenes converge later."""
DATA_PENALTIES: Fitted[tuple[PowerLaw, ...]] = (PowerLaw(15.0, 1.0), PowerLaw(0.35, 0.5))
MOST_DATA_PENALTY: Fitted[float] = 0.5
"""The penalty of v = Hx is the larger of these functions of the prior's, up to this bound."""
FEW_BANDS: Fitted[int] = 4
"""A prior's `fit_factor` is at most the number of bands over this."""
ILLUMINATED_DISCOUNT: Fitted[float] = 0.95
LEAST_UNMEASURED: Fitted[float] = 0.02
"""With nearly all pixels measured, more of the first raises that penalty; of the second, lowers."""
VOLUME_DATA_FACTOR: Fitted[float] = 4.0
VOLUME_CONSTRAINT_FACTOR: Fitted[float] = 4.0
"""A volume's two penalties, over those in 2D."""


def constraint_penalty(prior: Curvature, feasible: Feasible, initial: np.ndarray) -> float:
    """It acts on every pixel and frequency alike, but is needed only where the scene is dark.

    So unless much of the `initial` image is zero, it stays low enough not to undo the block DCT's
    preconditioning of low frequencies.
    """
    fraction = CONSTRAINT_TEXTURE
    if prior.texture and feasible.nonnegative:
        inside = crop(initial, feasible.frame)[:, crop(feasible.inside, feasible.frame)]
        fraction = min(fraction + float(np.mean(inside <= 0)) / DARK_FRACTION, 1.0)
    curvature = replace(prior, texture=fraction * prior.texture).typical
    curvature *= VOLUME_CONSTRAINT_FACTOR if len(feasible.frame) == 3 else 1
    return curvature * (CONSTRAINT_PENALTY if feasible.inside.all() else SUPPORT_PENALTY)


def data_penalty(
    observations: Observations, context: PriorContext, prior: Prior, curvature: float
) -> float:
    """The penalty of v = Hx. It slows the unmeasured pixels, so the more of them, the lower."""
    valid, grid, illuminated = observations.valid, observations.model.grid, context.illuminated
    measured = valid.sum() / (len(valid) * np.prod(grid))
    if illuminated is not None and not illuminated.all() and valid.shape[1:] == context.frame:
        # Pixels that are not illuminated hardly count.
        inside = valid[:, crop(illuminated, context.frame)].sum()
        measured = max(measured, ILLUMINATED_DISCOUNT * inside / (len(valid) * illuminated.sum()))
    odds = measured / (1 + LEAST_UNMEASURED - measured)
    penalty = max(law.at(curvature) for law in DATA_PENALTIES)
    penalty *= VOLUME_DATA_FACTOR if len(grid) == 3 else 1
    factor = min(prior.fit_factor, max(1, len(context.image) / FEW_BANDS))
    return min(penalty * odds * factor, MOST_DATA_PENALTY)
