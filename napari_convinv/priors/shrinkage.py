"""Soft thresholding, the proximal step of the l1 analysis priors (the paper's Algorithm 1)."""

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import splits
from napari_convinv.kernels.splits import Split
from napari_convinv.model.terms import ResidualNorms, Term, split_step
from napari_convinv.priors.base import PriorContext
from napari_convinv.tuning import Fitted

PENALTY_WEIGHT_FLOOR: Fitted[float] = 0.05
"""Floor on the weight from which the ADMM penalty is set, in units of ``noise^2 / gradient_rms``.
Higher raises the penalty of nearly unregularised runs.
"""

Array = np.ndarray


class Shrunk(Term):
    """``weight |Tx|_1``, or its group (l2,1) form, through the split t = Tx.

    The initial penalty puts the soft threshold, weight / penalty, at ``share * context.contrast``.
    """

    def __init__(self, context: PriorContext, weight: float, share: float, split: Array) -> None:
        self.weight = weight
        # Keep the penalty away from zero, since those of the other splits are set from it.
        floor = max(PENALTY_WEIGHT_FLOOR * context.noise**2 / context.gradient_rms, 1e-8)
        self.penalty = max(weight, floor) / (share * context.contrast)
        self.split, self.dual = split, np.zeros_like(split)

    def shrink(self, values: Array, relaxation: float, slices: int, members: int) -> ResidualNorms:
        """`threshold_and_update_dual`, with Tx viewed as ``(slices, members, groups)``.

        The `members` values of a group are thresholded jointly, by their Euclidean norm.
        """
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
    """Group soft thresholding along axis 1: ``v max(0, 1 - threshold / |v|)``."""
    xp = values.__array_namespace__()
    norms = xp.linalg.vector_norm(values, axis=1, keepdims=True)
    return values * (1 - threshold / xp.clip(xp.clip(norms, min=threshold), min=1e-30))


@twin(splits.threshold_and_update_dual)
def threshold_and_update_dual(
    values: Array, split: Split, weight: float, local: Array | None = None
) -> Array:
    """`split_step` with ``t = soft(Tx + u, lambda / rho)``, on ``(slices, group size, groups)``.

    `local`, ``(slices, groups)``, multiplies lambda, for users' own terms.
    """
    xp = values.__array_namespace__()
    weights = weight if local is None else weight * local[:, None, :]
    cost = float(xp.sum(weights * xp.linalg.vector_norm(values, axis=1, keepdims=True)))
    return split_step(values, split, lambda x: soft_threshold(x, weights / split.penalty), cost)
