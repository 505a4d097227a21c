"""Tasks on the workers of a running Dask scheduler."""

import queue
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker

from napari_convinv.batch.tasks import POLL_SECONDS, BatchInputs, Context, Failure, SchedulerError
from napari_convinv.errors import ConvinvError

_CONNECT_SECONDS = 10
_ROLL_CALL_SECONDS = 2
_PREFIX = "convinv-"


class _Resident(WorkerPlugin):
    """Keeps `BatchInputs` on each worker. The scheduler also gives it to those that join later."""

    def __init__(self, shared: BatchInputs) -> None:
        self.shared = shared


class ClusterPool:
    """A connection to a scheduler whose workers have this package and see the same files."""

    def __init__(self, shared: BatchInputs, address: str) -> None:
        self._address, self._deserted, self._next_roll_call = address, False, 0.0
        try:
            self._client = Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False, direct_to_workers=False
            )
        except (OSError, ValueError) as error:
            raise ConvinvError(
                f"No Dask scheduler answers at {address} ({Failure.of(error).message}): start one "
                "with 'dask scheduler' and give its address, or leave the scheduler unset."
            ) from None
        self._name = _PREFIX + str(self._client.id)
        try:
            self._remove_orphans()
            self._client.register_plugin(_Resident(shared), name=self._name)
        except Exception as error:
            self.close()
            raise ConvinvError(
                f"The cluster at {address} cannot take this batch ({Failure.of(error).message}): "
                "install the same napari-convinv on its scheduler and on every worker."
            ) from None

    def map(
        self, task: Callable[..., Any], arguments: Sequence[tuple]
    ) -> Generator[dict[int, Any], None, None]:
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        numbers, label = {}, f"{task.__name__.strip('_')}-{uuid.uuid4().hex}"
        for index, each in enumerate(arguments):
            call = _Call(self._name, task, each)
            future = self._client.submit(call, key=(label, index), priority=-index)
            future.add_done_callback(ended.put)
            numbers[future] = index
        while numbers:
            try:
                future = ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                if self._client.status != "running":
                    raise self._lost() from None
                self._call_roll()
                yield {}
                continue
            if future.status not in ("finished", "error", "cancelled"):
                # Its worker died holding the outcome, so the task is being run again.
                future.add_done_callback(ended.put)
                continue
            outcome = self._outcome(future)
            yield {numbers.pop(future): outcome}

    def stage(self, title: str) -> str:
        return "Waiting for a worker" if self._deserted else title

    def close(self) -> None:
        with suppress(Exception):
            if self._client.status == "running":
                self._client.unregister_worker_plugin(self._name)
        self._client.close()

    def _call_roll(self) -> None:
        """Say when there is no worker, and wait on: one may be in a cluster's queue."""
        if time.monotonic() < self._next_roll_call:
            return
        self._next_roll_call = time.monotonic() + _ROLL_CALL_SECONDS
        try:
            deserted = not self._client.nthreads()
        except OSError:
            raise self._lost() from None
        if deserted and not self._deserted:
            warnings.warn(
                f"The scheduler at {self._address} has no workers, so the batch is waiting: start "
                "one with 'dask worker', or stop and leave the scheduler unset.",
                stacklevel=1,
            )
        self._deserted = deserted

    def _outcome(self, future: Future) -> Any:
        if future.cancelled():
            raise self._lost()
        try:
            return future.result()
        except KilledWorker:
            return Failure("Every worker that took it died: set memory_gb to what a worker has.")
        except Exception as error:
            return Failure.of(error)

    def _lost(self) -> SchedulerError:
        return SchedulerError(
            f"The scheduler at {self._address} went away: start it and run the batch again, "
            "which keeps what is done."
        )

    def _remove_orphans(self) -> None:
        """Free what batches that were killed have left on the workers."""
        for name in self._client.run_on_scheduler(_orphans):
            with suppress(ValueError):
                self._client.unregister_worker_plugin(name)


def _orphans(dask_scheduler: Any) -> list[str]:
    ours = [name for name in dask_scheduler.worker_plugins if name.startswith(_PREFIX)]
    return [name for name in ours if name.removeprefix(_PREFIX) not in dask_scheduler.clients]


class _Call:
    """One task. Being an object keeps Dask from reading its arguments as a graph."""

    def __init__(self, name: str, task: Callable[..., Any], arguments: tuple) -> None:
        self.name, self.task, self.arguments = name, task, arguments

    def __call__(self) -> Any:
        worker = get_worker()
        resident = worker.plugins[self.name]
        assert isinstance(resident, _Resident)
        # Dask cannot interrupt a task, so a task ends itself once its batch's plugin is gone.
        context = Context(
            resident.shared, worker.state.nthreads, lambda: self.name not in worker.plugins
        )
        return context.attempt(self.task, *self.arguments)
