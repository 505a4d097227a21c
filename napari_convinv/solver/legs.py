"""Repeating a run that was stopped, continued, or given another smoothing on the way."""

from collections.abc import Iterator, Sequence

from napari_convinv.solver.reconstruction import Reconstruction
from napari_convinv.solver.results import State

Leg = tuple[float, int]
"""A smoothing, and the iteration after which the run left it."""


def follow(run: Reconstruction, legs: Sequence[Leg]) -> Iterator[State]:
    """The states of `run` as it takes each leg in turn."""
    for smoothing, last in legs:
        for state in run.states(smoothing):
            yield state
            if state.iteration >= last:
                break
