"""One chunk's estimation and ADMM iterations, as a run that can be stepped, steered and saved."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.estimation.coded import diagnose_scene_mask
from napari_convinv.estimation.initial import FEWEST_ITERATIONS
from napari_convinv.estimation.model_error import ResidualAnalysis
from napari_convinv.estimation.stage import (
    Estimates,
    Intermediate,
    Snapshot,
    estimate_parameters,
    resume,
)
from napari_convinv.model.likelihood import Poisson
from napari_convinv.model.terms import Regulariser
from napari_convinv.pipeline.diagnose import diagnose_band_means, fit_statistics
from napari_convinv.pipeline.results import HISTORY, ChunkResult, FitStatistics, State
from napari_convinv.preprocess.stack import Frames
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import SceneStatistics
from napari_convinv.solver.admm import Admm, Step, stop_reason
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import map_yields

Array = np.ndarray


class ChunkSolver:
    """Solves `frames`, or goes on from a `snapshot` of the same frames and settings."""

    def __init__(
        self, frames: Frames, settings: Settings, snapshot: Snapshot | None = None
    ) -> None:
        self.settings, self._snapshot = settings, snapshot
        self._frames: Frames | None = frames
        self.stop_reason = "stopped"
        self.latest: State | None = None
        """The last state that had an image."""
        self._estimates: Estimates | None = None
        self._problem: Problem | None = None
        """That of `latest`."""
        self._admm: Admm | None = None
        self._weight, self._min_iterations = np.nan, FEWEST_ITERATIONS
        self._of_mask: tuple[Diagnostic, ...] = ()
        self._history: list[list[float]] = []
        self._fit: tuple[int, FitStatistics | None] = 0, None

    @property
    def has_iterated(self) -> bool:
        return self._admm is not None and bool(self._history)

    def states(self, smoothing: float) -> Iterator[State]:
        """Go on from the current image, at this `smoothing`.

        A run that was stopped completes its iterations; one that had ended takes as many again.
        """
        asked = self.settings
        if smoothing != asked.smoothing:
            asked = replace(asked, smoothing=smoothing)
        if self._admm is None:
            if self._snapshot is None:
                self.settings = asked
            self._admm = yield from self._set_up()
            self._frames = self._snapshot = None
            if self.stop_reason != "stopped" and asked is self.settings:
                return
        admm, done = self._admm, len(self._history)
        factor, self.settings = smoothing / self.settings.smoothing, asked
        if factor != 1 or admm.finished:
            self._weight *= factor
            admm.reweigh(factor)
        starts_afresh = self.stop_reason != "stopped" or factor != 1
        remaining = asked.max_iterations - (0 if starts_afresh else done % asked.max_iterations)
        if starts_afresh:
            self._min_iterations = done + FEWEST_ITERATIONS
        self.stop_reason = "stopped"
        for count in range(remaining):
            state = self._iteration(admm, step := admm.step())
            self._history.append([getattr(state, name) for name in HISTORY])
            reason = stop_reason(step, asked.tolerance, self._settled(), count == remaining - 1)
            self.stop_reason = reason or "stopped"
            yield state
            if reason:
                return

    def result(self) -> ChunkResult | None:
        """What it has found so far, or None before there is an image."""
        problem, estimates = self._problem, self._estimates
        if self.latest is None or problem is None:
            return None
        noise = (estimates.context if estimates else problem).noise
        found = ChunkResult(
            history=np.array(self._history).reshape(-1, len(HISTORY)),
            stop_reason=self.stop_reason,
            weight=self._weight * problem.units.weight,
            noise_sigma=noise * problem.units.measurements.ravel(),
            atoms=self.latest.atoms,
            background=problem.background_level,
            fit=self._fit_statistics(),
        )
        if estimates is None:
            return found
        return replace(found, choices=estimates.choices, counts=estimates.counts)

    def diagnostics(self) -> tuple[Diagnostic, ...]:
        problem = self._problem
        return (
            ()
            if problem is None
            else (*self._of_mask, *diagnose_band_means(problem.undetermined_means))
        )

    def residual(self) -> Array:
        """y - Hx in the data's units, with the margins' light counted, and NaN where left out."""
        if self._admm is None:
            raise ConvinvError("There is no image yet: run at least one iteration first.")
        observations, units = self._admm.problem.observations, self._admm.problem.units
        residual = observations.values - observations.model.apply(self._admm.image)
        residual = (residual * units.measurements).astype(observations.values.dtype)
        return np.where(observations.valid, residual, np.nan)

    def snapshot(self) -> Snapshot:
        """Version 4 is that of an adaptive run, as version 2 was; version 1 that of any other."""
        if self._admm is None or self._estimates is None:
            raise ConvinvError("There is nothing to save yet: run at least one iteration first.")
        own: dict[str, Any] = {"version": 1, "weight": self._weight, "history": self._history}
        own |= {"stop_reason": self.stop_reason} | self._estimates.snapshot()
        if self._estimates.choices:
            own |= {"version": 4, "fresh_until": self._min_iterations}
        return self._admm.snapshot() | {key: np.array(value) for key, value in own.items()}

    def _set_up(self) -> Generator[State, None, Admm]:
        """Estimate the parameters, or restore them; then build the prior's terms and the loop."""
        frames, settings, snapshot = self._frames, self.settings, self._snapshot
        assert frames is not None
        self._estimates = None
        if snapshot is None:
            estimates = yield from map_yields(estimate_parameters(frames, settings), self._state)
        else:
            estimates = resume(frames, settings, snapshot)
        problem, context = estimates.problem, estimates.context
        self._estimates, self._weight, self._problem = estimates, estimates.weight, problem
        self._of_mask = tuple(diagnose_scene_mask(problem))
        yield State("Preparing the prior")
        prior = Regulariser.of(settings.prior.terms(context, estimates.weight))
        if settings.penalty != "auto":
            prior.leading.rescale(settings.penalty / problem.units.gain**2 / prior.leading.penalty)
        yield State("Preparing the solver")
        admm = Admm(problem, prior, context, settings)
        if snapshot is not None:
            # The default prior's terms change between releases. Then only its image goes on.
            if admm.matches(snapshot) or not isinstance(settings.prior, Automatic):
                admm.restore(snapshot)
            self._history, self.stop_reason = (
                snapshot["history"].tolist(),
                str(snapshot["stop_reason"]),
            )
            self._min_iterations = int(snapshot.get("fresh_until", self._min_iterations))
            yield self._state(
                Intermediate("Resuming", problem, admm.image), atoms=prior.leading.atoms
            )
        return admm

    def _iteration(self, admm: Admm, step: Step) -> State:
        units, leading = admm.problem.units, admm.prior.leading
        return self._state(
            Intermediate("Iterating", admm.problem, step),
            iteration=len(self._history) + 1,
            cost=step.cost * units.data**2,
            primal_residual=step.primal_residual,
            dual_residual=step.dual_residual,
            penalty=leading.penalty * units.gain**2,
            weight=self._weight * units.weight,
            atoms=leading.atoms,
        )

    def _state(self, intermediate: Intermediate, **numbers: Any) -> State:
        """A state whose image is made only if someone looks."""
        stage, problem, iterate = intermediate
        if problem is None or iterate is None:
            return State(stage)
        numbers["change"] = intermediate.change
        image = partial(_result_image, problem, iterate, self._estimates, self.settings)
        self._problem, self.latest = problem, State(stage, _make_image=image, **numbers)
        return self.latest

    def _settled(self) -> float:
        """The step length at which an adaptive run has converged, once it is under way."""
        estimates = self._estimates
        if not (estimates and estimates.choices) or len(self._history) < self._min_iterations:
            return 0.0
        return self.settings.prior.settled_motion(estimates.context)

    def _fit_statistics(self) -> FitStatistics | None:
        admm, estimates, done = self._admm, self._estimates, len(self._history)
        if admm is None or estimates is None or self._fit[0] == done:
            return self._fit[1]
        problem, context, choices = admm.problem, estimates.context, estimates.choices
        values, valid = problem.observations.values, problem.observations.valid
        predicted = admm.fit.predict(admm.image)
        residual = ResidualAnalysis.of(
            values, valid, predicted, estimates.noise, problem.sensitivity
        )
        weight_ratio = self.settings.smoothing
        if self.settings.weight != "auto":
            # To fit the scene's statistics would take as long as a short run, and this is enough.
            rough = replace(context, statistics=lambda: SceneStatistics(0.0, context.gradient_rms))
            weight_ratio = self._weight / self.settings.prior.guess_weight(
                context if choices else rough
            )
        fit = fit_statistics(residual, problem.units.data)._replace(
            model_error=choices.error if choices else 0.0,
            weight_ratio=weight_ratio,
            is_early=done < FEWEST_ITERATIONS and self.stop_reason != "converged",
        )
        self._fit = done, fit
        return fit


def _result_image(
    problem: Problem, iterate: Step | Array, estimates: Estimates | None, settings: Settings
) -> Array:
    """An iterate as a result: with its bands levelled and its flux kept, where those apply."""
    image, feasible = iterate.image if isinstance(iterate, Step) else iterate, problem.feasible
    if estimates is None:
        return problem.to_result(image)
    is_loose = feasible.nonnegative and problem.undetermined_means.size > 0
    result = problem.to_result(image, is_loose and settings.prior.ignores_means(estimates.context))
    is_poisson = isinstance(problem.observations.likelihood, Poisson)
    if is_poisson and estimates.choices and feasible.means is None:
        result *= problem.flux_ratio(image)
    return result
