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


def acceptance(statistic: float, threshold: float) -> float:
    """A soft test: 0 up to 3/4 of `threshold`, rising linearly to 1 at 5/4 of it.

    An estimate that is multiplied by this varies continuously with the data.
    """
    return min(max(2 * statistic / threshold - 1.5, 0.0), 1.0)


Formula = PowerLaw
"""Its released name."""
