"""What the solver asks of each term g(Ax) of the objective.

A term owns its split ``z = Ax`` and its scaled dual ``u``. After each image update it takes its
own step and adds ``penalty A^T (z - u - Ax)`` to the *pull* on the image.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from napari_convinv.model.transfer import Curvature


class Sums(NamedTuple):
    """A term's cost, and the sums of squares behind its residuals."""

    cost: float = 0.0
    gap: float = 0.0
    """Of Ax - z."""
    size: float = 0.0
    """Of Ax."""
    motion: float = 0.0
    """Of z - previous z."""
    force: float = 0.0
    """Of u."""

    @property
    def primal(self) -> float:
        """The primal residual, relative to the size of what is split."""
        return float(np.sqrt(self.gap / self.size)) if self.size else 0.0

    @property
    def dual(self) -> float:
        """The dual residual, relative to the dual variable."""
        return float(np.sqrt(self.motion / self.force)) if self.force else 0.0


class Term(ABC):
    """One term of the objective, with the state of its split."""

    saved: tuple[str, ...] = ("weight", "penalty", "split", "dual")
    """The attributes, numbers or arrays, that a checkpoint holds."""
    adaptive: ClassVar[bool] = True
    """Whether the solver may change `penalty` to balance the residuals."""
    may_soften: ClassVar[bool] = True
    """Whether that may lower the penalty as well as raise it."""

    penalty: float
    dual: np.ndarray
    weight = 0.0
    """The multiplier of this term; a constraint has none."""
    atoms: np.ndarray | None = None
    """The current dictionary, for a term that has one."""
    finished = False
    """Set by a term with a schedule of its own when more iterations would gain nothing."""

    @abstractmethod
    def curvature(self) -> Curvature:
        """``penalty A^T A``, or an upper bound on it."""

    @abstractmethod
    def update(self, image: np.ndarray, pull: np.ndarray, relaxation: float) -> Sums:
        """Take one step from `image`, which must be left unchanged, and add to `pull`."""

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


def total(parts: list[np.ndarray]) -> Sums:
    """Add up the five sums that each share of a kernel returns."""
    return Sums(*np.sum(parts, axis=0).tolist())
