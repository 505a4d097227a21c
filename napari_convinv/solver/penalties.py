"""The initial ADMM penalties of the data's split and of the constraints, from the prior's.

Penalties change how soon a convex problem converges, never where to. Each has a broad optimum.
"""

import numpy as np

from napari_convinv.model.constraints import Feasible
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.operators import crop
from napari_convinv.model.terms import Term
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.tuning import Fitted, PowerLaw

CONSTRAINT_PENALTY: Fitted[float] = 0.3
SUPPORT_PENALTY: Fitted[float] = 1.5
"""The constraints' penalty over the prior's, without a support and with one."""
DATA_PENALTIES: Fitted[tuple[PowerLaw, ...]] = (PowerLaw(15.0, 1.0), PowerLaw(0.35, 0.5))
MOST_DATA_PENALTY: Fitted[float] = 0.5
"""The penalty of v = Hx is the larger of these functions of the prior's, up to this bound."""
MATCHED_DATA_PENALTY: Fitted[float] = 0.6
MOST_MATCHED_ODDS: Fitted[float] = 6.0
"""Its factor and a bound, beside a term that sets the constraints' penalty itself."""
FEW_BANDS: Fitted[int] = 4
"""A prior's `fit_factor` is at most the number of bands over this."""
ILLUMINATED_DISCOUNT: Fitted[float] = 0.95
LEAST_UNMEASURED: Fitted[float] = 0.02
"""With nearly all pixels measured, more of the first raises that penalty; of the second, lowers."""
VOLUME_DATA_FACTOR: Fitted[float] = 4.0
VOLUME_CONSTRAINT_FACTOR: Fitted[float] = 4.0
"""A volume's two penalties, over those in 2D."""
CODED_DATA_PENALTY: Fitted[tuple[float, float]] = (0.55, 3.5)
"""For a coded imager, that of v = Hx times H's typical power, over the prior's curvature:
beside the default prior, and beside a convex one."""


def coded_data_penalty(observations: Observations, leading: Term, curvature: float) -> float:
    """The penalty of v = Hx for a coded imager, where most of v is not measured."""
    factor = CODED_DATA_PENALTY[leading.adaptive]
    return factor * curvature / observations.model.convolution.typical_power()


def constraint_penalty(prior: Curvature, leading: Term, feasible: Feasible) -> float:
    """The penalty of t = x, for a `prior` of this curvature and with this `leading` term."""
    if leading.constraint_ratio:
        return leading.constraint_ratio * leading.penalty
    curvature = prior.typical * (VOLUME_CONSTRAINT_FACTOR if len(feasible.frame) == 3 else 1)
    return curvature * (CONSTRAINT_PENALTY if feasible.inside.all() else SUPPORT_PENALTY)


def data_penalty(
    observations: Observations, context: PriorContext, prior: Prior, curvature: float
) -> float:
    """The penalty of v = Hx, for a prior of this typical `curvature`."""
    penalty = max(law.at(curvature) for law in DATA_PENALTIES)
    penalty *= VOLUME_DATA_FACTOR if context.is_volume else 1
    factor = min(prior.fit_factor, max(1, len(context.image) / FEW_BANDS))
    return min(penalty * _measured_odds(observations, context) * factor, MOST_DATA_PENALTY)


def matched_data_penalty(
    observations: Observations, context: PriorContext, constraint: float
) -> float:
    """The same beside a term that sets the `constraint` penalty: its geometric mean with 1."""
    unit, odds = context.cost_scale, _measured_odds(observations, context)
    penalty = MATCHED_DATA_PENALTY * min(odds, MOST_MATCHED_ODDS) * (constraint / unit) ** 0.5
    return unit / (1 / penalty + 1 / MOST_DATA_PENALTY)


def _measured_odds(observations: Observations, context: PriorContext) -> float:
    """The penalty of v = Hx slows the unmeasured pixels, so the more of them, the lower it is."""
    valid, grid, illuminated = observations.valid, observations.model.grid, context.illuminated
    measured = valid.sum() / (len(valid) * np.prod(grid))
    if illuminated is not None and not illuminated.all() and valid.shape[1:] == context.frame:
        # Pixels that are not illuminated hardly count.
        inside = valid[:, crop(illuminated, context.frame)].sum()
        measured = max(measured, ILLUMINATED_DISCOUNT * inside / (len(valid) * illuminated.sum()))
    return measured / (1 + LEAST_UNMEASURED - measured)
