"""Where a prior starts from: a Wiener estimate, then a short run of a cheaper prior."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.boundary import extend, guess_lit
from napari_convinv.model.convolution import Curvature, NormalEquations
from napari_convinv.model.detector import crop
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import zero_frequency
from napari_convinv.model.likelihood import Poisson
from napari_convinv.model.terms import Regulariser
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.choices.noise import filling_error, roughness
from napari_convinv.solver.choices.notches import error_in_notches
from napari_convinv.solver.choices.statistics import fit_statistics, fixed_share
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

_BOX = 4
# A ridge against float32 rounding.
_ROUNDING = 2e-6


def first_scene(problem: Problem, noise: float, noise_is_provisional: bool = False) -> Scene:
    """What the measurements show before any iteration; `noise` is their typical level."""
    seen, inside = problem.observations, problem.feasible.inside
    values, detector, error = seen.values, seen.detector, noise
    if not detector.valid.all():
        error = math.hypot(noise, filling_error(values, detector.valid))
    steps = roughness(values, seen.operator, error)
    lit, evened = inside, values
    if detector.grid != detector.frame:
        lit, evened = guess_lit(values, problem.optics.edge_light, detector.grid)
    lit = lit if inside.all() else inside
    support, floor = crop(inside, detector.frame), np.array(error**2)
    if not isinstance(seen.likelihood, Poisson):
        # A spectrum mixes all the pixels, so it has their mean variance and not a typical one's.
        white = float(np.mean(1 / np.ravel(seen.likelihood.precision)[::7]))
        shared = 0 if seen.shared_noise is None else seen.shared_noise
        floor = floor + noise**2 * (white + shared - 1)
    return Scene(
        fourier=seen.operator.fourier,
        frame=detector.frame,
        image=wiener(problem, evened, error / steps) * lit,
        noise=noise,
        roughness=steps,
        contrast=max(float(values[..., ::2, ::2].std()), noise, tuning.LEAST_CONTRAST),
        unit=problem.units.image,
        statistics=cache(partial(fit_statistics, values, seen.operator, floor, steps, support)),
        fixed_share=partial(fixed_share, seen.operator, floor / steps**2),
        counts_photons=isinstance(seen.likelihood, Poisson),
        lit=lit,
        noise_is_provisional=noise_is_provisional,
    )


def wiener(problem: Problem, values: np.ndarray, noise_to_step: float) -> np.ndarray:
    """The minimiser of ``|y - Hx|^2 + mu |Gx|^2``, with y continued over the margins."""
    operator, detector = problem.observations.operator, problem.observations.detector
    # Made-up pixels fit no scene, and the weak directions of H would magnify that.
    ridge = _ROUNDING + (0 if detector.sees_everything else tuning.WIENER_DAMPING)
    misfit = operator.fourier.forward(extend(values, detector.grid))
    if detector.maps is not None:
        shares = detector.maps.mean((1, 2)) / np.sum(detector.maps.mean((1, 2)) ** 2)
        misfit = np.concatenate([misfit * float(share) for share in shares])
    image = np.zeros_like(misfit, shape=(operator.bands, *misfit.shape[1:]))
    means = np.linalg.pinv(operator.sums, tuning.START_BLIND_BELOW) @ zero_frequency(misfit).real
    if problem.feasible.means is not None:
        means = problem.feasible.means * math.prod(detector.grid)
    NormalEquations(operator, Curvature(ridge, noise_to_step**2)).solve(image, misfit, 1.0)
    zero_frequency(image)[:] = means
    return operator.fourier.inverse(image)


def at_its_guess(problem: Problem, scene: Scene, prior: Prior) -> Admm:
    """A run of `prior` from ``scene.image``, at its own guess of the weight."""
    terms = Regulariser.of(prior.terms(scene, prior.guess_weight(scene)))
    return Admm(problem, terms, scene, Settings())


def piloted(
    problem: Problem, first: Scene, prior: Prior, hurried: bool = False
) -> Generator[Step, None, Scene]:
    """Yield each step of `prior`'s pilots, and return the scene that it starts from."""
    pilot = prior.pilot(first)
    return first if pilot is None else (yield from roughly_solved(problem, first, pilot, hurried))


