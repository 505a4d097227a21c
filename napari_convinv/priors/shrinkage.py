"""The step shared by the analysis priors: shrink a split towards zero."""

import numpy as np

from napari_convinv.compiled import kernel
from napari_convinv.model.terms import Term
from napari_convinv.priors.base import Scene

_BATCH = 512


class Shrunk(Term):
    """``weight sum |Ax|``. The first penalty makes the threshold a share of the contrast."""

    def __init__(self, scene: Scene, weight: float, share: float, split: np.ndarray) -> None:
        self.weight = weight
        # A weight near zero must not take the penalty with it: the other splits' follow this one.
        least = max(0.05 * scene.noise**2 / scene.roughness, 1e-8)
        self.penalty = max(weight, least) / (share * scene.contrast)
        self.split, self.dual = split, np.zeros_like(split)

    def numbers(self, relaxation: float) -> np.ndarray:
        """The last argument of `shrink`."""
        return np.array([self.weight, self.penalty, relaxation], self.split.dtype)


@kernel
def shrink(
    start: int,
    stop: int,
    values: np.ndarray,
    split: np.ndarray,
    dual: np.ndarray,
    numbers: np.ndarray,
) -> np.ndarray:
    """One step on columns of ``(members, groups)`` arrays, each shrunk by its Euclidean norm.

    `values` holds Ax, and is replaced by ``penalty (z - u - Ax)``. Returns the five `Sums`.
    """
    weight, penalty, relaxation = numbers
    real = values.dtype.type
    zero, threshold = real(0), weight / penalty
    squares, shares = np.empty(_BATCH, values.dtype), np.empty(_BATCH, values.dtype)
    sums = np.zeros(5)
    for first in range(start, stop, _BATCH):
        last = min(first + _BATCH, stop)
        for j in range(last - first):
            squares[j] = shares[j] = zero
        for member in range(len(values)):
            a, z, u = (
                values[member, first:last],
                split[member, first:last],
                dual[member, first:last],
            )
            for j in range(last - first):
                u[j] += z[j] + relaxation * (a[j] - z[j])
                squares[j] += a[j] * a[j]
                shares[j] += u[j] * u[j]
        cost = gap = size = motion = force = zero
        for j in range(last - first):
            cost += np.sqrt(squares[j])
            size += squares[j]
            shares[j] = threshold / max(np.sqrt(shares[j]), threshold, real(1e-30))
        for member in range(len(values)):
            a, z, u = (
                values[member, first:last],
                split[member, first:last],
                dual[member, first:last],
            )
            for j in range(last - first):
                excess = u[j] * shares[j]
                after, value = u[j] - excess, a[j]
                gap += (value - after) * (value - after)
                motion += (after - z[j]) * (after - z[j])
                force += excess * excess
                a[j], z[j], u[j] = penalty * (after - excess - value), after, excess
        for index, part in enumerate((weight * cost, gap, size, motion, force)):
            sums[index] += part
    return sums
