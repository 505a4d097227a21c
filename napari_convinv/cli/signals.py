"""Ctrl-C, and the signals by which a cluster or a closed terminal ends a job."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


class _Stop:
    """The request to stop. Like the signals, it belongs to the whole process."""

    def __init__(self) -> None:
        self._signal, self._deferring = 0, False

    @property
    def asked(self) -> bool:
        return bool(self._signal)

    @property
    def status(self) -> int:
        """The exit status of a command that was stopped, by the shells' convention."""
        return 128 + (self._signal or signal.SIGINT)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Let each of the signals raise `KeyboardInterrupt`, unless it is ignored, as by nohup."""
        self._signal, self._deferring = 0, False
        with ExitStack() as undo:
            if threading.current_thread() is threading.main_thread():
                for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                    if number == signal.SIGINT or signal.getsignal(number) == signal.SIG_DFL:
                        undo.callback(signal.signal, number, signal.signal(number, self._handle))
            yield

    def defer(self) -> None:
        """From now on a signal only sets `asked`, so that the work can be saved first."""
        self._deferring = True

    def _handle(self, number: int, _: object) -> None:
        again, self._signal = self.asked, number
        # A second Ctrl-C insists. A cluster may signal twice, which must not break the saving.
        if number == signal.SIGINT if again else not self._deferring:
            raise KeyboardInterrupt


stop = _Stop()
