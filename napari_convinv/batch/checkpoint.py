"""A single run that saves itself as it goes, and goes on from there after a stop."""

import os
import signal
import threading
import time
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.batch.fingerprint import fingerprint, fingerprint_v1
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real, as_stack, checksum
from napari_convinv.pipeline.inputs import resolve_settings
from napari_convinv.pipeline.plan import Chunking
from napari_convinv.pipeline.reconstruction import Reconstruction
from napari_convinv.pipeline.results import State
from napari_convinv.solver.settings import Settings, make_settings

_VERSION = 1
_HEADER = "checkpoint."
_ADVICE = "delete it to start again, or name another checkpoint."


@contextmanager
def _on_sigterm(handler: Callable[..., None]) -> Iterator[None]:
    main = threading.current_thread() is threading.main_thread()
    if main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is handler:
            with suppress(ValueError):  # Another thread may be the one to close a generator.
                signal.signal(signal.SIGTERM, signal.SIG_DFL)


class Checkpoint:
    """A `Reconstruction`, as `run`, that is saved to `path` every `every_s` seconds.

    If `path` exists the run resumes from it, and ends on the image that it would have reached
    without the stop, whatever its chunks. A file from other measurements, PSFs or settings is
    refused and left alone.

    Examples
    --------
    >>> quick = make_settings(prior="tv", weight=0.1, max_iterations=2)
    >>> checkpoint = Checkpoint("run.checkpoint", np.eye(16), np.ones((3, 3)) / 9, quick)
    >>> *_, last = checkpoint.states()
    >>> image = checkpoint.run.result().image
    >>> checkpoint.remove()
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        measurements: Any,
        psf: Any,
        settings: Settings | None = None,
        every_s: float = 60.0,
        *,
        chunking: Chunking | None = None,
    ) -> None:
        if not every_s >= 0:
            raise ConvinvError(f"Cannot save a checkpoint every {every_s} s: give 0 or more.")
        self.path, self._every_s = Path(path).expanduser(), every_s
        asked, self.resumed = make_settings(settings), self.path.exists()
        saved = self._load() if self.resumed else {}
        # A run goes on as it was begun, also by a release that took less from the files.
        settings, stated = (resolve_settings(measurements, psf, s) for s in (asked, asked.stated()))
        if saved and settings != stated and _matches(saved, "settings", stated):
            asked = settings = stated
        stack = measurements.data if isinstance(measurements, Cube) else measurements
        if not (settings.axes and hasattr(stack, "chunks")):
            stack = (as_real if settings.axes else as_stack)(stack, "measurement stack")
        inputs = {"measurements": stack, "PSFs": as_real(psf, "PSF"), "settings": settings}
        self._owners = {name: _digest(value) for name, value in inputs.items()}
        if others := [name for name, x in inputs.items() if saved and not _matches(saved, name, x)]:
            raise ConvinvError(f"{self.path} belongs to other {' and '.join(others)}: {_ADVICE}")
        snapshot = {name: x for name, x in saved.items() if not name.startswith(_HEADER)}
        self.run = Reconstruction(measurements, psf, asked, snapshot or None, chunking=chunking)

    def states(self) -> Generator[State, None, None]:
        """The run's states. It is also saved at its first iteration, its end, and when closed.

        SIGTERM saves it too before it ends the process, unless the program has its own handler.
        """
        # Only between two iterations is the run's state sure to be whole.
        due, unsaved, whole, terminated = 0.0, False, False, False

        def terminate(*_: object) -> None:
            nonlocal terminated
            terminated = True
            if whole:
                if unsaved:
                    self._save()
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                signal.raise_signal(signal.SIGTERM)

        with _on_sigterm(terminate):
            for state in self.run.states():
                unsaved |= state.iteration > 0
                if unsaved and time.monotonic() >= due:
                    self._save()
                    due, unsaved = time.monotonic() + self._every_s, False
                whole = True
                if terminated:
                    terminate()
                try:
                    yield state
                except GeneratorExit:
                    break
                finally:
                    whole = False
            if unsaved:
                self._save()
        if terminated:
            signal.raise_signal(signal.SIGTERM)

    def remove(self) -> None:
        """Delete the file, once the result is safe."""
        self.path.unlink(missing_ok=True)

    def _save(self) -> None:
        header = {"version": _VERSION, **self._owners}
        arrays: dict[str, Any] = {_HEADER + name: value for name, value in header.items()}
        arrays |= self.run.snapshot()
        with atomic_path(self.path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, **arrays)

    def _load(self) -> dict[str, np.ndarray]:
        try:
            with self.path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as saved:
                arrays = dict(saved)
            version = int(arrays[_HEADER + "version"])
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
            raise ConvinvError(
                f"{self.path} is damaged or is not a checkpoint: name another file, or move it."
            ) from None
        if version != _VERSION:
            raise ConvinvError(
                f"{self.path} is a checkpoint of version {version}, and this release reads "
                f"version {_VERSION}: update napari-convinv, or {_ADVICE}"
            )
        return arrays


def _digest(value: Any) -> str:
    """The `fingerprint`; a lazy array has that of its values, without being loaded whole."""
    return fingerprint(checksum(value) if hasattr(value, "chunks") else value)


def _matches(saved: dict[str, np.ndarray], name: str, value: Any) -> bool:
    own = saved.get(_HEADER + name)
    return bool(own == _digest(value) or own == fingerprint_v1(value))
