"""Long work on a napari worker thread, shown only as fast as the window can draw it."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Any

from napari.qt.threading import GeneratorWorker, thread_worker
from qtpy.QtCore import QObject, QTimer, Signal

from napari_convinv.widgets import runtime

_FRAME_SECONDS = 0.012
# Resting for this many times as long as a frame took to draw leaves the work most of the machine.
_REST = 3
_LONGEST_REST = 0.5
# Nor is a rest longer than this share of the time so far: short work would end unseen.
_REST_SHARE = 0.1
# Where a frame takes longer than this, as with no graphics card, it competes with the work for the
# cores. The work then stands aside for each frame, if it comes to a stop within as long again.
_SLOW_FRAME = 0.06

Work = Generator[Any, None, Any] | Callable[[], Any]


class _Task:
    """What the two threads share. It holds no Qt object, so it may outlive its widget."""

    def __init__(self, work: Work) -> None:
        self.steps: Generator[Any, None, Any] | None = _as_steps(work)
        self.latest: deque[Any] = deque(maxlen=1)
        self.returned: list[Any] = []
        self.errors: list[Exception] = []
        self.paused = self.cancelled = self.over = False
        self.go, self.aside = threading.Event(), False
        self.go.set()

    def cancel(self) -> None:
        self.cancelled = True
        self.go.set()

    def drive(self) -> Iterator[None]:
        assert self.steps is not None
        try:
            while not self.cancelled:
                if self.paused:
                    time.sleep(0.02)
                else:
                    self.latest.append(next(self.steps))
                    self.aside = not self.go.is_set()
                    self.go.wait(_LONGEST_REST)
                    self.aside = False
                yield
            self.steps.close()
        except StopIteration as stop:
            self.returned.append(stop.value)
        except Exception as error:
            # Nothing may escape: after a RuntimeError the worker would never say that it ended.
            self.errors.append(error)

    def finish(self) -> None:
        """Let go of the work: napari keeps every worker for as long as its window lives."""
        runtime.release(self)
        self.steps, self.over = None, True
        if self.cancelled:
            self.latest.clear()
            self.returned.clear()


def _as_steps(work: Work) -> Generator[Any, None, Any]:
    outcome = work() if callable(work) else work
    return (yield from outcome) if isinstance(outcome, Generator) else outcome


class BackgroundJob(QObject):
    """Runs one piece of work at a time. Every signal arrives on the window's thread.

    The work is a generator, or a function of no arguments that may return one. It can be paused
    or cancelled at each ``yield``; cancelling closes it on the worker's thread, so its
    ``finally`` blocks run there. It must not touch layers or widgets.
    """

    progressed = Signal(object)
    """The newest value yielded. Older ones are dropped while the window is busy."""
    succeeded = Signal(object)
    """The value returned, unless the work was cancelled."""
    failed = Signal(object)
    """The exception raised."""
    ended = Signal()
    """Always last, however the work ended."""
    running_changed = Signal(bool)

    def __init__(self, parent: QObject, announced: bool = True) -> None:
        """napari asks before it quits on `announced` work; other work must end soon by itself."""
        super().__init__(parent)
        self._announced = announced
        self._next: Work | None = None
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._collect)
        self._task: _Task | None = None
        self._drawn: float | None = None
        self._began = self._rest_until = self._draw_by = 0.0
        self._slow = False

    @property
    def running(self) -> bool:
        return self._task is not None

    @property
    def paused(self) -> bool:
        return self._task is not None and self._task.paused and not self._task.cancelled

    @property
    def cancelling(self) -> bool:
        return self._task is not None and self._task.cancelled

    def start(self, work: Work) -> bool:
        """Begin `work`, unless other work is running. Say whether it began."""
        if self.running:
            return False
        task = _Task(work)
        worker = thread_worker(task.drive)() if self._announced else GeneratorWorker(task.drive)
        worker.finished.connect(lambda: task.finish())
        self.destroyed.connect(task.cancel)
        self._task, self._drawn, self._rest_until = task, None, 0.0
        self._began = time.perf_counter()
        runtime.hold(task)
        worker.start()
        self._timer.start(0)
        self.running_changed.emit(True)
        return True

    def restart(self, work: Work) -> None:
        """Cancel what is running, and begin `work` once it has stopped."""
        self.cancel()
        if not self.start(work):
            self._next = work

    def pause(self, paused: bool = True) -> None:
        if self._task is not None:
            self._task.paused = paused

    def cancel(self) -> None:
        self._next = None
        if self._task is not None:
            self._task.cancel()

    def abandon(self) -> None:
        """Cancel, and be free at once. A step that is under way ends unseen in the background."""
        self.cancel()
        if self._task is not None:
            self._timer.stop()
            self._conclude(self._task)

    def _collect(self) -> None:
        task, now = self._task, time.perf_counter()
        assert task is not None
        over, drawn, self._drawn = task.over, self._drawn, None
        if drawn is not None:
            # The window paints after the slots return, and the timer was late by as much.
            longest = min(_LONGEST_REST, _REST_SHARE * (now - self._began))
            self._rest_until = now + min(longest, _REST * (now - drawn - _FRAME_SECONDS))
            self._slow = now - drawn > _SLOW_FRAME
            task.go.set()
        try:
            if task.latest and not task.cancelled and (over or self._may_draw(task, now)):
                self._drawn = now
                self.progressed.emit(task.latest.pop())
        finally:
            if over and self._task is task:
                self._conclude(task)
            elif self._task is task:
                self._timer.start(round(1000 * _FRAME_SECONDS))

    def _may_draw(self, task: _Task, now: float) -> bool:
        if now < self._rest_until:
            return False
        if self._slow and task.go.is_set():
            task.go.clear()
            self._draw_by = now + _SLOW_FRAME
        return task.go.is_set() or task.aside or now >= self._draw_by

    def _conclude(self, task: _Task) -> None:
        self._task = None
        self.destroyed.disconnect(task.cancel)
        task.latest.clear()
        self.running_changed.emit(False)
        if task.errors:
            self.failed.emit(task.errors.pop())
        elif task.returned and not task.cancelled:
            self.succeeded.emit(task.returned.pop())
        task.returned.clear()
        self.ended.emit()
        work, self._next = self._next, None
        if work is not None:
            self.start(work)
