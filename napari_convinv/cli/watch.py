"""A run in the terminal: a progress bar, and a Ctrl-C that keeps the latest image."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from napari_convinv.cli import warn
from napari_convinv.solver.reconstruction import Reconstruction
from napari_convinv.solver.results import Result, State


def watch(run: Reconstruction, states: Iterator[State], quiet: bool) -> tuple[Result, bool]:
    """Take `run` through `states`. Return its result, and whether the user stopped it."""
    total = run.settings.max_iterations
    with _stop_request() as stop, tqdm(total=total, disable=quiet, leave=False) as bar:
        stage = ""
        for state in states:
            if state.stage != stage:
                stage = state.stage
                bar.unpause()
                bar.set_description(stage)
            bar.update(max(0, state.iteration - bar.n))
            if stop.is_set():
                break
    result = run.result()
    if result is None:
        raise KeyboardInterrupt
    for warning in result.warnings:
        warn(warning)
    return result, stop.is_set()


def describe_run(result: Result) -> str:
    return (
        f"{result.settings.prior.name}, weight {result.weight:.3g}: {result.stop_reason} after "
        f"{result.iterations} iterations in {result.seconds:.1f} s"
    )


@contextmanager
def _stop_request() -> Iterator[threading.Event]:
    """The first Ctrl-C sets the event, so that the iteration can finish; a second interrupts."""
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def request(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    previous = signal.signal(signal.SIGINT, request)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, previous)
