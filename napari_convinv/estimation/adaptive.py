"""An adaptive run's initial estimate, which also measures the scene and checks the noise model."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_convinv.estimation.initial import (
    MODEL_ERROR_DECAY,
    MODEL_ERROR_EXCESS,
    PILOT_ROUND,
    PILOT_ROUNDS,
    PILOT_TOLERANCE,
    PilotSteps,
    pilot_run,
)
from napari_convinv.estimation.model_error import ResidualAnalysis
from napari_convinv.model.likelihood import NoiseModel
from napari_convinv.model.terms import Regulariser
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.priors.reweighted_tv import (
    REWEIGHTED_TV_THRESHOLD,
    ReweightedTV,
    sample_frame,
    smoothed_gradient_magnitude,
)
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.priors.total_variation import TotalVariation
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted

Array = np.ndarray

INPAINTING_NOISE: Fitted[float] = 0.15
"""The noise level at which margins are first filled, over `gradient_rms`. More is slower."""
INPAINTING_FACTOR: Fitted[float] = 3.0
INPAINTING_ITERATIONS: Fitted[int] = 15
"""It falls by this factor after so many iterations. Falling faster leaves more ringing."""
FEWEST_UNMIXING_ITERATIONS: Fitted[int] = 30
BRIEF_UNMIXING_ITERATIONS: Fitted[int] = 10
"""Of the convex pilot on several bands; and where `reweighted_tv` goes on from it."""
STEEPEST_QUANTILE: Fitted[float] = 0.999
FIRST_THRESHOLD: Fitted[float] = 2.0
"""The first threshold is this multiple of that quantile of the gradients. More is slower."""
CONTINUATION_FACTOR: Fitted[float] = 2.5
"""By which the penalty rises at each reweighting. More is quicker, with more ringing at stars."""
REWEIGHT_EVERY: Fitted[int] = 5
MOST_REWEIGHTINGS: Fitted[int] = 50
"""Iterations between reweightings, and a bound. More is better, and slower."""
GRADIENT_MEAN_POWER: Fitted[float] = 0.1
"""Of the power mean of the gradients. With more, stars and edges count more, so it is sharper."""
LEAST_GRADIENT_SCALE: Fitted[float] = 0.5
"""In noise levels. With more, smooth areas keep more faint detail, and more noise."""


class InitialEstimate(NamedTuple):
    """What an adaptive run's pilot finds."""

    image: Array
    predicted: Array
    """Its measurements, from which each pixel's shot noise follows."""
    gradient_scales: Array | None = None
    """Each band's gradient at a typical pixel; None where the bands cannot be told apart."""
    model_error: ResidualAnalysis | None = None
    """A residual beyond the noise, which more iterations do not remove."""


def initial_estimate(
    problem: Problem, context: PriorContext, correlated: bool, noise: NoiseModel | None
) -> Generator[Step, None, InitialEstimate]:
    """Inpaint the margins, unmix the bands by (spectral) TV, then run `reweighted_tv`.

    It yields each iteration. The residual is checked against `noise`, if that is given.
    """
    observations, predict, scales = problem.observations, problem.observations.model.apply, None
    frames, bands = len(observations.values), len(context.image)
    if context.is_volume and bands == 1:
        # Its prior learns the scene as it goes, and one volume is fitted whatever its error.
        return InitialEstimate(context.image, predict(context.image))
    convex = SpectralTV() if correlated else TotalVariation()
    if not observations.is_complete:
        context = yield from _inpaint(problem, context, convex)
    # With fewer measurements than bands, a pilot is too far off to tell each band's gradients.
    reweights = not (correlated or context.is_volume or frames < bands)
    if bands > 1:
        admm = pilot_run(problem, context, convex)
        for count in range(BRIEF_UNMIXING_ITERATIONS if reweights else PILOT_ROUND * PILOT_ROUNDS):
            yield (step := admm.step())
            if count >= FEWEST_UNMIXING_ITERATIONS and step.change < PILOT_TOLERANCE:
                break
        context = replace(context, image=admm.image)
    if reweights:
        admm, scales = yield from reweighted_tv(problem, context)
    before, predicted = math.inf, predict(admm.image)
    # With fewer measurements than bands, or only one, a smooth residual is the work of the
    # constraints or of slow convergence, and to excuse it would lose what they know.
    is_checkable = frames >= max(2, bands)
    for _ in range(PILOT_ROUNDS if noise else 0):
        assert noise is not None
        residual = ResidualAnalysis.of(
            observations.values, observations.valid, predicted, noise, problem.sensitivity
        )
        excess = 0.0 if residual.is_narrow else residual.excess()
        if not (residual.psf_error_fraction() or (is_checkable and excess > MODEL_ERROR_EXCESS)):
            break
        # A residual that still falls quickly is only that of an early iterate.
        excess *= admm.iterations**MODEL_ERROR_DECAY
        if excess > before:
            return InitialEstimate(admm.image, predicted, scales, residual)
        before = excess
        for _ in range(PILOT_ROUND):
            yield admm.step()
        predicted = predict(admm.image)
    return InitialEstimate(admm.image, predicted, scales)


