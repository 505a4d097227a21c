"""An adaptive run's set-up: weight the fit by the noise, survey the scene, and even the bands."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.likelihood import Poisson
from napari_convinv.model.noise_model import NoiseModel
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, Scene, Statistics
from napari_convinv.solver.admm import Step
from napari_convinv.solver.choices.kept import Choices
from napari_convinv.solver.choices.noise_estimate import has_harmful_holes, noise_model
from napari_convinv.solver.choices.start import first_scene
from napari_convinv.solver.choices.survey import surveyed
from napari_convinv.solver.choices.weighting import first_light, typical_noise, weighted
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Adapted:
    """A problem as the measurements call for it to be solved, and where to start."""

    problem: Problem
    scene: Scene
    first: Scene
    """Before any iteration."""
    choices: Choices
    """With no weight yet, unless they were given."""
    light: Array
    """On the detector, by the first estimate: the weights of the pixels follow it."""


def adapted(
    plain: Problem, settings: Settings, noise: NoiseModel, given: Choices | None
) -> Generator[Step, None, Adapted]:
    """Yield each step of the first estimate. `given` choices stand in for those that it makes.

    If it finds an error in the model, or shows the noise better, it starts again with that noise.
    """
    units, prior, error = plain.units, settings.prior, 0.0
    checks = given is None and settings.noise_sigma == "auto"
    while True:
        light = first_light(plain, noise)
        sigma = given.sigma / units.data if given else typical_noise(plain, noise, light)
        problem = weighted(plain, noise, light, sigma)
        scene = _knowing(first_scene(problem, sigma), given, units.image)
        scene = replace(scene, counts_photons=bool(noise.gain))
        correlated = automatic_for(prior).correlated(scene)
        found = yield from surveyed(problem, scene, correlated, noise if checks else None)
        first_noise = noise
        if found.error is not None:
            noise = found.error.as_noise(len(light) / len(scene.image))
            error = max(found.error.excess(), 1.0)
        elif checks and has_harmful_holes(plain):
            noise = noise_model(plain, settings, found.light)
        if noise == first_noise:
            break
        checks = False

    bands, detail = np.ones(len(scene.image)), 0.0
    if found.details is not None:
        detail = float(np.exp(np.log(found.details).mean()))
        if prior.evens_bands and found.details.max() > tuning.UNEVEN_BANDS * found.details.min():
            bands = found.details / detail
    likelihood, statistics = plain.observations.likelihood, scene.statistics()
    choices = given or Choices(
        weight=0.0,
        sigma=sigma * units.data,
        level=likelihood.level * units.data if isinstance(likelihood, Poisson) else 0.0,
        roughness=statistics.roughness * units.image,
        decay=statistics.decay,
        detail=detail * units.image,
        error=error,
        prior=0.0,
        noise=noise.in_units_of(1 / units.data),
        frames=tuple(units.rows.ravel().tolist()),
        bands=tuple(bands.tolist()),
    )
    start = (found.image.T / np.array(choices.bands, found.image.dtype)).T
    return following(plain, choices, found.light, np.ascontiguousarray(start), scene)


def following(
    plain: Problem, choices: Choices, light: Array, start: Array, first: Scene | None = None
) -> Adapted:
    """Put `choices` into effect."""
    units = plain.units
    noise, sigma = choices.noise.in_units_of(units.data), choices.sigma / units.data
    problem = weighted(plain, noise, light, sigma)
    first, detail = first or first_scene(problem, sigma), choices.detail / units.image
    roughness = choices.roughness / units.image
    # The root mean square of a scene with a few very bright spots says nothing of the rest.
    calmer = min(1.0, tuning.MOST_ROUGHNESS * detail / roughness) if detail else 1.0
    scene = replace(
        first,
        image=start,
        detail=detail or None,
        counts_photons=bool(noise.gain),
        roughness=first.roughness * calmer,
        contrast=first.contrast * calmer,
        statistics=lambda: Statistics(choices.decay, roughness * calmer),
    )
    return Adapted(problem.with_bands(np.array(choices.bands)), scene, first, choices, light)


def automatic_for(prior: Prior) -> Automatic:
    """The default prior, with the user's settings if it is the one that was asked for."""
    return prior if isinstance(prior, Automatic) else Automatic()


def _knowing(scene: Scene, given: Choices | None, unit: float) -> Scene:
    if given is None:
        return scene
    return replace(scene, statistics=lambda: Statistics(given.decay, given.roughness / unit))
