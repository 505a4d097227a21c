"""The initial image: a Wiener estimate, then a warm start by a short run of a cheaper prior."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from napari_convinv.estimation.model_error import BOX, error_at_mtf_zeros
from napari_convinv.estimation.noise import inpainting_error
from napari_convinv.estimation.scene_statistics import fit_statistics, gradient_rms, wiener_gain
from napari_convinv.model.boundary import extend, guess_illuminated
from napari_convinv.model.convolution import Curvature, NormalEquations
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import zero_frequency
from napari_convinv.model.likelihood import Poisson
from napari_convinv.model.operators import crop, mode_maps
from napari_convinv.model.terms import Regulariser
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted

Array = np.ndarray
PilotSteps = Generator[Step, None, PriorContext]
"""Yields each of its iterations, and returns the context with its image."""

WIENER_NULL_THRESHOLD: Fitted[float] = 0.05
"""H's relative gain below which a band mean does not start from the data. More starts fewer."""
WIENER_RIDGE: Fitted[float] = 0.01
"""Tikhonov damping where pixels are extrapolated. More amplifies them less, and starts softer."""
LEAST_CONTRAST: Fitted[float] = 0.02
"""A floor on the scene's contrast. With more, flat scenes converge sooner, and faint ones later."""
PILOT_ROUND: Fitted[int] = 20
PILOT_ROUNDS: Fitted[int] = 5
"""A pilot's iterations between checks, and its most checks. More is better, and slower."""
PILOT_TOLERANCE: Fitted[float] = 1e-3
ROUGH_PILOT_TOLERANCE: Fitted[float] = 3e-3
"""The relative change at which a pilot ends; and one that serves only the weight's search."""
REFERENCE_TOLERANCE: Fitted[float] = 10.0
"""On periodic bands, the reference image's last step, over that of a converged run."""
FEWEST_ITERATIONS: Fitted[int] = 15
"""Before which no run has converged: the local models are updated at the tenth."""
MODEL_ERROR_EXCESS: Fitted[float] = 2.0
MODEL_ERROR_DECAY: Fitted[float] = 1 / 3
"""A residual so many times the noise is model error, unless it falls by this power law."""
MTF_ZERO_MARGIN: Fitted[float] = 1.5
"""Error found at the MTF's zeros gathers at edges, so it counts this much more."""
# A ridge against float32 rounding.
_ROUNDING = 2e-6


def wiener_context(problem: Problem, noise: float) -> PriorContext:
    """What the measurements show before any iteration; `noise` is their typical level."""
    observations, convolution = problem.observations, problem.convolution
    frame, inside = problem.feasible.frame, problem.feasible.inside
    values, error = observations.values, noise
    if not observations.valid.all():
        error = math.hypot(noise, inpainting_error(values, observations.valid))
    rms = gradient_rms(values, convolution, error)
    illuminated, flattened = inside, values
    if inside.shape != frame:
        illuminated, flattened = guess_illuminated(values, problem.blur.edge_profiles, inside.shape)
    illuminated = illuminated if inside.all() else inside
    floor = np.array(error**2)
    if not isinstance(observations.likelihood, Poisson):
        # A spectrum mixes all the pixels, so it has their mean variance and not a typical one's.
        white = float(np.mean(1 / np.ravel(observations.likelihood.precision)[::7]))
        correlated = 0 if observations.correlated_noise is None else observations.correlated_noise
        floor = floor + noise**2 * (white + correlated - 1)
    support, kind = crop(inside, frame), observations.likelihood
    # The error of inpainting affects the start, and not what the data determines.
    noise_to_gradient = (floor - error**2 + noise**2) / rms**2
    return PriorContext(
        fourier=convolution.fourier,
        frame=frame,
        image=wiener(problem, flattened, error / rms) * illuminated,
        noise=noise,
        gradient_rms=rms,
        contrast=max(float(values[..., ::2, ::2].std()), noise, LEAST_CONTRAST),
        unit=problem.units.image,
        statistics=cache(partial(fit_statistics, values, convolution, floor, rms, support)),
        wiener_gain=cache(partial(wiener_gain, convolution, noise_to_gradient)),
        has_shot_noise=isinstance(observations.likelihood, Poisson),
        illuminated=illuminated,
        background=problem.feasible.background,
        cost_scale=kind.level * kind.gain / noise**2 if isinstance(kind, Poisson) else 1.0,
    )


