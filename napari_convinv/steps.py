"""Long work as a generator, so that a caller can show its progress or drop it."""

from collections.abc import Callable, Generator
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")
U = TypeVar("U")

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


def relayed(steps: Generator[S, None, T], convert: Callable[[S], U]) -> Generator[U, None, T]:
    """`steps`, with each value that it yields converted."""
    try:
        while True:
            yield convert(next(steps))
    except StopIteration as end:
        return end.value
