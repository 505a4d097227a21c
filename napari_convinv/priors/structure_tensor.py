"""Structure-tensor regularisation, the default prior of a volume.

Each voxel's gradient is modelled as Gaussian, with a covariance C made from the structure tensor of
the current image over 3 x 3 x 3 voxels. As in anisotropic diffusion, flat regions are smoothed in
every direction, and fibres and membranes only along themselves.
"""

import numpy as np

from napari_convinv.kernels.structure import GradientCovariance
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.terms import ResidualNorms, Term
from napari_convinv.priors.base import PriorContext
from napari_convinv.priors.components import gradient_field
from napari_convinv.priors.local_gaussian import structure_step
from napari_convinv.tuning import Fitted, PowerLaw

STRUCTURE_WEIGHT: Fitted[PowerLaw] = PowerLaw(0.5, 0.9)
"""The weight over the MAP one, as a function of the mean Wiener gain. Higher is smoother; at half
this value the tensors fit the noise.
"""
STRUCTURE_WEIGHT_OFFSET: Fitted[float] = 0.03
"""Added to that ratio. Higher: noise grows into a false bead less often."""
STRUCTURE_ISOTROPY: Fitted[float] = 0.05
"""The fraction of the tensor that is made isotropic. Higher smooths less along fibres."""
STRUCTURE_FLOOR: Fitted[float] = 0.008
"""Floor on the gradient's standard deviation, over `gradient_rms`. Higher smooths less."""
STRUCTURE_RELATIVE_FLOOR: Fitted[float] = 0.06
"""A second floor, as a fraction of the intensity above the background. Higher smooths less."""
STRUCTURE_PENALTY: Fitted[float] = 40.0
"""The initial ADMM penalty, in units of ``weight / gradient_rms``. Higher makes faint detail
converge sooner and bright detail later.
"""
STRUCTURE_BACKGROUND_QUANTILE: Fitted[float] = 0.05
"""The quantile of the intensity taken as that background. Higher smooths faint regions more."""
MIN_VOLUME_WEIGHT: Fitted[float] = 3e-6
"""Floor on the weight, over `gradient_rms`. Higher is steadier but less sharp on clean data."""
PENALTY_DOUBLING_STEPS: Fitted[range] = range(30, 90, 8)
"""Iterations after which the penalty doubles. Later is sharper, slower, and less robust to a wrong
PSF.
"""

Array = np.ndarray


def structure_weight(context: PriorContext) -> float:
    """The MAP weight ``noise^2 / gradient_rms``, scaled down by a function of the Wiener gain.

    An estimate's gradients hold only the fraction of the variance that the data determines. The
    floor keeps unmeasured planes regularised however low the noise.
    """
    gradient_rms = context.statistics().gradient_rms
    ratio = STRUCTURE_WEIGHT_OFFSET + STRUCTURE_WEIGHT.at(context.wiener_gain())
    return max(ratio * context.noise**2 / gradient_rms, MIN_VOLUME_WEIGHT * gradient_rms)


class StructureTensorTerm(Term):
    """``weight gradient_rms / 2 sum g^T C^-1 g``, through the split t = g = Gx.

    C is estimated again at every iteration, so a low penalty makes fast progress but does not
    converge. The penalty is therefore doubled on a schedule (continuation). `spread` holds the
    fields of a `GradientCovariance`.
    """

    saved = (*Term.saved, "spread", "steps")
    adaptive = False

    def __init__(self, context: PriorContext, weight: float) -> None:
        gradient_rms, self._scales = context.statistics().gradient_rms, context.fourier.scales
        self.spread = np.array(
            GradientCovariance(
                penalty_ratio=STRUCTURE_PENALTY / gradient_rms**2,
                isotropy=STRUCTURE_ISOTROPY,
                floor=(STRUCTURE_FLOOR * gradient_rms) ** 2,
                relative_floor=STRUCTURE_RELATIVE_FLOOR,
                background=float(
                    np.quantile(context.cropped[..., ::3, ::3], STRUCTURE_BACKGROUND_QUANTILE)
                ),
            )
        )
        self.weight, self.penalty = weight, max(weight * gradient_rms * self.spread[0], 1e-8)
        self.split = gradient_field(context.image, self._scales)
        self.dual, self.steps = np.zeros_like(self.split), 0

    def rescale(self, factor: float) -> None:
        super().rescale(factor)
        self.spread[0] *= factor

    def reweigh(self, factor: float) -> None:
        """Multiply the weight, and restart the schedule of the penalty."""
        self.rescale(0.5 ** self._doublings(self.steps))
        self.steps = 0
        super().reweigh(factor)

    def curvature(self) -> Curvature:
        return Curvature(gradient=self.penalty)

    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        self.steps += 1
        if self._doublings(self.steps) > self._doublings(self.steps - 1):
            self.rescale(2.0)
        split, model = self.as_split(relaxation), GradientCovariance(*self.spread)
        return ResidualNorms(*structure_step(image, rhs, split, self._scales, model))

    @staticmethod
    def _doublings(steps: int) -> int:
        return sum(steps > step for step in PENALTY_DOUBLING_STEPS)
