"""Hard constraints: non-negativity, a support and the band means; and which means H hides."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from napari_convinv.compiled import twin
from napari_convinv.kernels import splits
from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.operators import crop
from napari_convinv.model.terms import ResidualNorms, Term, split_step

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Feasible:
    """The feasible set. The frame is the first corner of the solver's grid."""

    frame: tuple[int, ...]
    nonnegative: bool
    inside: Array
    """Over the whole grid: where the scene may be lit."""
    means: Array | None
    background: Array | None = None
    """``(S, *grid)``: what a non-negative image stays above, if that is not zero."""

    @property
    def lowest(self) -> float:
        """The bound on the image less its background."""
        return 0.0 if self.nonnegative else -np.inf

    def above(self, image: Array) -> Array:
        """`image`, on the grid or the frame, less its background. It may be the same array."""
        return image if self.background is None else image - crop(self.background, image.shape[1:])

    @property
    def fixes_zero_frequency(self) -> bool:
        """Whether the band means are those of the whole grid, so that no split need hold them."""
        return self.means is not None and self.frame == self.inside.shape

    @property
    def needs_a_split(self) -> bool:
        loose_means = self.means is not None and not self.fixes_zero_frequency
        return self.nonnegative or loose_means or not self.inside.all()

    def project(self, image: Array) -> Array:
        """The Euclidean projection of `image`, as a new array. It may be given the frame alone."""
        out = self.above(image).copy()
        if self.means is not None:
            crop(out, self.frame).T[...] += self.shifts(image)
        np.maximum(out, self.lowest, out=out)
        np.multiply(out, crop(self.inside, out.shape[1:]), out=out)
        return out if self.background is None else out + crop(self.background, out.shape[1:])

    def shifts(self, image: Array) -> Array:
        """What to add to each band of the frame so that it has its mean after clipping."""
        assert self.means is not None
        inside, means = crop(self.inside, self.frame), self.means
        if self.background is not None:
            level = crop(self.background, self.frame).reshape(len(image), -1).mean(1)
            means = np.maximum(means - level, self.lowest)
        return _mean_shifts(crop(self.above(image), self.frame), inside, self.lowest, means)


class Constraints(Term):
    """The indicator function of the feasible set, through the split t = x."""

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

    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        split = self.as_split(relaxation)
        return ResidualNorms(*project_and_update_dual(image, rhs, split, self.feasible))


@twin(splits.project_and_update_dual)
def project_and_update_dual(image: Array, rhs: Array, split: Split, feasible: Feasible) -> Array:
    """`split_step`, where the prox is the projection."""
    values = image.copy()
    norms = split_step(values, split, feasible.project)
    rhs += values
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


def undetermined_means(sums: Array, threshold: float) -> Array:
    """The null space of H at zero frequency: the combinations of band means that no data fixes.

    `sums` are the PSFs' ``(K, S)`` sums, and singular values under `threshold` times the largest
    count as zero. Returns orthonormal columns.
    """
    return null_space(sums, rcond=threshold)


def levelling_offsets(minima: Array, undetermined: Array) -> Array:
    """What to add to each band, along `undetermined`, to bring the bands' `minima` together.

    When the prior ignores the means too, every such offset that keeps the image non-negative costs
    the same. ADMM stops at the boundary of that set, and its middle is the better estimate.
    """
    offsets = -undetermined @ (undetermined.T @ minima)
    negative = offsets < -minima
    return offsets * np.min(minima[negative] / -offsets[negative], initial=1)
