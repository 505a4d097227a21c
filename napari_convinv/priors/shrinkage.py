"""The step shared by the analysis priors: the soft threshold of the paper's Algorithm 1."""

import numpy as np

from napari_convinv import tuning
from napari_convinv.compiled import twin
from napari_convinv.kernels import splits
from napari_convinv.kernels.splits import Split
from napari_convinv.model.terms import ResidualNorms, Term, split_step
from napari_convinv.priors.base import Scene

Array = np.ndarray


class Shrunk(Term):
    """``weight sum |Tx|``. The first penalty makes the threshold a share of the contrast."""

    def __init__(self, scene: Scene, weight: float, share: float, split: Array) -> None:
        self.weight = weight
        # A weight near zero must not take the penalty with it: the other splits' follow this one.
        least = max(tuning.LEAST_WEIGHT * scene.noise**2 / scene.roughness, 1e-8)
        self.penalty = max(weight, least) / (share * scene.contrast)
        self.split, self.dual = split, np.zeros_like(split)

    def shrink(self, values: Array, relaxation: float, slices: int, members: int) -> ResidualNorms:
        """`threshold_and_update_dual`, with Tx laid out as ``(slices, members, groups)``."""
        a, t, u = (x.reshape(slices, members, -1) for x in (values, self.split, self.dual))
        split = Split(t, u, self.penalty, relaxation)
        return ResidualNorms(*threshold_and_update_dual(a, split, self.weight))

    def numbers(self, relaxation: float) -> Array:
        """The last argument of the function `shrink`."""
        return np.array([self.weight, self.penalty, relaxation], self.split.dtype)


def shrink(
    start: int, stop: int, values: Array, split: Array, dual: Array, numbers: Array
) -> Array:
    """`Shrunk.shrink` on some columns of ``(members, groups)`` arrays, for users' own terms."""
    (weight, penalty, relaxation), totals = numbers, np.zeros(5)
    arrays = values, split, dual, np.empty(0, values.dtype)
    splits.threshold_columns(start, stop, arrays, (penalty, relaxation, weight), totals)
    return totals


def soft_threshold(values: Array, threshold: Array | float) -> Array:
    """The paper's ``soft``, with each vector along axis 1 shortened as a whole."""
    xp = values.__array_namespace__()
    lengths = xp.linalg.vector_norm(values, axis=1, keepdims=True)
    return values * (1 - threshold / xp.clip(xp.clip(lengths, min=threshold), min=1e-30))


@twin(splits.threshold_and_update_dual)
def threshold_and_update_dual(
    values: Array, split: Split, weight: float, local: Array | None = None
) -> Array:
    """`split_step` with ``t = soft(Tx + u, lambda / rho)``; `local` multiplies lambda."""
    xp = values.__array_namespace__()
    weights = weight if local is None else weight * local[:, None, :]
    cost = float(xp.sum(weights * xp.linalg.vector_norm(values, axis=1, keepdims=True)))
    return split_step(values, split, lambda x: soft_threshold(x, weights / split.penalty), cost)
