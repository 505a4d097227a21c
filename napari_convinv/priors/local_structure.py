"""The default prior of a volume: each voxel's gradient is Gaussian, as those around it are.

The covariance C is the structure tensor of the current image over 3 x 3 x 3 voxels. So a flat
place is held flat, and a fibre or a membrane is smoothed along itself and left free across.
"""

import numpy as np

from napari_convinv import tuning
from napari_convinv.compiled import twin
from napari_convinv.kernels import structure
from napari_convinv.kernels.differences import Scales
from napari_convinv.kernels.splits import Split
from napari_convinv.kernels.structure import Spread
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.terms import ResidualNorms, Term
from napari_convinv.priors.base import Scene
from napari_convinv.priors.components import gradient_adjoints, gradient_field
from napari_convinv.priors.filtering import filter_step

Array = np.ndarray


def structure_weight(scene: Scene) -> float:
    """Bayes' weight, scaled down: an estimate's slopes hold only the share that the data fixes.

    However clean the data, the prior must still settle the unseen planes and what they blur in.
    """
    roughness = scene.statistics().roughness
    share = tuning.LEAST_STRUCTURE + tuning.STRUCTURE_WEIGHT.at(scene.fixed_share())
    return max(share * scene.noise**2 / roughness, tuning.LEAST_VOLUME_WEIGHT * roughness)


class LocalStructure(Term):
    """``variance / 2 sum g^T C^-1 g`` through the split t = Gx, for a variance of weight times
    the scene's roughness.

    C follows the image, so under a soft penalty the image gets far but never comes to rest. After
    a while the penalty is therefore doubled a few times.
    """

    saved = (*Term.saved, "spread", "steps")
    adaptive = False

    def __init__(self, scene: Scene, weight: float) -> None:
        roughness, self._scales = scene.statistics().roughness, scene.fourier.scales
        self.spread = np.array(
            Spread(
                reach=tuning.STRUCTURE_REACH / roughness**2,
                roundness=tuning.STRUCTURE_ROUNDNESS,
                floor=(tuning.STRUCTURE_FLOOR * roughness) ** 2,
                grain=tuning.STRUCTURE_GRAIN,
                darkest=float(np.quantile(scene.seen[..., ::3, ::3], tuning.STRUCTURE_DARKEST)),
            )
        )
        self.weight, self.penalty = weight, max(weight * roughness * self.spread[0], 1e-8)
        self.split = gradient_field(scene.image, self._scales)
        self.dual, self.steps = np.zeros_like(self.split), 0

    def rescale(self, factor: float) -> None:
        super().rescale(factor)
        self.spread[0] *= factor

    def reweigh(self, factor: float) -> None:
        """Start softly again."""
        self.rescale(0.5 ** self._doublings(self.steps))
        self.steps = 0
        super().reweigh(factor)

    def curvature(self) -> Curvature:
        return Curvature(gradient=self.penalty)

    def update(self, image: Array, pull: Array, relaxation: float) -> ResidualNorms:
        self.steps += 1
        if self._doublings(self.steps) > self._doublings(self.steps - 1):
            self.rescale(2.0)
        split, spread = self.as_split(relaxation), Spread(*self.spread)
        return ResidualNorms(*structure_step(image, pull, split, self._scales, spread))

    @staticmethod
    def _doublings(steps: int) -> int:
        return sum(steps > step for step in tuning.STRUCTURE_STIFFENS_AFTER)


@twin(structure.structure_step)
def structure_step(
    image: Array, pull: Array, split: Split, scales: Scales, spread: Spread
) -> Array:
    """`filter_step`, which takes ``(I + reach C)^-1`` of its aim away; then add to the pull."""
    xp, field = image.__array_namespace__(), gradient_field(image, scales)
    slopes, one = xp.moveaxis(field, 2, -1)[..., None], xp.eye(3, dtype=image.dtype)
    tensors = slopes * slopes.mT
    for axis in (1, 2, 3):
        beside = xp.roll(tensors, 1, axis=axis) + xp.roll(tensors, -1, axis=axis)
        tensors = tensors / 2 + beside / 4
    even = spread.roundness * xp.linalg.trace(tensors) / 3 + spread.floor
    even += (spread.grain * xp.clip(image - spread.darkest, min=0.0)) ** 2
    covariances = (1 - spread.roundness) * tensors + even[..., None, None] * one
    shares = xp.linalg.inv(one + spread.reach * covariances)

    def kept(aim: Array) -> Array:
        return aim - xp.moveaxis((shares @ xp.moveaxis(aim, 2, -1)[..., None])[..., 0], -1, 2)

    norms, back = filter_step(field, split, kept), xp.empty_like(image)
    gradient_adjoints(field, back, scales)
    pull += back
    return norms
