"""Long work as a generator, so that a caller can show its progress or drop it."""

from collections.abc import Callable, Generator
from typing import TypeVar

T = TypeVar("T")

Steps = Generator[float, None, T]
"""Yields the fraction done, and returns its result."""


def finish(steps: Steps[T], report: Callable[[float], object] = lambda _: None) -> T:
    """Run `steps` to the end, giving each fraction to `report`, and return the result."""
    while True:
        try:
            fraction = next(steps)
        except StopIteration as end:
            return end.value
        report(fraction)
