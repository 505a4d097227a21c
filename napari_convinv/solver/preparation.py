"""The stages of a run before its iterations. Data moves one way through them."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from napari_convinv.model.band_means import loose_means_warnings
from napari_convinv.model.motion import Calibration
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Scene
from napari_convinv.solver.admm import Step, other_run
from napari_convinv.solver.choices.calibration import (
    calibrated,
    calibration_warnings,
    chosen_calibration,
    resumed_calibration,
)
from napari_convinv.solver.choices.screening import Screened
from napari_convinv.solver.choices.start import first_scene, piloted, roughly_solved
from napari_convinv.solver.choices.weight import search_weight, searches
from napari_convinv.solver.inputs import Inputs
from napari_convinv.solver.problem import Problem, scaled_problem
from napari_convinv.solver.results import State
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import relayed


@dataclass(eq=False)
class Preparation:
    """What the stages have found so far. Each yields as it goes, so that a caller can stop."""

    inputs: Inputs
    settings: Settings
    warnings: list[str]
    calibration: Calibration | None = None
    problem: Problem | None = None
    scene: Scene | None = None
    weight: float = np.nan

    def stages(self, snapshot: dict[str, np.ndarray] | None) -> Generator[State, None, None]:
        """Calibrate, estimate the noise, start and choose the weight; or follow a `snapshot`."""
        inputs, settings, prior = self.inputs, self.settings, self.settings.prior
        yield State("Preparing the model")
        frames = inputs.frames()
        if snapshot is None:
            fit = chosen_calibration(frames, settings)
            self.calibration = yield from relayed(fit, lambda _: State("Calibrating"))
        else:
            self.calibration = resumed_calibration(snapshot)
        self.warn(calibration_warnings(self.calibration, settings))
        frames = calibrated(frames, self.calibration, settings)

        screened = Screened(frames, settings)
        self.problem = problem = scaled_problem(screened, frames.optics, inputs.support, settings)
        self.warn(screened.warnings + loose_means_warnings(problem.loose_means))
        first = first_scene(problem, frames.optics.edge_light, screened.noise_is_estimated)
        self.scene = first
        del frames, screened
        yield self.glimpse("Making a first estimate", first.image)

        if snapshot is not None:
            if snapshot["image"].shape != first.image.shape:
                raise other_run()
            image = np.array(snapshot["image"], first.image.dtype)
            self.scene = replace(first, image=image, noise=float(snapshot["noise"]))
            self.weight = float(snapshot["weight"])
            return
        steps = piloted(problem, first, prior)
        scene = yield from relayed(steps, lambda x: self.glimpse("Making a first estimate", x))
        self.scene = scene

        if settings.weight != "auto":
            weight = settings.weight / problem.units.weight
        elif searches(prior, settings.weight_rule):
            search = self._search(problem, replace(scene, image=first.image))
            weight = yield from relayed(search, lambda x: self.glimpse("Choosing the weight", x))
        else:
            weight = prior.guess_weight(scene)
        self.weight = weight * settings.smoothing

    def warn(self, found: list[str]) -> None:
        """A run that was stopped during these stages goes through them again."""
        self.warnings += [warning for warning in found if warning not in self.warnings]

    def glimpse(self, stage: str, source: Step | np.ndarray) -> State:
        """A state whose picture is made only if someone looks."""
        problem, scene, prior = self.problem, self.scene, self.settings.prior
        assert problem is not None and scene is not None

        def picture() -> np.ndarray:
            loose = problem.feasible.nonnegative and problem.loose_means.size > 0
            image = source.image if isinstance(source, Step) else source
            return problem.picture(image, loose and prior.ignores_means(scene))

        return State(stage, _picture=picture)

    def _search(self, problem: Problem, first: Scene) -> Generator[Step, None, float]:
        assert self.scene is not None
        best = yield from roughly_solved(problem, first, Automatic(), hurried=True)
        self.scene, settings = replace(self.scene, noise=best.noise), self.settings
        return (yield from search_weight(problem, settings.prior, best, settings.weight_rule))
