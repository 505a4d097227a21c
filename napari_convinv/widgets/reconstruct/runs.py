"""Finished runs, and how many of their images are kept. No Qt here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.pipeline.reconstruction import Schedule
from napari_convinv.pipeline.results import Result
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.reconstruct.given import Given

MOST_RUNS = 200
KEPT_BYTES = 1e9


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
        background = f", background {result.background:.4g}" if result.background else ""
        return f"{result.iterations} iterations, {result.seconds:.1f} s{score}{background}"

    @property
    def nbytes(self) -> int:
        return self.result.image.nbytes + (0 if self.residual is None else self.residual.nbytes)


@dataclass(eq=False)
class Run:
    """An entry of the list. It keeps its settings after `outcome` has been let go."""

    name: str
    settings: Settings
    outcome: Outcome | None
    like: Any = field(repr=False)
    """The layer of its measurements."""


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
                run.outcome = run.like = None
