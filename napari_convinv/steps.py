"""Long work as a generator, so that a caller can show its progress or drop it."""

import time
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")
U = TypeVar("U")

Steps = Generator[float, None, T]
"""Yields the fraction done, and returns its result."""


def finish(steps: Generator[S, None, T], report: Callable[[S], object] = lambda _: None) -> T:
    """Run `steps` to the end, giving each value that it yields to `report`; return its result."""
    while True:
        try:
            value = next(steps)
        except StopIteration as end:
            return end.value
        report(value)


def map_yields(steps: Generator[S, None, T], convert: Callable[[S], U]) -> Generator[U, None, T]:
    """`steps`, with each value that it yields converted."""
    try:
        while True:
            yield convert(next(steps))
    except StopIteration as end:
        return end.value


class Stopwatch:
    """Adds up the time spent within generators, and not that of whoever consumes them."""

    seconds = 0.0

    def timed(self, steps: Iterator[S]) -> Generator[S, None, None]:
        while True:
            began = time.perf_counter()
            try:
                value = next(steps)
            except StopIteration:
                return
            finally:
                self.seconds += time.perf_counter() - began
            yield value
