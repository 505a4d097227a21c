"""The kinds of work that the widget runs, and how each is shown as it goes."""

import math
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, Protocol

from napari_convinv.analysis.wording import plain
from napari_convinv.diagnostics import FIT_CODES, beside_verdict
from napari_convinv.error_bars.result import Uncertainty
from napari_convinv.pipeline.results import State
from napari_convinv.pipeline.uncertainty import uncertainty_steps
from napari_convinv.widgets.reconstruct.batch_view import LINES_SHOWN, Tally
from napari_convinv.widgets.reconstruct.compare import BASELINE, Comparison
from napari_convinv.widgets.reconstruct.output import Output
from napari_convinv.widgets.reconstruct.picture import Picture
from napari_convinv.widgets.reconstruct.runs import Outcome, Run
from napari_convinv.widgets.reconstruct.session import Session
from napari_convinv.widgets.reconstruct.view import ReconstructView

_PLOT_SECONDS = 0.25


class Activity(Protocol):
    def steps(self) -> Generator[Any, None, None]:
        """The work, for the worker's thread."""

    def show(self, item: Any) -> None:
        """Draw the newest thing that the work yielded."""

    def conclude(self) -> str:
        """Draw the outcome, however the work ended, and sum it up."""


class Solving:
    """One run or preview, drawn live."""

    def __init__(
        self,
        widget: ReconstructView,
        session: Session,
        output: Output,
        cancel: Callable[[], None],
    ) -> None:
        self._widget, self._session, self._output = widget, session, output
        self._cancel = cancel
        self._drawn: Picture | None = None
        self._plotted = -math.inf

    def steps(self) -> Generator[State, None, None]:
        return self._session.steps()

    def show(self, state: State) -> None:
        widget, session = self._widget, self._session
        if self._output.deleted:
            self._cancel()
            return
        picture = session.picture
        if picture is not None and picture is not self._drawn:
            self._drawn = picture
            self._output.draw(session.given.labelled(picture.image), picture)
            widget.atoms.show_mosaic(picture.mosaic)
        session.wants_picture.set()
        if session.run is not None:
            widget.warnings.show_diagnostics(session.run.diagnostics)
        most = len(session.initial_curve) + session.last if state.iteration else 0
        widget.show_stage(state.stage, session.step, most)
        if session.step and time.perf_counter() - self._plotted > _PLOT_SECONDS:
            self._plotted = time.perf_counter()
            widget.plot.show_run(session)
        if state.iteration:
            widget.smoothing.show_weight(state.weight / session.schedule[-1][0])

    def conclude(self) -> str:
        widget, session = self._widget, self._session
        outcome, picture = session.outcome(), session.picture
        if outcome is None or picture is None:
            return "Stopped before the first picture."
        result, deleted = outcome.result, self._output.deleted
        if session.region is None:
            self._output.draw_outcome(outcome, picture)
        else:
            self._output.draw(session.given.labelled(picture.image), picture)
        widget.atoms.show_mosaic(picture.mosaic)
        widget.warnings.show_diagnostics(beside_verdict(result.diagnostics))
        widget.plot.show_run(session)
        widget.smoothing.show_weight(result.weight / result.settings.smoothing)
        if session.region is not None:
            return f"Preview: {outcome.summary}. Press Run for a result to save."
        if result.iterations:
            run = widget.results.record(outcome, self._output.sources)
            if not deleted:
                widget.results.show(run)
        return f"{result.stop_reason.capitalize()}: {outcome.summary}."


class Comparing:
    """Several runs, into one stack with a slider."""

    def __init__(self, widget: ReconstructView, comparison: Comparison, output: Output) -> None:
        self._widget, self._comparison, self._output = widget, comparison, output
        self._options = widget.batch.options.value()
        self._labels: list[str] = []
        self._runs: dict[str, Run] = {}

    def steps(self) -> Generator[Any, None, None]:
        return self._comparison.steps(self._options)

    def show(self, event: Any) -> None:
        self._widget.show_stage(event.stage, event.done, event.total)
        self._draw()

    def conclude(self) -> str:
        comparison = self._comparison
        self._draw()
        if self._labels and not self._output.deleted:
            self._widget.results.show_stacked()
        found = (each for result in comparison.results.values() for each in result.diagnostics)
        common = dict.fromkeys(each for each in found if each.code not in FIT_CODES)
        self._widget.warnings.show_diagnostics([*comparison.failures, *common])
        return f"Compared {len(self._labels)} of {len(comparison.labels)} runs."

    def _draw(self) -> None:
        comparison = self._comparison
        if comparison.stack is None or comparison.stack[0] == self._labels:
            return
        labels, stack = comparison.stack
        results, given = self._widget.results, comparison.given
        picture = replace(Picture.of(stack[0], given), composite=None)
        self._output.draw(given.labelled(stack[0]), picture, runs=comparison.stack)
        self._widget.compare.show_table(comparison, labels)
        for label in labels:
            if label not in self._runs:
                result, psnr = comparison.results[label], comparison.scores[label].get("psnr")
                cube = given.result_cube(result)
                baseline = BASELINE if label == BASELINE else ""
                if baseline:
                    # Its settings would replay as a run of ours.
                    cube.metadata["record"] = {"method": baseline, "iterations": result.iterations}
                outcome = Outcome(given, result, cube, psnr=psnr, baseline=baseline)
                self._runs[label] = results.record(outcome, self._output.sources)
        results.stacked = [self._runs[label] for label in labels]
        self._labels = labels


class EstimatingErrors:
    """The uncertainty of the run on show."""

    def __init__(self, widget: ReconstructView) -> None:
        self._widget, self._outcome = widget, widget.results.needed()
        self._run, self._steps = widget.results.shown, uncertainty_steps(self._outcome.own_result())
        self._found: Uncertainty | None = None

    def steps(self) -> Generator[float, None, None]:
        self._found = yield from self._steps

    def show(self, fraction: float) -> None:
        self._widget.say("Paused." if self._widget.job.paused else "Estimating the uncertainty…")
        self._widget.controls.show_progress(round(100 * fraction), 100, "%p%")

    def conclude(self) -> str:
        if self._found is None:
            return "Stopped before the uncertainty was known."
        self._run.outcome = replace(self._outcome, uncertainty=self._found)
        self._widget.results.show(self._run)
        self._widget.results.reveal_errors()
        return plain(self._found)


class Batching:
    """Many files or time points, written to a folder. The arguments are those of `run_batch`."""

    def __init__(self, widget: ReconstructView, *arguments: Any, name: str) -> None:
        self._widget, self._arguments, self._name, self._tally = widget, arguments, name, Tally()

    def steps(self) -> Generator[Any, None, None]:
        return self._tally.steps(*self._arguments, name=self._name)

    def show(self, event: Any) -> None:
        self._widget.show_stage(event.stage, event.done, event.total)
        self._widget.batch.show_tally(self._tally)

    def conclude(self) -> str:
        self._widget.batch.show_tally(self._tally)
        self._widget.warnings.show_diagnostics(self._tally.diagnostics[:LINES_SHOWN])
        return f"Batch: {self._tally}."
