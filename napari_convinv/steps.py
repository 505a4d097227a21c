"""Long work as a generator, so that a caller can show its progress or drop it."""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

Steps = Generator[float, None, T]
"""Yields the fraction done, and returns its result."""


def finish(steps: Steps[T]) -> T:
    """Run `steps` to the end and return the result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value