def roughly_solved(
    problem: Problem, first: Scene, prior: Prior, hurried: bool
) -> Generator[Step, None, Scene]:
    """Run `prior` until the image has nearly settled.

    With real PSFs the model's error often exceeds the noise. When the data shows that, it is
    taken as the noise level from then on, and the run starts again.
    """
    scene, seen = (yield from piloted(problem, first, prior, hurried)), problem.observations
    admm, previous, residual = at_its_guess(problem, scene, prior), np.inf, 0.0
    excess = tuning.MODEL_ERROR_EXCESS * scene.noise
    for count in range(1, tuning.PILOT_ROUNDS + 1):
        for _ in range(tuning.PILOT_ROUND):
            yield (step := admm.step())
        if scene.noise_is_provisional:
            predicted, fall = seen.predict(step.image), count**-tuning.MODEL_ERROR_DECAY
            residual = _coarse_residual(seen, predicted)
            level = _single_image_error(seen, predicted, scene.noise) if count == 1 else 0.0
            if level := residual if residual > max(excess, previous * fall) else level:
                raised = replace(first, noise=level, noise_is_provisional=False)
                return (yield from roughly_solved(problem, raised, prior, hurried))
            previous = residual / fall
        # A large residual needs a second round, to see whether it is still falling.
        may_end = count > 1 or (hurried and residual < excess)
        settled = tuning.PILOT_SETTLED_IN_A_HURRY if hurried else tuning.PILOT_SETTLED
        if may_end and step.change < settled:
            break
    # A later prior may fit less closely than this one, which says nothing of the model.
    return replace(scene, image=admm.image, noise_is_provisional=False)


def settled(problem: Problem, scene: Scene, prior: Automatic) -> Generator[Step, None, Scene]:
    """Run `prior` from an adaptive run's first estimate, until its motion is small.

    With no margins to fill, what several bands do last is to exchange light slowly. That changes
    neither a weight nor a start, and the pilot of correlated bands has done most of it already.
    """
    admm, enough = at_its_guess(problem, scene, prior), prior.settled_motion(scene)
    if len(scene.image) > 1 and scene.frame == scene.fourier.grid:
        enough = math.inf if prior.correlated(scene) else tuning.REFERENCE_HASTE * enough
    for count in range(tuning.PILOT_ROUND * tuning.PILOT_ROUNDS):
        yield (step := admm.step())
        if count >= tuning.FEWEST_STEPS and step.motion < enough:
            break
    return replace(scene, image=admm.image)


def _single_image_error(seen: Observations, predicted: np.ndarray, noise: float) -> float:
    """One image of one slice can be fitted whatever its error, so no residual shows that."""
    if seen.operator.sums.size > 1 or predicted.ndim > 3:
        return 0.0
    image = np.where(seen.detector.valid, seen.values, predicted)[0]
    level = error_in_notches(image, seen.operator, noise)
    return tuning.NOTCH_MARGIN * level if level > noise else 0.0


def _coarse_residual(seen: Observations, predicted: np.ndarray) -> float:
    """The level of white noise that would match the residual's sums over small boxes."""
    residual = (seen.values - predicted) * seen.detector.valid
    residual = residual.reshape(-1, *residual.shape[-2:])
    frames, rows, cols = (n // box for n, box in zip(residual.shape, (1, _BOX, _BOX), strict=True))
    if rows * cols < 16:
        return 0.0
    boxes = residual[:, : rows * _BOX, : cols * _BOX].reshape(frames, rows, _BOX, cols, _BOX)
    return float(np.sqrt(np.mean(boxes.sum((2, 4)) ** 2))) / _BOX
