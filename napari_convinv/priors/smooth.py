"""The prior for smooth emission: a second-order penalty that follows the brightness."""

from dataclasses import dataclass

import numpy as np

from napari_convinv.model.terms import Term
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.priors.local_gaussian import LocalModel, local_gaussian_terms
from napari_convinv.tuning import Fitted

# An adaptive run stops at this RMS change of the image per iteration. Higher stops sooner.
STEP_TOLERANCE_SINGLE_BAND: Fitted[float] = 0.012
"""For one band, in units of ``sqrt(noise * gradient_scale)``."""
STEP_TOLERANCE_MULTIBAND: Fitted[float] = 0.007
"""For several independent bands, in the same unit."""
STEP_TOLERANCE_MAX_NOISE: Fitted[float] = 0.25
"""Cap on the noise in that unit, in gradient scales. Higher stops noisy runs sooner."""


@dataclass(frozen=True, eq=False)
class Smooth(Prior):
    """Gradient and Hessian penalties, weaker where it is bright. For fluorescence and nebulae."""

    name = "smooth"
    title = "Smooth (second order)"
    solves_volumes = True
    evens_bands = True

    def guess_weight(self, context: PriorContext) -> float:
        return context.cost_scale * context.noise**2 / _scale(context)

    def terms(self, context: PriorContext, weight: float, emission: float = 1.0) -> list[Term]:
        """With less `emission`, the variances follow the edges more and the brightness less."""
        scales = np.full(len(context.image), _scale(context))
        model = LocalModel.of(context, context.image, scales, emission)
        return [*local_gaussian_terms(context, weight, model)]

    def settled_motion(self, context: PriorContext) -> float:
        # Unmixing the bands converges far more slowly than deblurring one.
        tolerance = (
            STEP_TOLERANCE_MULTIBAND if len(context.image) > 1 else STEP_TOLERANCE_SINGLE_BAND
        )
        noise = min(context.noise, STEP_TOLERANCE_MAX_NOISE * _scale(context))
        return tolerance * (_scale(context) * noise) ** 0.5

    def footprint(self, bands: int) -> tuple[float, float]:
        return 9.0, 2.0


def _scale(context: PriorContext) -> float:
    return context.gradient_scale or context.statistics().gradient_rms / 2