def _inpaint(problem: Problem, context: PriorContext, prior: Prior) -> PilotSteps:
    """Fill what is unmeasured by continuation: as if the noise were strong, then weaker by steps.

    Under faint noise it would converge too slowly, while its error was sharpened into ringing.
    """
    noise = INPAINTING_NOISE * context.statistics().gradient_rms
    while noise > INPAINTING_FACTOR * context.noise:
        admm = pilot_run(problem, replace(context, noise=noise), prior)
        for _ in range(INPAINTING_ITERATIONS):
            yield admm.step()
        context, noise = replace(context, image=admm.image), noise / INPAINTING_FACTOR
    return context


def reweighted_tv(
    problem: Problem, context: PriorContext
) -> Generator[Step, None, tuple[Admm, Array]]:
    """Iteratively reweighted TV, with continuation; it returns each band's gradient scale too.

    The soft threshold comes down from the steepest gradients to the typical one. At any single
    threshold, a star far above it or detail far below it would hardly converge.
    """
    variance, gradients = context.noise**2, smoothed_gradient_magnitude(context.image, context)
    update_scales = _GradientScale(problem, context)
    scales = update_scales(gradients)
    steepest = float(np.quantile(sample_frame(gradients, context), STEEPEST_QUANTILE))
    level = max(FIRST_THRESHOLD * steepest, _geometric_mean(scales))
    term = ReweightedTV(context, variance, variance / (REWEIGHTED_TV_THRESHOLD * level**2))
    term.set_weights(gradients, scales, 1 / scales)
    admm, factor = Admm(problem, Regulariser.of([term]), context, Settings()), 1.0
    for count in range(MOST_REWEIGHTINGS):
        for index in range(REWEIGHT_EVERY):
            yield admm.step(1.0 if index else factor)
        scales = update_scales(gradients := smoothed_gradient_magnitude(admm.image, context))
        term.set_weights(gradients, scales, 1 / scales)
        factor = min(CONTINUATION_FACTOR, (level / _geometric_mean(scales)) ** 2)
        level /= math.sqrt(factor)
        if count and factor < CONTINUATION_FACTOR:
            break
    return admm, scales


class _GradientScale:
    """Estimate each band's gradient scale by one evidence-maximisation update (MacKay) a call.

    That is ``m / sqrt(gamma)``. m is a power mean of the gradient magnitude, nearly geometric, so
    that one bright star cannot sway it. gamma, the mean Wiener gain, is the fraction of parameters
    that the data determines.
    """

    def __init__(self, problem: Problem, context: PriorContext) -> None:
        observations, bands, self._context = problem.observations, len(context.image), context
        power = problem.convolution.power() * len(observations.values) / bands
        noise = 1 / np.median(np.ravel(observations.likelihood.precision)[::7])
        noise += 0 if observations.correlated_noise is None else observations.correlated_noise
        inverse_snr = noise * context.noise**2 * context.fourier.laplacian() / (power + 1e-30)
        self._inverse_snr = inverse_snr.ravel()[:: 1 + inverse_snr.size // 20_000 * 2]
        self._least = LEAST_GRADIENT_SCALE * context.noise / math.sqrt(power.max())
        # No band's typical gradient exceeds the RMS that all the flux would give it.
        self._most = context.statistics().gradient_rms * math.sqrt(bands) + self._least
        self._scales = np.full(bands, self._most)

    def __call__(self, gradients: Array) -> Array:
        power = GRADIENT_MEAN_POWER
        mean = np.mean(sample_frame(gradients, self._context) ** power, 1, float) ** (1 / power)
        gamma = np.mean(1 / (1 + self._inverse_snr / self._scales[:, None] ** 2), 1)
        self._scales = np.minimum(mean / np.sqrt(gamma) + self._least, self._most)
        return self._scales


def _geometric_mean(values: Array) -> float:
    return math.exp(np.log(values).mean())
