"""How a constant that was fitted on training scenes is marked.

Each stands beside the estimator that reads it, with its meaning and the effect of raising it::

    SHOT_THRESHOLD: Fitted[float] = 8.0

``python benchmarks/refit.py NAME`` scores other values, so code must read it at run time, never at
import. Sample sizes, guards against rounding and the constants of a formula are not marked.
"""

from typing import Annotated, NamedTuple, TypeVar

T = TypeVar("T")
Fitted = Annotated[T, "fitted"]


class PowerLaw(NamedTuple):
    """``factor * x^power``."""

    factor: float
    power: float

    def at(self, x: float) -> float:
        return self.factor * x**self.power


Formula = PowerLaw
"""Its released name."""
