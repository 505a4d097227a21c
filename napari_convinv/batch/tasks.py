"""What a task is given, wherever it runs, and how the tasks in a process share it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.compiled import limit_threads, serial_blas
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection
from napari_convinv.model.axes import values_of
from napari_convinv.options import Options, describe
from napari_convinv.solver.naming import with_axes
from napari_convinv.solver.reconstruction import Reconstruction
from napari_convinv.solver.resources import estimate
from napari_convinv.solver.results import Result
from napari_convinv.solver.settings import Settings

POLL_SECONDS = 0.1
# Reading, masking and the solver's set-up hold a few copies of the measurements in float64.
_BYTES_A_MEASURED_PIXEL = 32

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


class CancelledError(Exception):
    """Ends a task whose batch has been stopped."""


@dataclass(frozen=True, eq=False)
class Shared:
    """What all the tasks of a batch need. A worker is sent it once."""

    psf: Cube
    variants: dict[str, Settings]
    solver_bytes: float
    selection: Selection | None = None
    measurements: Cube | None = None
    """When they come from no file."""

    def __post_init__(self) -> None:
        variants = {label: _anchored(settings) for label, settings in self.variants.items()}
        object.__setattr__(self, "variants", variants)
        object.__setattr__(self, "selection", self.selection and _anchored(self.selection))
        if len({settings.axes for settings in variants.values()}) > 1:
            raise ConvinvError("The variants name different axes: give them all the same.")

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

    shared: Shared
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

    def solve(self, measurements: Any, psf: Any, settings: Settings) -> Result:
        """Reconstruct, once there is memory for it."""
        settings = with_axes(measurements, psf, settings)
        values = values_of(measurements, settings.axes)
        with self._admitted(needed_bytes(values.shape, psf, settings)):
            run = Reconstruction(in_memory(values), psf, settings)
            for _ in run.states():
                self.check()
            result = run.result()
            del run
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


def needed_bytes(shape: tuple[int, ...], psf: Any, settings: Settings) -> int:
    """The memory of a run on measurements of this shape, reading them included."""
    reading = _BYTES_A_MEASURED_PIXEL * int(np.prod(shape))
    return estimate(shape, psf, settings).memory_bytes + reading


def in_memory(data: Any) -> np.ndarray:
    """Load a lazy array on this thread: on a worker, Dask would hand it back to the cluster."""
    return data.compute(scheduler="synchronous") if hasattr(data, "dask") else np.asarray(data)
