"""The stages of a run before its iterations. Data moves one way through them."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from napari_convinv.model.band_means import loose_means_warnings
from napari_convinv.model.likelihood import Poisson
from napari_convinv.model.motion import Calibration
from napari_convinv.model.noise_model import NoiseModel
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Scene, Statistics
from napari_convinv.solver.admm import Step, other_run
from napari_convinv.solver.choices.adaptation import Adapted, adapted, following
from napari_convinv.solver.choices.calibration import (
    calibrated,
    calibration_warnings,
    chosen_calibration,
    kept_calibration,
    resumed_calibration,
)
from napari_convinv.solver.choices.kept import Choices, mark
from napari_convinv.solver.choices.model_error import Misfit
from napari_convinv.solver.choices.noise_estimate import even_noise, is_all_shot_noise, noise_model
from napari_convinv.solver.choices.screening import Screened, uneven_noise_warnings
from napari_convinv.solver.choices.start import first_scene, piloted, roughly_solved, settled
from napari_convinv.solver.choices.survey import is_surveyed
from napari_convinv.solver.choices.verdict import Case, Verdict
from napari_convinv.solver.choices.weight import search_weight, searches
from napari_convinv.solver.choices.weighting import first_light, levelled, typical_noise, weighted
from napari_convinv.solver.inputs import Frames, Inputs
from napari_convinv.solver.problem import Problem, scaled_problem
from napari_convinv.solver.results import State
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import relayed

T = TypeVar("T")
_STARTING, _CHOOSING = "Making a first estimate", "Choosing the weight"
Snapshot = dict[str, np.ndarray]


@dataclass(eq=False)
class Preparation:
    """What the stages have found so far. Each yields as it goes, so that a caller can stop."""

    inputs: Inputs
    settings: Settings
    warnings: list[str]
    calibration: Calibration | None = None
    problem: Problem | None = None
    scene: Scene | None = None
    noise: NoiseModel | None = None
    """As the measurements show it, without the model's own error."""
    adaptation: Adapted | None = None
    weight: float = np.nan

    def stages(self, snapshot: Snapshot | None) -> Generator[State, None, None]:
        """Calibrate, estimate the noise, start and choose the weight; or follow a `snapshot`."""
        inputs, settings, given = self.inputs, self.settings, self.inputs.choices
        is_adaptive = settings.is_adaptive if snapshot is None else "choices" in snapshot
        if snapshot is not None and is_adaptive:
            given = Choices.from_numbers(snapshot["choices"].tolist(), *inputs.counts)
        yield State("Preparing the model")
        frames = inputs.frames(without_faults=is_adaptive)

        if snapshot is None:
            fit = chosen_calibration(frames, settings)
            self.calibration = yield from relayed(fit, lambda _: State("Calibrating"))
        else:
            self.calibration = resumed_calibration(snapshot)
        self.warn(calibration_warnings(self.calibration, settings))
        frames = calibrated(frames, self.calibration, settings)

        yield State("Estimating the noise")
        problem, noise, is_estimated = self._noise(frames, is_adaptive, given)
        self.problem, self.noise = problem, noise
        del frames

        if snapshot is not None:
            self._resume(problem, snapshot, given if is_adaptive else None)
        elif is_adaptive:
            yield from self._adapt(problem, noise, given)
        else:
            yield from self._as_stated(problem, is_estimated)

    def saved(self) -> dict[str, Any]:
        """What `stages` wants of a snapshot, beside the image."""
        assert self.scene is not None
        kept: dict[str, Any] = {"weight": self.weight, "noise": self.scene.noise}
        if self.adaptation is not None:
            kept |= {"choices": self.adaptation.choices, "light": self.adaptation.light}
        return kept | kept_calibration(self.calibration)

    def verdict(self, light: np.ndarray, is_early: bool) -> Verdict:
        """On the iterate that gives this `light`, in a run that may have been cut short."""
        problem, scene, noise, found = self.problem, self.scene, self.noise, self.adaptation
        assert problem is not None and scene is not None and noise is not None
        seen, settings = problem.observations, self.settings
        if found:
            noise = found.choices.noise.in_units_of(problem.units.data)

        def boldness() -> float:
            if settings.weight == "auto":
                return settings.smoothing
            # To fit the scene's statistics would take as long as a short run, and this is enough.
            rough = replace(scene, statistics=lambda: Statistics(0.0, scene.roughness))
            return self.weight / settings.prior.guess_weight(scene if found else rough)

        return Case(
            misfit=Misfit.of(seen, light, noise, problem.sensitivity),
            allowed_error=found.choices.error if found else 0.0,
            settings=settings,
            warnings=self.warnings,
            faults=[] if found else [fault.advice for fault in self.inputs.faults],
            boldness=boldness,
            is_early=is_early,
            has_frames=len(seen.values) > 1 and not settings.is_volume,
        ).verdict()

    def warn(self, found: list[str]) -> None:
        """A run that was stopped during these stages goes through them again."""
        self.warnings += [warning for warning in found if warning not in self.warnings]

    def glimpse(self, stage: str, source: Step | np.ndarray) -> State:
        """A state whose picture is made only if someone looks."""
        problem, scene, prior = self.problem, self.scene, self.settings.prior
        assert problem is not None
        keeps_light = self.adaptation is not None and problem.feasible.means is None

        def picture() -> np.ndarray:
            loose = problem.feasible.nonnegative and problem.loose_means.size > 0
            levels = loose and scene is not None and prior.ignores_means(scene)
            image = source.image if isinstance(source, Step) else source
            shown = problem.picture(image, levels)
            if keeps_light and isinstance(problem.observations.likelihood, Poisson):
                shown *= problem.lost_light(image)
            return shown

        return State(stage, _picture=picture)

    def _watched(self, stage: str, steps: Generator[Step, None, T]) -> Generator[State, None, T]:
        return relayed(steps, lambda step: self.glimpse(stage, step))

    def _noise(
        self, frames: Frames, is_adaptive: bool, given: Choices | None
    ) -> tuple[Problem, NoiseModel, bool]:
        """The problem in the solver's units, its noise, and whether that is only an estimate."""
        settings, screened = self.settings, Screened(frames, self.settings)
        parts = screened, frames.optics, self.inputs.support, settings
        problem = scaled_problem(*parts, given.frames if given else None)
        if given:
            problem, noise = levelled(problem, given), given.noise.in_units_of(problem.units.data)
        elif is_adaptive or settings.noise == "shot-read":
            if screened.noise_is_estimated and is_all_shot_noise(problem):
                problem = scaled_problem(*parts, [1.0] * len(frames.values))
            noise = noise_model(problem, settings)
        else:
            noise = even_noise(problem)
        self.warn(screened.warnings + loose_means_warnings(problem.loose_means))
        if screened.noise_is_estimated and not given:
            self.warn(uneven_noise_warnings(problem.noise * problem.units.measurements))
        if settings.noise == "shot-read" and not is_adaptive:
            light = first_light(problem, noise)
            sigma = typical_noise(problem, noise, light)
            return replace(weighted(problem, noise, light, sigma), noise=sigma), noise, False
        return problem, noise, screened.noise_is_estimated

    def _as_stated(self, problem: Problem, is_estimated: bool) -> Generator[State, None, None]:
        prior = self.settings.prior
        self.scene = first = first_scene(problem, problem.noise, is_estimated)
        yield self.glimpse(_STARTING, first.image)
        self.scene = scene = yield from self._watched(_STARTING, piloted(problem, first, prior))
        best = None
        if self._searches():
            steps = roughly_solved(problem, replace(scene, image=first.image), Automatic(), True)
            best = yield from self._watched(_CHOOSING, steps)
            self.scene = replace(scene, noise=best.noise)
        yield from self._choose_weight(problem, best or scene)

    def _adapt(
        self, plain: Problem, noise: NoiseModel, given: Choices | None
    ) -> Generator[State, None, None]:
        prior = self.settings.prior
        found = yield from self._watched(_STARTING, adapted(plain, self.settings, noise, given))
        problem, best = found.problem, found.scene
        self.problem, self.scene, self.adaptation = problem, best, found
        if self._searches():
            best = yield from self._watched(_CHOOSING, settled(problem, best, Automatic()))
        if prior.searchable:
            # A convex prior starts as it would under a stated weight, which then repeats its run.
            is_plain = problem.observations.are_even and max(found.choices.bands) == 1
            self.scene = replace(best, image=(found.first if is_plain else best).image)
        elif isinstance(pilot := prior.pilot(found.scene), Automatic) and found.scene.detail:
            self.scene = yield from self._watched(_STARTING, settled(problem, found.scene, pilot))
        elif not isinstance(prior, Automatic) and not is_surveyed(found.scene, prior):
            self.scene = yield from self._watched(_STARTING, piloted(problem, found.scene, prior))
        if given and self._is_weight_given() and self.settings.weight == "auto":
            self.weight = given.weight / problem.units.weight * self.settings.smoothing
        else:
            yield from self._choose_weight(problem, best)
        weight = self.weight * problem.units.weight / self.settings.smoothing
        choices = replace(found.choices, weight=weight, prior=mark(prior))
        self.adaptation = replace(found, choices=choices)

    def _is_weight_given(self) -> bool:
        given = self.inputs.choices
        return given is not None and given.prior == mark(self.settings.prior)

    def _searches(self) -> bool:
        settings = self.settings
        is_open = settings.weight == "auto" and not self._is_weight_given()
        return is_open and searches(settings.prior, settings.weight_rule)

    def _choose_weight(self, problem: Problem, best: Scene) -> Generator[State, None, None]:
        settings = self.settings
        if self._searches():
            search = search_weight(problem, settings.prior, best, settings.weight_rule)
            weight = yield from self._watched(_CHOOSING, search)
            if settings.weight_rule == "reference":
                weight = settings.prior.weight_near_reference(weight, best)
        elif settings.weight == "auto":
            weight = settings.prior.guess_weight(best)
        else:
            weight = settings.weight / problem.units.weight
        self.weight = weight * settings.smoothing

    def _resume(self, problem: Problem, snapshot: Snapshot, choices: Choices | None) -> None:
        seen = problem.observations
        if snapshot["image"].shape != (seen.operator.bands, *seen.detector.grid):
            raise other_run()
        image = np.array(snapshot["image"], seen.values.dtype)
        self.weight = float(snapshot["weight"])
        if choices is None:
            first = first_scene(problem, problem.noise)
            self.scene = replace(first, image=image, noise=float(snapshot["noise"]))
        else:
            self.adaptation = found = following(problem, choices, snapshot["light"], image)
            self.problem, self.scene = found.problem, found.scene
