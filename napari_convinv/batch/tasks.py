"""What a task is given and reports, wherever it runs, and how those in a process share it."""

import os
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

from napari_convinv.compiled import limit_threads, serial_blas
from napari_convinv.cube import Cube
from napari_convinv.diagnostics import Diagnostic, warnings_of
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection
from napari_convinv.model.axes import values_of
from napari_convinv.options import Options, describe
from napari_convinv.pipeline.inputs import resolve_inputs
from napari_convinv.pipeline.plan import Chunking, plan_chunks
from napari_convinv.pipeline.reconstruction import Reconstruction
from napari_convinv.pipeline.results import Result
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import finish

T = TypeVar("T")
POLL_SECONDS = 0.1

_turn = threading.Condition()
_held: list[int] = []


def _forget_other_threads() -> None:
    """A forked child has none of the tasks that its parent's threads were running."""
    global _turn
    _turn = threading.Condition()
    if _held:
        _held.clear()
        limit_threads(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


class SchedulerError(ConvinvError):
    """Ends a whole batch, where any other error ends only its item."""


class CancelledError(Exception):
    """Ends a task whose batch has been stopped."""


@dataclass(frozen=True, eq=False)
class BatchInputs:
    """What all the tasks of a batch need. A worker is sent it once."""

    psf: Cube
    variants: dict[str, Settings]
    solver_bytes: float
    selection: Selection | None = None
    measurements: Cube | None = None
    """When they come from no file."""
    is_array: bool = False
    """Whether those were given as a bare array, which records nothing."""

    def __post_init__(self) -> None:
        variants = {label: _anchored(settings) for label, settings in self.variants.items()}
        object.__setattr__(self, "variants", variants)
        object.__setattr__(self, "selection", self.selection and _anchored(self.selection))
        if len({settings.axes for settings in variants.values()}) > 1:
            raise ConvinvError("The variants name different axes: give them all the same.")

    def arguments(self, measured: Cube, variant: str) -> tuple[Any, Cube, Settings]:
        """Those of `reconstruct`, as a script would give them."""
        settings = self.variants[variant]
        return values_of(measured, settings.axes) if self.is_array else measured, self.psf, settings

    @property
    def axes(self) -> str | None:
        """Those of the settings, unless they are the usual ones."""
        axes = next(iter(self.variants.values())).axes
        return None if axes == "kyx" else axes


def absolute(path: str | os.PathLike[str]) -> Path:
    """A path that means the same to a worker in another directory."""
    return Path(os.path.abspath(os.path.expanduser(path)))


def _anchored(options: Any) -> Any:
    """`options` with every file that it or its prior names made `absolute`."""
    changes = {k: _anchored(v) for k, v in vars(options).items() if isinstance(v, Options)}
    cls: type = type(options)
    for spec in describe(cls):
        value = getattr(options, spec.name)
        may_be_file = "path" in spec.kinds and isinstance(value, str)
        if isinstance(value, Path) or (may_be_file and os.path.isfile(absolute(value))):
            changes[spec.name] = absolute(value)
    return replace(options, **changes)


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
    diagnostics: tuple[Diagnostic, ...] = ()
    """Those of the item's run, and of reading and writing its files."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the `diagnostics`, as in a `Result`."""
        return tuple(warnings_of(self.diagnostics))


@dataclass(frozen=True)
class Failure:
    """The outcome of a task that raised."""

    message: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        text = " ".join(str(error).split())
        if isinstance(error, MemoryError):
            return cls("Memory ran out: lower memory_gb, so that tiles are used or are smaller.")
        return cls(text if isinstance(error, ConvinvError) else f"{type(error).__name__}: {text}")


@dataclass(frozen=True, eq=False)
class Context:
    """A task's view of its batch and of its process."""

    shared: BatchInputs
    cores: int
    stopped: Callable[[], bool]

    def attempt(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """``task(self, *arguments)``, or a `Failure`: one bad item must not end the rest."""
        try:
            self.check()
            with serial_blas():
                return task(self, *arguments)
        except Exception as error:
            return Failure.of(error)

    def check(self) -> None:
        """End the task if the batch has been stopped."""
        if self.stopped():
            raise CancelledError

    def run(self, steps: Generator[Any, None, T], size: int) -> T:
        """Take `steps` to their end once there are `size` bytes for them, unless stopped."""
        with self._admitted(size):
            return finish(steps, lambda _: self.check())

    def solve(self, measurements: Any, psf: Any, settings: Settings) -> Result:
        """Reconstruct whole, once there is memory for it."""

        def steps() -> Generator[Any, None, Result | None]:
            run = Reconstruction(measurements, psf, settings)
            yield from run.states()
            return run.result()

        inputs = resolve_inputs(measurements, psf, settings)
        plan = plan_chunks(inputs.axes, inputs.blurs[0], inputs.settings, Chunking())
        size = plan.cost(inputs.blurs[0], inputs.settings).memory_bytes + plan.reading_bytes
        result = self.run(steps(), size)
        assert result is not None
        return result

    @contextmanager
    def _admitted(self, size: int) -> Iterator[None]:
        """Wait for `size` bytes of the allowance. The runs that are in share the cores equally."""
        with _turn:
            while _held and sum(_held) + size > self.shared.solver_bytes:
                self.check()
                _turn.wait(POLL_SECONDS)
            _held.append(size)
            self._share_cores()
        try:
            yield
        finally:
            with _turn:
                _held.remove(size)
                self._share_cores()
                _turn.notify_all()

    def _share_cores(self) -> None:
        limit_threads(max(1, self.cores // len(_held)) if _held else None)
