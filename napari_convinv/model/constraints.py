"""What is known for certain: non-negativity, a support and the band means."""

from dataclasses import dataclass

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.model.terms import Sums, Term, total
from napari_convinv.model.transfer import Curvature

_NEWTON_STEPS = 30


@dataclass(frozen=True, eq=False)
class Feasible:
    """The set of allowed images. The frame is the top left corner of the solver's grid."""

    frame: tuple[int, int]
    nonnegative: bool
    support: np.ndarray | None
    """Over the whole grid."""
    means: np.ndarray | None

    @property
    def lowest(self) -> float:
        return 0.0 if self.nonnegative else -np.inf

    def project(self, image: np.ndarray) -> np.ndarray:
        """The frame of the allowed image nearest to `image`, as a new array."""
        rows, cols = self.frame
        out = image[:, :rows, :cols] + self.shifts(image)[:, None, None]
        if self.nonnegative:
            np.maximum(out, 0, out=out)
        if self.support is not None:
            out *= self.support[:rows, :cols]
        return out

    def shifts(self, image: np.ndarray) -> np.ndarray:
        """What to add to each band of the frame so that it has its mean after clipping."""
        shifts = np.zeros(len(image), image.dtype)
        if self.means is not None:
            inside = np.ones(image.shape[1:], bool) if self.support is None else self.support
            arguments = (image, inside, self.frame, self.lowest, self.means, shifts)
            in_parallel(_find_shifts, len(image), *arguments, size=image.size)
        return shifts


class Constraints(Term):
    """The split z = x, with z allowed."""

    # Where few pixels touch a constraint, balancing would drive its penalty to nothing.
    may_soften = False

    def __init__(self, feasible: Feasible, image: np.ndarray, penalty: float) -> None:
        self.feasible, self.penalty = feasible, penalty
        self.split, self.dual = image.copy(), np.zeros_like(image)
        support = feasible.support
        self._inside = (np.ones(image.shape[1:]) if support is None else support).astype(
            image.dtype
        )

    def curvature(self) -> Curvature:
        return Curvature(level=self.penalty)

    def reweigh(self, factor: float) -> None:
        """It has no weight, but its penalty stays in step with the prior's."""
        self.penalty *= factor

    def update(self, image: np.ndarray, pull: np.ndarray, relaxation: float) -> Sums:
        feasible, shifts = self.feasible, np.zeros(len(image), image.dtype)
        if feasible.means is not None:
            shifts = feasible.shifts(self.split + relaxation * (image - self.split) + self.dual)
        state = (image, self.split, self.dual, pull, self._inside, shifts, feasible.frame)
        numbers = np.array([feasible.lowest, relaxation, self.penalty], image.dtype)
        return total(in_parallel(_project, len(image), *state, numbers, size=image.size))


@kernel
def _find_shifts(
    start: int,
    stop: int,
    image: np.ndarray,
    inside: np.ndarray,
    frame: tuple[int, int],
    lowest: float,
    means: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Newton's method on the clipped sum, which is convex and piecewise linear in the shift."""
    rows, cols = frame
    for band in range(start, stop):
        shift, wanted = 0.0, means[band] * rows * cols
        for _ in range(_NEWTON_STEPS):
            reached, free = 0.0, 0
            for i in range(rows):
                for j in range(cols):
                    value = image[band, i, j] + shift
                    counts = inside[i, j] & (value > lowest)
                    reached += value if counts else 0.0
                    free += counts
            if abs(wanted - reached) <= 1e-7 * abs(wanted):
                break
            if free:
                shift += (wanted - reached) / free
            else:
                shift = means[band] - image[band].min()
        shifts[band] = shift


@kernel
def _project(
    start: int,
    stop: int,
    image: np.ndarray,
    split: np.ndarray,
    dual: np.ndarray,
    pull: np.ndarray,
    inside: np.ndarray,
    shifts: np.ndarray,
    frame: tuple[int, int],
    numbers: np.ndarray,
) -> np.ndarray:
    lowest, relaxation, penalty = numbers
    zero = penalty - penalty
    sums = np.zeros(5)
    for band in range(start, stop):
        for i in range(image.shape[1]):
            x, z, u, p = image[band, i], split[band, i], dual[band, i], pull[band, i]
            shift, open_ = shifts[band] if i < frame[0] else zero, inside[i]
            gap = size = motion = force = zero
            for j in range(len(x)):
                value, before = x[j], z[j]
                target = before + relaxation * (value - before) + u[j]
                after = max(target + (shift if j < frame[1] else zero), lowest) * open_[j]
                excess = target - after
                z[j], u[j] = after, excess
                p[j] += penalty * (after - excess - value)
                gap += (value - after) * (value - after)
                size += value * value
                motion += (after - before) * (after - before)
                force += excess * excess
            sums[1] += gap
            sums[2] += size
            sums[3] += motion
            sums[4] += force
    return sums
