"""Starts, steers and ends the work that the Reconstruct widget's controls ask for."""

import math
from dataclasses import replace
from typing import Any

from napari_convinv.analysis.wording import plain
from napari_convinv.errors import ConvinvError
from napari_convinv.pipeline.plan import Region
from napari_convinv.pipeline.reconstruction import Schedule
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.layers import layer_cube
from napari_convinv.widgets.overlay import band_index
from napari_convinv.widgets.reconstruct.activities import (
    Activity,
    Batching,
    Comparing,
    EstimatingErrors,
    Solving,
)
from napari_convinv.widgets.reconstruct.advice import Advice, forecast
from napari_convinv.widgets.reconstruct.compare import Comparison
from napari_convinv.widgets.reconstruct.export import ExportView
from napari_convinv.widgets.reconstruct.given import Given
from napari_convinv.widgets.reconstruct.session import Session
from napari_convinv.widgets.reconstruct.view import REGION_NAME, ReconstructView
from napari_convinv.widgets.regions import bounding_region, region_mask
from napari_convinv.widgets.save_names import file_stem

_TYPING_MS = 250


class ReconstructWidget(ReconstructView):
    """Deconvolve the chosen layers, or reconstruct their bands, and watch it happen."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.session: Session | None = None
        """The latest run or preview."""
        self._current = False
        """Whether the form still describes `session`."""
        self._activity: Activity | None = None
        self._failed = self._stopped = False
        self._adviser = self.new_job(announced=False)
        self._advice_due = self._timer(_TYPING_MS, self._advise)
        self.export = ExportView(self, self.results, self.settings, self.repeatable)
        self.lay_out(self.export)
        self.results.data = self._chosen_data()
        self._connect()
        self._changed()
        if self.results.shown is not None:
            self._show_result()

    def _connect(self) -> None:
        for signal, action in (
            (self.inputs.changed, self._follow_data),
            (self.inputs.changed, self._changed),
            (self.form.changed, self._changed),
            (self.preview_asked, self.preview),
            (self.uncertainty_asked, self._estimate_errors),
            (self.controls.run_asked, self.run),
            (self.controls.pause_asked, self._toggle_pause),
            (self.controls.cancel_asked, self.cancel),
            (self.controls.continue_asked, self.go_on),
            (self.smoothing.moved, self._smoothed),
            (self.compare.run_asked, self._run_comparison),
            (self.batch.run_asked, self._run_batch),
            (self.atoms.save_asked, lambda: self.export.save_atoms(self.session)),
            (self.job.ended, self._ended),
        ):
            signal.connect(self.guarded(action))
        self.export.settings_loaded.connect(self.set_settings)
        self.verdict.fix_chosen.connect(self._fix)
        self.verdict.fix_chosen.connect(self.guarded(self.run))
        self.compare.row_chosen.connect(self._show_compared)
        self.results.changed.connect(self._show_result)
        self.job.progressed.connect(self._progressed)
        self.job.failed.connect(self._note_failure)
        self._adviser.progressed.connect(self._advised)

    def repeatable(self) -> tuple[Given, Settings, Schedule]:
        """The run on show, or with none what Run would do."""
        outcome = self.results.outcome
        if outcome is None:
            given = self.given()
            return given, given.arguments(self.settings())[2], []
        schedule, settings = list(outcome.schedule), outcome.own_result().settings
        return (
            outcome.given,
            replace(settings, smoothing=schedule[0][0]) if schedule else settings,
            schedule,
        )

    def run(self) -> None:
        self._solve(None)

    def preview(self) -> None:
        self.given()
        if self.region.layer is None:
            raise ConvinvError("There is no region: press Draw a region, and drag on the image.")
        mask = region_mask(self.region.layer, self.inputs.measurements.layer)
        self._solve(bounding_region(mask))

    def go_on(self) -> None:
        """Continue the latest run from its current image."""
        if self.session is not None and self._current and not self.job.running:
            self._go(self.session)

    def cancel(self) -> None:
        """Stop, and keep the latest image."""
        if self.job.running:
            self._stopped = True
            self.job.cancel()
            self._silence.stop()
            self.say("Stopping as soon as the step that is under way ends…")
            self._show_state()

    def _solve(self, region: Region | None) -> None:
        if self.job.running:
            return
        given, layer, time = self.given(), self.inputs.measurements.layer, 0
        if given.axes and "t" in given.axes:
            time = band_index(self.viewer, layer, given.axes.index("t") - len(given.axes)) or 0
        self.session, self._current = Session(given, self.settings(), region, time), True
        self.plot.clear_run()
        self.smoothing.show_weight(math.nan)
        self._go(self.session)

    def _go(self, session: Session) -> None:
        output = self.results.output if session.region is None else self.results.preview
        self.results.clear()
        if session.region is None:
            self.results.preview.remove()
        if self.region.layer is not None and self.region.layer.name == REGION_NAME:
            self.region.layer.visible = session.region is not None
        resuming = bool(session.curves)
        output.aim(
            self.inputs.others.included, session.given, session.settings, session.corner, resuming
        )
        self.details.show()
        self._start(Solving(self, session, output, self.cancel))

    def _run_comparison(self) -> None:
        if not self.job.running:
            given, variants = self.given(), self.compare.variants(self.settings)
            comparison = Comparison(given, variants, self.compare.baseline(self.settings()))
            activity = Comparing(self, comparison, self.results.stack)
            self.results.clear()
            self.results.stack.aim(self.inputs.others.included, given, self.settings())
            self._start(activity)

    def _estimate_errors(self) -> None:
        if not self.job.running:
            self._start(EstimatingErrors(self))

    def _run_batch(self) -> None:
        if self.job.running:
            return
        source: Any = self.batch.source()
        if source is not None and self.inputs.others.included != self.inputs.others.channels:
            raise ConvinvError("A batch solves every channel of each file: tick them all.")
        settings = self.settings()
        if source is None or self.inputs.psf.layer is None or not self.inputs.missing():
            given = self.given()
            psf = given.bank
            if source is None:
                source, settings = given.for_batch(settings)
        else:
            psf = layer_cube(self.inputs.psf.layer)
        options = self.batch.options.value()
        layer, target = self.inputs.measurements.layer, self.batch.target()
        name = file_stem("" if layer is None else layer.name)
        self._start(Batching(self, source, psf, target, settings, options, name=name))

    def _start(self, activity: Activity) -> None:
        self._activity, self._failed, self._stopped = activity, False, False
        self._advice_due.stop()
        self._adviser.cancel()
        self.job.start(activity.steps())
        self._show_state()
        self.show_stage("Starting", 0, 0)

    def _progressed(self, item: Any) -> None:
        assert self._activity is not None
        self._activity.show(item)

    def _note_failure(self) -> None:
        self._failed = True
        self._current = False

    def _ended(self) -> None:
        activity, self._activity = self._activity, None
        assert activity is not None
        self._silence.stop()
        self._show_state()
        outcome = activity.conclude()
        if not self._failed:
            self.say(outcome)
        self._follow_data()
        session = self.session
        # The slider may have moved just as the last iteration ended.
        late = session and session.schedule and session.schedule[-1][0] != session.smoothing
        if late and isinstance(activity, Solving) and not self._stopped and self.parent():
            self.go_on()

    def _toggle_pause(self) -> None:
        self.job.pause(not self.job.paused)
        self.say("Paused." if self.job.paused else "Resuming…")
        self._show_state()

    def _smoothed(self) -> None:
        """Steer the latest run; or if the form or the run on show is another, start afresh."""
        session, outcome = self.session, self.results.outcome
        if session is None or (self.job.running and not isinstance(self._activity, Solving)):
            self.say(f"The next run will use {self.smoothing.value:g} times the regularisation.")
        elif self.job.running or (
            self._current and (outcome is None or outcome.result is session.result)
        ):
            session.smoothing = self.smoothing.value
            self.go_on()
        else:
            self.run()

    def _chosen_data(self) -> tuple[list[Any], list[Any]]:
        pairs = self.inputs.chosen().included
        return [each.unique_id for each, _ in pairs], [psf.unique_id for _, psf in pairs if psf]

    def _follow_data(self) -> None:
        """What was found belongs to a run, and goes once other measurements or PSFs are chosen."""
        if self.job.running:
            return
        earlier, data = self.results.data, self._chosen_data()
        if data[0] == earlier[0] and data[1] in (earlier[1], []):
            return
        self.session = None
        self.warnings.show_diagnostics([])
        for view in (self.plot, self.details, self.atoms, self.compare.table):
            view.hide()
        self.say("")
        self.results.follow(data)

    def _show_result(self) -> None:
        self._show_state()
        outcome, session = self.results.outcome, self.session
        if outcome is not None and (session is None or outcome.result is not session.result):
            self.plot.hide()
            self.details.hide()
            self.say(f"Showing {self.results.shown.name}.")

    def _show_state(self) -> None:
        job = self.job
        self.controls.show_state(job.running, job.paused, job.cancelling, self._current)
        self.history.setEnabled(not job.running)
        for control in (self.export.save, self.export.report, self.results.wiping):
            control.setEnabled(self.results.outcome is not None)
        self.uncertainty.setEnabled(self.results.outcome is not None and not job.running)
        self._show_estimate()

    def _show_estimate(self) -> None:
        """It is for a run that is still to come, and does not repeat the status line."""
        is_news = self.estimate.text() not in ("", self.status.text())
        self.estimate.setVisible(is_news and not (self.job.running or self._current))

    def complain(self, error: Exception) -> None:
        super().complain(error)
        self._show_estimate()

    def _changed(self) -> None:
        self._current = False
        self.estimate.setText(self.inputs.missing() or "Estimate: …")
        self._show_state()
        self._advice_due.start()

    def _advise(self) -> None:
        try:
            self._adviser.restart(forecast(self.given(), self.settings()))
        except ConvinvError as error:
            self._adviser.cancel()
            self._advised((str(error), ()))

    def _advised(self, advice: Advice) -> None:
        self.estimate.setText(plain(advice[0]))
        self._show_estimate()
        if not (self.job.running or self._current):
            self.warnings.show_diagnostics(advice[1])

    def _show_compared(self, index: int) -> None:
        if not self.job.running:
            self.results.show_stacked(index)
