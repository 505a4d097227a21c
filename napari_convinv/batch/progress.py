"""What a batch tells its caller as it goes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from napari_convinv.solver.results import Result


@dataclass(frozen=True, eq=False)
class Progress:
    """One event. Every item gives exactly one whose status is not "running"."""

    stage: str
    """What is going on, as a phrase for the user."""
    done: int
    total: int
    """Counts items; or, while an image is solved in tiles, the steps of that `stage`."""
    name: str = ""
    """The item that the event is about, if any."""
    status: Literal["running", "done", "skipped", "failed"] = "running"
    message: str = ""
    """Why the item failed."""
    path: Path | None = None
    """The result's file, from `run_batch`."""
    result: Result | None = field(default=None, repr=False)
    """The result itself, from `sweep`."""
    warnings: tuple[str, ...] = ()
