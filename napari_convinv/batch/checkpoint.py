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
from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real, as_stack
from napari_convinv.solver.naming import with_axes
from napari_convinv.solver.reconstruction import Reconstruction
from napari_convinv.solver.results import State
from napari_convinv.solver.settings import Settings, make_settings

_VERSION = 1
_HEADER = "checkpoint."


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
    without the stop. A file from other measurements, PSFs or settings is refused and left alone.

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
    ) -> None:
        if not every_s >= 0:
            raise ConvinvError(f"Cannot save a checkpoint every {every_s} s: give 0 or more.")
        self.path, self._every_s = Path(path).expanduser(), every_s
        settings = with_axes(measurements, psf, make_settings(settings))
        stack = (as_real if settings.axes else as_stack)(measurements, "measurement stack")
        self._inputs = inputs = {
            "measurements": stack,
            "PSFs": as_real(psf, "PSF"),
            "settings": settings,
        }
        self._owners = {name: fingerprint(value) for name, value in inputs.items()}
        self.resumed = self.path.exists()
        self.run = Reconstruction(
            measurements, psf, settings, self._load() if self.resumed else None
        )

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
                unsaved = state.iteration > 0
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
        cure = "delete it to start again, or name another checkpoint."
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
                f"version {_VERSION}: update napari-convinv, or {cure}"
            )
        others = [
            name
            for name, value in self._inputs.items()
            if arrays.get(_HEADER + name) not in (self._owners[name], fingerprint_v1(value))
        ]
        if others:
            raise ConvinvError(f"{self.path} belongs to other {' and '.join(others)}: {cure}")
        return {name: array for name, array in arrays.items() if not name.startswith(_HEADER)}
