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
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.priors.local_gaussian import (
    LocalModel,
    emission_fraction,
    geometric_mean,
    gradient_magnitude,
    local_gaussian_terms,
)
from napari_convinv.priors.smooth import Smooth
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
"""Of the convex pilot on several bands; and where `continuation` goes on from it."""
FIRST_THRESHOLD: Fitted[float] = 1.7
"""The continuation starts at this multiple of the steepest gradient. More is slower."""
CONTINUATION_FACTOR: Fitted[float] = 2.5
"""By which the penalty rises in each round. More is quicker, with more ringing at stars."""
ROUND: Fitted[int] = 4
"""The iterations of a round. More is better, and slower."""
_MOST_ROUNDS = 50
_UNBALANCED = Settings(adapt_penalty=False)
GRADIENT_MEAN_POWER: Fitted[float] = 0.1
"""Of the power mean of the gradients. With more, stars and edges count more, so it is sharper."""
LEAST_GRADIENT_SCALE: Fitted[float] = 0.06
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
    problem: Problem, context: PriorContext, prior: Prior, noise: NoiseModel | None
) -> Generator[Step, None, InitialEstimate]:
    """Inpaint the margins, unmix the bands by (spectral) TV, then run `continuation`.

    It yields each iteration. The residual is checked against `noise`, if that is given.
    """
    observations, predict, scales = problem.observations, problem.observations.model.apply, None
    frames, bands = len(observations.values), len(context.image)
    is_smooth = isinstance(prior, Smooth)
    if context.is_volume and bands == 1 and not is_smooth:
        # Its prior learns the scene as it goes, and one volume is fitted whatever its error.
        return InitialEstimate(context.image, predict(context.image))
    default = prior if isinstance(prior, Automatic) else Automatic()
    correlated = not is_smooth and default.correlated(context)
    correlated &= not (frames >= bands and default.partly_correlated(context))
    convex = SpectralTV() if correlated else TotalVariation()
    if not observations.is_complete:
        context = yield from _inpaint(problem, context, convex)
    # With fewer measurements than bands, a pilot is too far off to tell each band's gradients.
    reweights = not (correlated or frames < bands or (context.is_volume and not is_smooth))
    if bands > 1:
        admm = pilot_run(problem, context, convex)
        for count in range(BRIEF_UNMIXING_ITERATIONS if reweights else PILOT_ROUND * PILOT_ROUNDS):
            yield (step := admm.step())
            if count >= FEWEST_UNMIXING_ITERATIONS and step.change < PILOT_TOLERANCE:
                break
        context = replace(context, image=admm.image)
    if reweights:
        admm, scales = yield from continuation(problem, context)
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


def continuation(
    problem: Problem, context: PriorContext
) -> Generator[Step, None, tuple[Admm, Array]]:
    """Run the local Gaussian model under a rising penalty; return each band's gradient scale too.

    The penalty sets a threshold, which comes down from the steepest gradients to the typical one.
    At any single threshold, a star far above it or detail far below it would hardly converge.
    """
    variance, emission = context.cost_scale * context.noise**2, emission_fraction(context)
    update_scales, image = _GradientScale(problem, context), context.image
    gradients = gradient_magnitude(image, context)
    update_scales(gradients)

    def model_of(scales: Array) -> LocalModel:
        sparsity = context.statistics().gradient_rms / geometric_mean(scales)
        return LocalModel.of(replace(context, sparsity=sparsity), image, scales, emission)

    model = model_of(update_scales(gradients))
    scale = geometric_mean(model.scales)
    level = max(FIRST_THRESHOLD * float(gradients.max()), scale)
    terms = local_gaussian_terms(context, variance / scale, model)
    for term in terms:
        term.rescale((scale / level) ** 2)
    admm, factor = Admm(problem, Regulariser.of([*terms]), context, _UNBALANCED), 1.0
    for count in range(_MOST_ROUNDS):
        for index in range(ROUND):
            yield admm.step(1.0 if index else factor)
        if count and factor < CONTINUATION_FACTOR:
            break
        image = admm.image
        model = model_of(update_scales(gradient_magnitude(image, context)))
        for term in terms:
            term.fit(model, term.penalty / variance)
        factor = min(CONTINUATION_FACTOR, (level / geometric_mean(model.scales)) ** 2)
        level /= math.sqrt(factor)
    return admm, model.scales


class _GradientScale:
    """Estimate each band's gradient scale by one evidence-maximisation update (MacKay) a call.

    That is ``m / sqrt(gamma)``. m is a power mean of the gradient magnitude, nearly geometric, so
    that one bright star cannot sway it. gamma, the mean Wiener gain, is the fraction of parameters
    that the data determines.
    """

    def __init__(self, problem: Problem, context: PriorContext) -> None:
        observations, bands = problem.observations, len(context.image)
        power = problem.measured_power()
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
        mean = np.mean(gradients**power, 1, float) ** (1 / power)
        gamma = np.mean(1 / (1 + self._inverse_snr / self._scales[:, None] ** 2), 1)
        self._scales = np.minimum(mean / np.sqrt(gamma) + self._least, self._most)
        return self._scales
