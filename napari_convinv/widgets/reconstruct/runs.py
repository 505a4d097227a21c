"""Finished runs, and how many of their images are kept. No Qt here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID
from weakref import WeakKeyDictionary

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.error_bars.result import Uncertainty
from napari_convinv.errors import ConvinvError
from napari_convinv.pipeline.reconstruction import Schedule
from napari_convinv.pipeline.results import Result
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.reconstruct.given import Given

MOST_RUNS = 200
KEPT_BYTES = 1e9

Claims = dict[str, tuple[UUID, str]]
"""For each name that runs draw under, the identity of its layer and the name that napari gave."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """The heavy part of a run. `schedule` is empty unless it was stopped or steered."""

    given: Given
    result: Result
    cube: Cube
    residual: np.ndarray | None = None
    schedule: Schedule = ()
    psnr: float | None = None
    baseline: str = ""
    """The name of another method that made it, to which the prior and the weight mean nothing."""
    initial_iterations: int = 0
    """Those of the initial estimate and the choice of weight, which `result` does not count."""
    uncertainty: Uncertainty | None = None

    def own_result(self) -> Result:
        """The result, for something that describes it by its settings."""
        if self.baseline:
            raise ConvinvError(f"{self.baseline} is there to compare with: select another run.")
        return self.result

    @property
    def finding(self) -> str:
        """The verdict in a word or two."""
        if self.baseline or self.result.stop_reason == "stopped":
            return "not checked" if self.baseline else "cancelled"
        return "good fit" if self.result.verdict.trusted else "doubtful"

    @property
    def summary(self) -> str:
        result, score = self.result, "" if self.psnr is None else f", {self.psnr:.2f} dB"
        background = f", background {result.background:.4g}" * (
            bool(result.background) and "c" not in (self.given.axes or "")
        )
        initial = f"{self.initial_iterations} initial + " * bool(self.initial_iterations)
        return f"{initial}{result.iterations} iterations, {result.seconds:.1f} s{score}{background}"

    @property
    def nbytes(self) -> int:
        images = self.result.image, self.residual, getattr(self.uncertainty, "sigma", None)
        return sum(each.nbytes for each in images if each is not None)


@dataclass(eq=False)
class Run:
    """An entry of the list. It keeps its settings after `outcome` has been let go."""

    name: str
    settings: Settings
    outcome: Outcome | None
    sources: Sequence[Any] = field(repr=False)
    """The layers of its measurements."""
    caption: str = ""
    data: object = None
    """What identifies the layers of its measurements and PSFs."""


@dataclass(eq=False)
class RunLog:
    """A dock's runs, newest first. They outlive the dock, and go to the next in the same viewer."""

    runs: list[Run] = field(default_factory=list)
    shown: Run | None = None
    claims: Claims = field(default_factory=dict)
    count: int = 0

    @classmethod
    def take(cls, viewer: Any) -> "RunLog":
        """That of the dock which was last closed in `viewer`, or else an empty one."""
        return _kept.pop(getattr(viewer, "__wrapped__", viewer), None) or cls()

    def keep_for(self, viewer: Any) -> None:
        _kept[getattr(viewer, "__wrapped__", viewer)] = self

    def add(self, run: Run) -> None:
        assert run.outcome is not None
        self.count += 1
        run.caption = f"{self.count}. {run.name}\n{run.outcome.finding}; {run.outcome.summary}"
        self.runs[:] = [run, *self.runs][:MOST_RUNS]
        trim(self.runs)


_kept: WeakKeyDictionary[Any, RunLog] = WeakKeyDictionary()


def trim(runs: Sequence[Run]) -> None:
    """Let go of images beyond `KEPT_BYTES`, and of all cancelled ones but the newest.

    `runs` has the newest first, and that one is always kept.
    """
    total, cancelled = 0, 0
    for run in runs:
        if run.outcome is not None:
            stopped = run.outcome.result.stop_reason == "stopped"
            total, cancelled = total + run.outcome.nbytes, cancelled + stopped
            if run is not runs[0] and (total > KEPT_BYTES or (stopped and cancelled > 1)):
                total -= run.outcome.nbytes
                run.outcome, run.sources = None, ()