def wiener(problem: Problem, values: Array, noise_to_gradient: float) -> Array:
    """The Wiener estimate: minimise ``|y - Hx|^2 + mu |Gx|^2``, y extended over the margins."""
    convolution, model = problem.convolution, problem.observations.model
    # Extrapolated pixels fit no scene, and the weak directions of H would amplify that.
    ridge = _ROUNDING + (0 if problem.observations.is_complete else WIENER_RIDGE)
    residual = convolution.fourier.forward(extend(values, model.grid))
    if problem.blur.mode_weights is not None and (maps := mode_maps(model.detector)) is not None:
        weights = maps.mean((1, 2)) / np.sum(maps.mean((1, 2)) ** 2)
        residual = np.concatenate([residual * float(weight) for weight in weights])
    image = np.zeros_like(residual, shape=(convolution.bands, *residual.shape[1:]))
    means = np.linalg.pinv(convolution.sums, WIENER_NULL_THRESHOLD) @ zero_frequency(residual).real
    if problem.feasible.means is not None:
        means = problem.feasible.means * math.prod(model.grid)
    NormalEquations(convolution, Curvature(ridge, noise_to_gradient**2)).solve(image, residual, 1.0)
    zero_frequency(image)[:] = means
    return convolution.fourier.inverse(image)


def pilot_run(problem: Problem, context: PriorContext, prior: Prior) -> Admm:
    """A run of `prior` from ``context.image``, at its own guess of the weight."""
    terms = Regulariser.of(prior.terms(context, prior.guess_weight(context)))
    return Admm(problem, terms, context, Settings())


def warm_start(
    problem: Problem,
    first: PriorContext,
    prior: Prior | None,
    checks_noise: bool = False,
    rough: bool = False,
) -> PilotSteps:
    """Run the pilot `prior`, after its own pilots, until its image has nearly converged.

    With real PSFs the model error often exceeds the noise. If it `checks_noise` and the residual
    shows that, the error is taken as the noise level, and the run starts again.
    """
    if prior is None:
        return first
    own_pilot = prior.pilot(first)
    context = yield from warm_start(problem, first, own_pilot, checks_noise, rough)
    # A later prior may fit less closely than the first, which says nothing of the model.
    checks_noise &= own_pilot is None
    observations, admm = problem.observations, pilot_run(problem, context, prior)
    previous, residual, excess = np.inf, 0.0, MODEL_ERROR_EXCESS * context.noise
    for count in range(1, PILOT_ROUNDS + 1):
        for _ in range(PILOT_ROUND):
            yield (step := admm.step())
        if checks_noise:
            predicted, fall = observations.model.apply(step.image), count**-MODEL_ERROR_DECAY
            residual = _box_residual(observations, predicted)
            level = _single_image_error(problem, predicted, context.noise) if count == 1 else 0.0
            if level := residual if residual > max(excess, previous * fall) else level:
                raised = replace(first, noise=level)
                return (yield from warm_start(problem, raised, prior, rough=rough))
            previous = residual / fall
        # A large residual needs a second round, to see whether it is still falling.
        may_end = count > 1 or (rough and residual < excess)
        if may_end and step.change < (ROUGH_PILOT_TOLERANCE if rough else PILOT_TOLERANCE):
            break
    return replace(context, image=admm.image)


def reference_image(problem: Problem, context: PriorContext, prior: Automatic) -> PilotSteps:
    """Run the default `prior` from an adaptive run's initial estimate, until its step is small.

    With no margins to fill, what several bands do last is to exchange flux slowly. That changes
    neither a weight nor a start, and the pilot of correlated bands has done most of it already.
    """
    admm, enough = pilot_run(problem, context, prior), prior.settled_motion(context)
    if len(context.image) > 1 and context.frame == context.fourier.grid:
        enough = math.inf if prior.correlated(context) else REFERENCE_TOLERANCE * enough
    for count in range(PILOT_ROUND * PILOT_ROUNDS):
        yield (step := admm.step())
        if count >= FEWEST_ITERATIONS and step.rms_change < enough:
            break
    return replace(context, image=admm.image)


def _single_image_error(problem: Problem, predicted: Array, noise: float) -> float:
    """One image of one slice can be fitted whatever its error, so no residual shows that."""
    if problem.convolution.sums.size > 1 or predicted.ndim > 3:
        return 0.0
    image = np.where(problem.observations.valid, problem.observations.values, predicted)[0]
    level = error_at_mtf_zeros(image, problem.convolution, noise)
    return MTF_ZERO_MARGIN * level if level > noise else 0.0


def _box_residual(observations: Observations, predicted: Array) -> float:
    """The level of white noise that would match the residual's sums over small boxes."""
    residual = (observations.values - predicted) * observations.valid
    residual = residual.reshape(-1, *residual.shape[-2:])
    frames, rows, cols = (n // box for n, box in zip(residual.shape, (1, BOX, BOX), strict=True))
    if rows * cols < 16:
        return 0.0
    boxes = residual[:, : rows * BOX, : cols * BOX].reshape(frames, rows, BOX, cols, BOX)
    return float(np.sqrt(np.mean(boxes.sum((2, 4)) ** 2))) / BOX
