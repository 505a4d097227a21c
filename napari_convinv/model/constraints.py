"""What is known for certain: non-negativity, a support and the band means."""

from dataclasses import dataclass

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import splits
from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.detector import crop
from napari_convinv.model.terms import ResidualNorms, Term, split_step

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Feasible:
    """The set of allowed images. The frame is the first corner of the solver's grid."""

    frame: tuple[int, ...]
    nonnegative: bool
    inside: Array
    """Over the whole grid: where the scene may be lit."""
    means: Array | None

    @property
    def lowest(self) -> float:
        return 0.0 if self.nonnegative else -np.inf

    @property
    def fixes_zero_frequency(self) -> bool:
        """Whether the band means are those of the whole grid, so that no split need hold them."""
        return self.means is not None and self.frame == self.inside.shape

    @property
    def needs_a_split(self) -> bool:
        loose_means = self.means is not None and not self.fixes_zero_frequency
        return self.nonnegative or loose_means or not self.inside.all()

    def project(self, image: Array) -> Array:
        """The allowed image nearest to `image`, as a new array. It may be given the frame alone."""
        out = image.copy()
        if self.means is not None:
            crop(out, self.frame).T[...] += self.shifts(image)
        np.maximum(out, self.lowest, out=out)
        return np.multiply(out, crop(self.inside, out.shape[1:]), out=out)

    def shifts(self, image: Array) -> Array:
        """What to add to each band of the frame so that it has its mean after clipping."""
        assert self.means is not None
        inside = crop(self.inside, self.frame)
        return _mean_shifts(crop(image, self.frame), inside, self.lowest, self.means)


class Constraints(Term):
    """The split t = x, with t allowed."""

    # Where few pixels touch a constraint, balancing would drive its penalty to nothing.
    may_soften = False

    def __init__(self, feasible: Feasible, image: np.ndarray, penalty: float) -> None:
        self.feasible, self.penalty = feasible, penalty
        self.split, self.dual = image.copy(), np.zeros_like(image)

    def curvature(self) -> Curvature:
        return Curvature(level=self.penalty)

    def reweigh(self, factor: float) -> None:
        """It has no weight, but its penalty stays in step with the prior's."""
        self.penalty *= factor

    def update(self, image: Array, pull: Array, relaxation: float) -> ResidualNorms:
        split = self.as_split(relaxation)
        return ResidualNorms(*project_and_update_dual(image, pull, split, self.feasible))


@twin(splits.project_and_update_dual)
def project_and_update_dual(image: Array, pull: Array, split: Split, feasible: Feasible) -> Array:
    """`split_step`, where the prox is the projection."""
    values = image.copy()
    norms = split_step(values, split, feasible.project)
    pull += values
    return norms


@twin(splits.mean_shifts)
def _mean_shifts(images: Array, inside: Array, lowest: float, means: Array) -> Array:
    """Newton's method on the clipped sum, which is convex and piecewise linear in the shift."""
    values, wanted = images[:, inside].astype(float), means * inside.size
    shifts = wanted / values.shape[1] - values.min(1)
    for _ in range(splits.NEWTON_STEPS):
        lifted = np.maximum(values + shifts[:, None], lowest)
        shifts += (wanted - lifted.sum(1)) / np.maximum((lifted > lowest).sum(1), 1)
    return shifts.astype(images.dtype)
