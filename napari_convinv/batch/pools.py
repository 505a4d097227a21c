"""Where tasks run: on Dask's threaded scheduler here, or on a cluster."""

import queue
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol

from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.tasks import POLL_SECONDS, BatchInputs, Context
from napari_convinv.compiled import thread_count

Outcomes = Generator[dict[int, Any], None, None]
"""Yields, every `POLL_SECONDS` or sooner, the outcomes since the last time by task number."""


class Pool(Protocol):
    """Runs ``task(context, *arguments)`` for each of a list of arguments."""

    def map(self, task: Callable[..., Any], arguments: Sequence[tuple]) -> Outcomes: ...

    def stage(self, title: str) -> str:
        """`title`, or what the tasks are waiting for."""

    def close(self) -> None:
        """Stop the tasks that are left, and free what the pool holds."""


class LocalPool:
    """Threads of this process. The solver releases the GIL, so nothing need be started or sent."""

    def __init__(self, shared: BatchInputs, workers: int | None = None) -> None:
        self._stop, cores = threading.Event(), thread_count()
        self._context, self._workers = Context(shared, cores, self._stop.is_set), workers or cores

    def map(self, task: Callable[..., Any], arguments: Sequence[tuple]) -> Outcomes:
        from dask.threaded import get

        outcomes: queue.SimpleQueue[dict[int, Any]] = queue.SimpleQueue()
        waiting = iter(range(len(arguments)))

        def next_one() -> None:
            # Dask picks its own order among equal tasks; users expect that of the files.
            index = next(waiting)
            outcomes.put({index: self._context.attempt(task, *arguments[index])})

        graph = {("convinv", index): (next_one,) for index in range(len(arguments))}
        with ThreadPoolExecutor(self._workers) as threads, ThreadPoolExecutor(1) as driver:
            left = len(arguments)
            try:
                work = driver.submit(partial(get, graph, list(graph), pool=threads))
                while left:
                    try:
                        found = outcomes.get(timeout=POLL_SECONDS)
                    except queue.Empty:
                        found = {}
                        if work.done():
                            work.result()
                    left -= len(found)
                    yield found
            finally:
                if left:
                    self.close()

    def stage(self, title: str) -> str:
        return title

    def close(self) -> None:
        self._stop.set()


def open_pool(shared: BatchInputs, options: BatchOptions) -> Pool:
    """The pool that `options` ask for."""
    if options.scheduler and options.scheduler.strip():
        from napari_convinv.batch.cluster import ClusterPool

        return ClusterPool(shared, options.scheduler.strip())
    return LocalPool(shared, None if options.workers == "auto" else options.workers)
