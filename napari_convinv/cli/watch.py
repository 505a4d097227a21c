"""A run in the terminal: a progress bar, and a stop that keeps the latest image."""

from collections.abc import Iterator
from dataclasses import replace

from napari_convinv.cli import warn
from napari_convinv.cli.outputs import progress_bar
from napari_convinv.cli.signals import stop
from napari_convinv.pipeline.reconstruction import Reconstruction
from napari_convinv.pipeline.results import Result, State


def watch(run: Reconstruction, states: Iterator[State], quiet: bool) -> tuple[Result, bool]:
    """Take `run` through `states`. Return its result, and whether it was stopped."""
    stop.defer()
    with progress_bar(quiet, total=run.settings.max_iterations) as bar:
        stage = ""
        for state in states:
            if state.stage != stage:
                stage = state.stage
                bar.unpause()
                bar.set_description(stage)
            bar.total = state.items * run.settings.max_iterations
            bar.update(max(0, state.iteration - bar.n))
            if stop.asked:
                break
    result = run.result()
    if result is None:
        raise KeyboardInterrupt
    if result.calibration and result.calibration.changes_anything:
        print(replace(result.calibration, doubt=""))
    for diagnostic in result.diagnostics:
        (print if diagnostic.severity == "info" else warn)(diagnostic.message)
    if result.verdict.trusted:
        print(result.verdict)
    return result, stop.asked


def describe_run(result: Result) -> str:
    background = f", background {result.background:.4g}" if result.background else ""
    return (
        f"{result.settings.prior.name}, regularisation weight {result.weight:.3g}{background}: "
        f"{result.stop_reason} after {result.iterations} iterations in {result.seconds:.1f} s"
    )
