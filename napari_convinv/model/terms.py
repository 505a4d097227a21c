"""What the solver asks of each term g(Tx) of the objective, and the steps that all share.

A term owns its split ``t = Tx`` and its scaled dual ``u``. After each image step it takes its own
two steps, and adds ``penalty T^T (t - u - Tx)`` to `rhs`, the right-hand side of the next image
update. Line numbers are those of the paper's Algorithm 1.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Curvature
from napari_convinv.tuning import Fitted

BALANCE_RATIO: Fitted[float] = 10.0
"""The paper's mu: the ratio of the residuals beyond which a penalty changes."""
BALANCE_FACTOR: Fitted[float] = 2.0
"""The paper's tau: the factor by which it then changes."""

Array = np.ndarray
Prox = Callable[[Array], Array]


class ResidualNorms(NamedTuple):
    """A term's cost, and the squared norms of its two residuals and of their scales."""

    cost: float = 0.0
    primal: float = 0.0
    """Of Tx - t."""
    primal_scale: float = 0.0
    """Of Tx."""
    dual: float = 0.0
    """Of t - previous t."""
    dual_scale: float = 0.0
    """Of u."""

    @property
    def relative_primal(self) -> float:
        return math.sqrt(self.primal / self.primal_scale) if self.primal_scale else 0.0

    @property
    def relative_dual(self) -> float:
        return math.sqrt(self.dual / self.dual_scale) if self.dual_scale else 0.0


class Sums(NamedTuple):
    """`ResidualNorms` under its first names, which users' own terms may still return."""

    cost: float = 0.0
    gap: float = 0.0
    size: float = 0.0
    motion: float = 0.0
    force: float = 0.0

    @property
    def primal(self) -> float:
        return ResidualNorms(*self).relative_primal

    @property
    def dual(self) -> float:
        return ResidualNorms(*self).relative_dual


def total(parts: list[Array]) -> ResidualNorms:
    """Add up the five numbers that each thread of a kernel returns, for users' own terms."""
    return ResidualNorms(*np.sum(parts, axis=0).tolist())


def prior_step(prox: Prox, transformed: Array, dual: Array) -> Array:
    """Line 5: ``t = argmin g(t) + rho / 2 |Tx - t + u|^2``, which is the `prox` of ``Tx + u``."""
    return prox(transformed + dual)


def dual_step(dual: Array, transformed: Array, auxiliary: Array) -> Array:
    """Line 6: ``u = u + Tx - t``."""
    return dual + transformed - auxiliary


def split_step(values: Array, split: Split, prox: Prox, cost: float = 0.0) -> Array:
    """Lines 5 and 6 in place, with Tx over-relaxed to ``t + relaxation (Tx - t)``.

    `values` holds Tx, and is replaced by ``rho (t - u - Tx)``. Returns the `ResidualNorms`' fields.
    """
    xp, before = values.__array_namespace__(), split.auxiliary
    relaxed = before + split.relaxation * (values - before)
    after = prior_step(prox, relaxed, split.dual)
    split.dual[...] = dual_step(split.dual, relaxed, after)
    squares = [float(xp.sum(x * x)) for x in (values - after, values, after - before, split.dual)]
    split.auxiliary[...] = after
    values[...] = split.penalty * (after - split.dual - values)
    return np.array([cost, *squares])


def balancing_factor(norms: ResidualNorms) -> float:
    """Residual balancing, the paper's "ADMM parameter update", on relative residuals."""
    if norms.relative_primal > BALANCE_RATIO * norms.relative_dual:
        return BALANCE_FACTOR
    if norms.relative_dual > BALANCE_RATIO * norms.relative_primal:
        return 1 / BALANCE_FACTOR
    return 1.0


class Term(ABC):
    """One term of the objective, with the state of its split."""

    saved: tuple[str, ...] = ("weight", "penalty", "split", "dual")
    """The attributes, numbers or arrays, that a checkpoint holds."""
    adaptive: ClassVar[bool] = True
    """Whether the solver may change `penalty` to balance the residuals."""
    may_soften: ClassVar[bool] = True
    """Whether that may lower the penalty as well as raise it."""

    penalty: float
    split: Array
    dual: Array
    weight = 0.0
    """The multiplier of this term; a constraint has none."""
    atoms: Array | None = None
    """The current dictionary, for a term that has one."""
    finished = False
    """Set by a term with a schedule of its own when more iterations would gain nothing."""
    constraint_ratio: float | None = None
    """For a leading term that needs its own, the constraints' penalty over this term's."""

    @abstractmethod
    def curvature(self) -> Curvature:
        """``penalty T^T T``, or an upper bound on it."""

    @abstractmethod
    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        """Take one step from `image`, which must be left unchanged, and add to `rhs`."""

    def as_split(self, relaxation: float) -> Split:
        """What a step works on."""
        return Split(self.split, self.dual, self.penalty, relaxation)

    def rescale(self, factor: float) -> None:
        """Multiply the penalty, keeping the unscaled dual variable."""
        self.penalty *= factor
        self.dual /= factor

    def reweigh(self, factor: float) -> None:
        """Multiply the weight in mid-run. Thresholds, weight over penalty, stay as they are."""
        if self.weight:
            self.weight *= factor
            self.penalty *= factor
        self.finished = False

    def restored(self) -> None:  # noqa: B027
        """Rebuild whatever is derived from the `saved` attributes, after they were set."""


class Regulariser(NamedTuple):
    """The terms of a prior. The user's `penalty` and `atoms` are those of the leading one."""

    leading: Term
    others: list[Term]

    @classmethod
    def of(cls, terms: list[Term]) -> "Regulariser":
        leading, *others = terms
        return cls(leading, others)
