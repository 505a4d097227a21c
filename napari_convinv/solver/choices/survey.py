"""The first estimate of an adaptive run, which also measures the scene and checks the model."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.noise_model import NoiseModel
from napari_convinv.model.terms import Regulariser
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.local_variation import LocalVariation, local_slopes, sampled
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.priors.total_variation import TotalVariation
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.choices.model_error import Misfit
from napari_convinv.solver.choices.start import at_its_guess
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

Array = np.ndarray


class Survey(NamedTuple):
    """What a first estimate shows."""

    image: Array
    light: Array
    """What it puts on the detector."""
    details: Array | None
    """Each band's slope at a typical pixel; None where they are not told apart."""
    error: Misfit | None
    """A residual beyond the noise, which more iterations do not remove."""


def surveyed(
    problem: Problem, scene: Scene, correlated: bool, noise: NoiseModel | None
) -> Generator[Step, None, Survey]:
    """Yield each step of a first estimate. Its residual is checked against `noise`, if given."""
    seen, details = problem.observations, None
    if scene.is_volume and len(scene.image) == 1:
        # Its prior learns the scene as it goes, and one volume is fitted whatever its error.
        return Survey(scene.image, seen.predict(scene.image), None, None)
    convex = SpectralTV() if correlated else TotalVariation()
    if not seen.detector.sees_everything:
        scene = yield from _margins_filled(problem, scene, convex)
    # With fewer measurements than bands, a first estimate is too far off to tell each one's slopes.
    is_graduated = not (correlated or scene.is_volume or len(seen.values) < len(scene.image))
    if len(scene.image) > 1:
        admm = yield from _separated(problem, scene, convex, is_graduated)
        scene = replace(scene, image=admm.image)
    if is_graduated:
        admm, details = yield from _graduated(problem, scene)
    before, light = math.inf, seen.predict(admm.image)
    # With fewer measurements than bands, or only one, a smooth residual is the work of the
    # constraints or of slow convergence, and to excuse it would lose what they know.
    is_checkable = len(seen.values) >= max(2, len(scene.image))
    for _ in range(tuning.PILOT_ROUNDS if noise else 0):
        assert noise is not None
        misfit = Misfit.of(seen, light, noise, problem.sensitivity)
        excess = 0.0 if misfit.is_narrow else misfit.excess()
        if not (misfit.glare() or (is_checkable and excess > tuning.MODEL_ERROR_EXCESS)):
            break
        # A residual that still falls quickly is only that of an early iterate.
        excess *= admm.iterations**tuning.MODEL_ERROR_DECAY
        if excess > before:
            return Survey(admm.image, light, details, misfit)
        before = excess
        for _ in range(tuning.PILOT_ROUND):
            yield admm.step()
        light = seen.predict(admm.image)
    return Survey(admm.image, light, details, None)


def is_surveyed(scene: Scene, prior: Prior) -> bool:
    """Whether the first estimate that `scene` holds was made by `prior`'s own pilot."""
    return not scene.detail and prior.pilot(scene) == SpectralTV()


def _margins_filled(problem: Problem, scene: Scene, prior: Prior) -> Generator[Step, None, Scene]:
    """Fill in what is unmeasured as if the noise were stronger, and then weaker by degrees.

    Under faint noise it would settle too slowly, while its error was sharpened into ripples.
    """
    noise = tuning.FILLING_NOISE * scene.statistics().roughness
    while noise > tuning.FILLING_FACTOR * scene.noise:
        admm = at_its_guess(problem, replace(scene, noise=noise), prior)
        for _ in range(tuning.FILLING_STEPS):
            yield admm.step()
        scene, noise = replace(scene, image=admm.image), noise / tuning.FILLING_FACTOR
    return scene


def _separated(
    problem: Problem, scene: Scene, prior: Prior, is_brief: bool
) -> Generator[Step, None, Admm]:
    """A convex prior, until the slow exchange of light between the bands has nearly ended.

    It `is_brief` where `_graduated` goes on with that.
    """
    admm = at_its_guess(problem, scene, prior)
    for count in range(
        tuning.BRIEF_PILOT if is_brief else tuning.PILOT_ROUND * tuning.PILOT_ROUNDS
    ):
        yield (step := admm.step())
        if count >= tuning.FEWEST_SEPARATING_STEPS and step.change < tuning.PILOT_SETTLED:
            break
    return admm


def _graduated(problem: Problem, scene: Scene) -> Generator[Step, None, tuple[Admm, Array]]:
    """Reweighted TV, whose threshold comes down from the steepest slopes to the typical one.

    At any one threshold, a star far above it or detail far below it would hardly converge.
    """
    variance, slopes = scene.noise**2, local_slopes(scene.image, scene)
    measure = _Detail(problem, scene)
    details = measure(slopes)
    steepest = float(np.quantile(sampled(slopes, scene), tuning.STEEPEST_SHARE))
    level = max(tuning.FIRST_THRESHOLD * steepest, _geometric_mean(details))
    term = LocalVariation(scene, variance, variance / (tuning.LOCAL_THRESHOLD * level**2))
    term.learn(slopes, details, 1 / details)
    admm, factor = Admm(problem, Regulariser.of([term]), scene, Settings()), 1.0
    for count in range(tuning.MOST_GRADES):
        for index in range(tuning.GRADE_STEPS):
            yield admm.step(1.0 if index else factor)
        details = measure(slopes := local_slopes(admm.image, scene))
        term.learn(slopes, details, 1 / details)
        factor = min(tuning.GRADE_FACTOR, (level / _geometric_mean(details)) ** 2)
        level /= math.sqrt(factor)
        if count and factor < tuning.GRADE_FACTOR:
            break
    return admm, details


class _Detail:
    """MacKay's estimate: the slopes of an estimate, over the share of them that the data fixes.

    It takes nearly their geometric mean, which one bright star cannot sway.
    """

    def __init__(self, problem: Problem, scene: Scene) -> None:
        seen, self._scene = problem.observations, scene
        operator = seen.operator
        passed = operator.power() * len(seen.values) / operator.bands
        noise = 1 / np.median(np.ravel(seen.likelihood.precision)[::7])
        noise += 0 if seen.shared_noise is None else seen.shared_noise
        odds = noise * scene.noise**2 * scene.fourier.laplacian() / (passed + 1e-30)
        self._odds = odds.ravel()[:: 1 + odds.size // 20_000 * 2]
        self._least = tuning.LEAST_DETAIL * scene.noise / math.sqrt(passed.max())
        # No band's typical slope exceeds the root mean square that all the light would give it.
        self._most = scene.statistics().roughness * math.sqrt(operator.bands) + self._least
        self._details = np.full(operator.bands, self._most)

    def __call__(self, slopes: Array) -> Array:
        power = tuning.DETAIL_POWER
        typical = np.mean(sampled(slopes, self._scene) ** power, 1, float) ** (1 / power)
        fixed = np.mean(1 / (1 + self._odds / self._details[:, None] ** 2), 1)
        self._details = np.minimum(typical / np.sqrt(fixed) + self._least, self._most)
        return self._details


def _geometric_mean(values: Array) -> float:
    return math.exp(np.log(values).mean())
