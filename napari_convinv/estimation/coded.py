"""The initial estimate and the noise of a coded imager.

Its frames show the mask's pattern, and seldom a flat area, so neither can be read from them.
Instead the problem is solved in rounds: first by TV under a strong weight, then by the default
prior, which learns its spectral axes and local covariances anew from each round's image.

The noise follows from pixels that are held out of those rounds. In a linear Gaussian model a pixel
of leverage h has a residual of variance ``sigma^2 (1 - h)`` if it was fitted, and ``sigma^2 / (1 -
h)`` if it was not. So the geometric mean of the two is MacKay's estimate of ``sigma^2``.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.estimation.initial import pilot_run
from napari_convinv.estimation.weighting import typical_noise, weighted
from napari_convinv.model.likelihood import NoiseModel, Poisson
from napari_convinv.model.operators import crop
from napari_convinv.preprocess.noise_level import LEAST_NOISE
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import PriorContext, SceneStatistics
from napari_convinv.priors.spectral_tv import MAX_SPECTRAL_DECAY, SpectralTV
from napari_convinv.priors.total_variation import TotalVariation
from napari_convinv.solver.admm import Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted, acceptance

Array = np.ndarray

FIRST_GRADIENT: Fitted[float] = 0.3
"""The RMS gradient that is assumed at first, over the back-projection's contrast."""
PILOT_NOISES: Fitted[tuple[float, ...]] = (0.3, 0.12)
"""The least noise level of each round of TV, over that gradient. Higher converges sooner."""
ROUNDS: Fitted[tuple[int, int]] = (2, 5)
ROUND_ITERATIONS: Fitted[int] = 20
"""The rounds of the default prior, for one band and for several, of which the last has all the
pixels; and the iterations of any round. More is better, and slower."""
SPIKE_THRESHOLD: Fitted[float] = 5.0
"""In local standard deviations of a residual. More keeps more hot pixels and highlights."""
HELD_OUT_SHARE: Fitted[float] = 0.04
"""The fraction of pixels. More gives a steadier noise level, and a poorer initial estimate."""
RISE_THRESHOLD: Fitted[float] = 2.5
"""The variance at bright pixels over that at dark ones, from which there is shot noise; and
likewise of edges over flat areas, for model error. More takes more noise to be white."""
EDGE_ERROR_MARGIN: Fitted[float] = 1.3
"""That error counts as white noise this many times as strong. More is smoother."""
LEAST_MASK_CONTRAST: Fitted[float] = 0.06
"""The share of a mask's pattern that the frames must show. A real CASSI's show 12 to 37%."""
_MOST_HELD_OUT, _FEWEST_IN_A_BIN, _BINS = 10_000, 60, 6
_MEDIAN_OF_NORMAL = 0.6745


def coded_context(problem: Problem, noise: float, is_correlated: bool = True) -> PriorContext:
    """What `wiener_context` is for a convolution, from a normalised back-projection."""
    observations, frame = problem.observations, problem.feasible.frame
    model, valid = observations.model, observations.valid
    flat = np.ones((problem.blur.bands, *model.grid), observations.values.dtype)

    def back_projected(values: Array) -> Array:
        return ndimage.gaussian_filter(model.adjoint(values * valid).mean(0), 1.5, mode="wrap")

    seen, reach = back_projected(observations.values), back_projected(model.apply(flat))
    damping = 1e-3 * np.abs(reach).max()
    image = flat * ((seen + damping * seen.sum() / reach.sum()) / (np.abs(reach) + damping))
    contrast, kind = max(float(crop(image, frame).std()), 1e-3), observations.likelihood
    context = PriorContext(
        fourier=model.convolution.fourier,
        frame=frame,
        image=image,
        noise=noise,
        gradient_rms=0.0,
        contrast=contrast,
        unit=problem.units.image,
        statistics=lambda: SceneStatistics(MAX_SPECTRAL_DECAY * is_correlated, 0.0),
        has_shot_noise=isinstance(kind, Poisson),
        illuminated=problem.feasible.inside,
        cost_scale=kind.level * kind.gain / noise**2 if isinstance(kind, Poisson) else 1.0,
        is_coded=True,
    )
    return with_gradient(problem, context, FIRST_GRADIENT * contrast)


def with_gradient(
    problem: Problem, context: PriorContext, rms: float | None = None
) -> PriorContext:
    """`context` with the statistics that follow from an RMS gradient: by default, its image's."""
    if rms is None:
        steps = [np.diff(context.cropped, axis=axis).ravel() for axis in (1, 2)]
        rms = max(float(np.sqrt(np.mean(np.concatenate([*steps, [0]]) ** 2))), 1e-4)
    statistics = SceneStatistics(context.statistics().decay, rms)
    power, noise = problem.measured_power() + 1e-30, context.noise
    gain = float(np.mean(power / (power + (noise / rms) ** 2 * context.fourier.laplacian())))
    return replace(
        context, gradient_rms=rms, statistics=lambda: statistics, wiener_gain=lambda: gain
    )


def stated_noise(problem: Problem, settings: Settings) -> NoiseModel | None:
    """The noise in the solver's units, if the settings state all of it."""
    unit, is_poisson = problem.units.data, settings.noise == "poisson"
    gain = 0.0 if settings.noise == "gaussian" else settings.gain
    if gain == "auto" or (settings.noise_sigma == "auto" and not is_poisson):
        return None
    if settings.noise == "gaussian":
        return NoiseModel(problem.noise**2)
    read = 0.0 if is_poisson else float(np.mean(np.square(settings.noise_sigma)))
    return NoiseModel(read / unit**2, gain / unit)


class CodedEstimate(NamedTuple):
    """What the rounds find."""

    context: PriorContext
    noise: NoiseModel
    outliers: Array
    """The pixels that were left out."""


def coded_estimate(
    problem: Problem, settings: Settings, noise: NoiseModel | None
) -> Generator[Step, None, CodedEstimate]:
    """Run the rounds on a Gaussian `problem`, and estimate the `noise` unless it is given.

    Another prior at a stated weight needs only those of TV.
    """
    observations, model = problem.observations, problem.observations.model
    prior = settings.prior if isinstance(settings.prior, Automatic) else Automatic()
    held, outliers = np.zeros((2, *observations.valid.shape), bool)
    # Only on request, since a mask makes highlights look the same.
    if settings.remove_spikes is True:
        smooth = model.apply(coded_context(problem, 0.0).image)
        outliers = observations.valid & _stand_out(observations.values - smooth)
    context = coded_context(problem.without(outliers), 0.0, prior.correlated_bands is not False)
    pilot = SpectralTV() if prior.correlated(context) else TotalVariation()
    floors = [level * context.gradient_rms for level in PILOT_NOISES]
    if prior is settings.prior or settings.weight == "auto":
        floors += [0.0] * ROUNDS[len(context.image) > 1]
    has_masks = problem.blur.coding is not None and problem.blur.coding.has_masks
    if noise is None:
        share = min(HELD_OUT_SHARE, _MOST_HELD_OUT / held.size)
        held = (
            observations.valid & ~outliers & (np.random.default_rng(0).random(held.shape) < share)
        )
    found, predicted = noise or NoiseModel(0.0), model.apply(context.image)
    for count, floor in enumerate(floors, 1):
        is_last = count == len(floors) and not floor
        part = problem.without(outliers if is_last else outliers | held)
        used = found if typical_noise(problem, found, predicted) > floor else NoiseModel(floor**2)
        context = replace(context, noise=typical_noise(problem, used, predicted))
        context = context if floor else with_gradient(problem, context)
        admm = pilot_run(
            weighted(part, used, predicted, context.noise), context, pilot if floor else prior
        )
        for _ in range(ROUND_ITERATIONS):
            yield admm.step()
        context, predicted = replace(context, image=admm.image), model.apply(admm.image)
        if noise is None and not is_last:
            # What the first rounds leave of bright detail would pass for shot noise.
            may_find_shot = settings.is_adaptive and count > min(
                len(PILOT_NOISES) + 1, len(floors) - 2
            )
            has_shot = settings.noise != "gaussian" or (None if may_find_shot else False)
            found = _noise_of_residual(part, predicted, held, has_shot)
            if may_find_shot and not has_masks:
                found = _with_edge_error(part, predicted, held, found)
    context = replace(context, noise=typical_noise(problem, found, predicted))
    return CodedEstimate(with_gradient(problem, context), found, outliers)


def diagnose_scene_mask(problem: Problem) -> Iterator[Diagnostic]:
    """Regress the frames' fine pattern on the one that the mask gives a smooth scene.

    The slope is 1 for the right mask. A wrong one leaves no residual, as it passes for noise.
    """
    coding, observations = problem.blur.coding, problem.observations
    if coding is None or coding.scene_mask is None:
        return
    first = coded_context(problem, 1.0).image
    smooth = np.broadcast_to(ndimage.gaussian_filter(first[0], 4, mode="wrap"), first.shape)
    seen, pattern = (
        (each - ndimage.uniform_filter(each, 3, axes=(1, 2)))[observations.valid].astype(float)
        for each in (observations.values, observations.model.apply(smooth))
    )
    energy = pattern @ pattern or np.inf
    slope, error = seen @ pattern / energy, np.linalg.norm(seen * pattern) / energy
    is_absent = slope < LEAST_MASK_CONTRAST + error and slope + 3 * error < 0.25
    if energy < np.inf and seen.any() and is_absent:
        yield Diagnostic(
            "mask-mismatch",
            "error",
            f"The frames show only {max(slope, 0):.0%} of the pattern that scene_mask predicts: "
            "check that it is this instrument's, and not shifted, flipped or of another scale.",
        )


def _stand_out(residual: Array) -> Array:
    """Hot pixels: where a smooth fit misses by far more than nearby."""
    sizes = np.abs(residual)
    nearby = ndimage.median_filter(sizes, 5, axes=(1, 2))
    return sizes * _MEDIAN_OF_NORMAL > SPIKE_THRESHOLD * np.maximum(nearby, np.median(sizes))


def _noise_of_residual(
    problem: Problem, predicted: Array, held: Array, has_shot: bool | None
) -> NoiseModel:
    """The variance in bins of intensity, and a line through them."""
    residual = np.abs(problem.observations.values - predicted) * problem.sensitivity
    intensity = np.maximum(predicted * problem.sensitivity, 0)
    levels, variances = _binned(intensity, residual, problem.observations.valid, held)
    white, ratio = float(np.median(variances)), variances[-1] / variances[0]
    share = acceptance(ratio, RISE_THRESHOLD) if has_shot is None else has_shot
    (read, gain), _ = optimize.nnls(np.c_[1 / variances, levels / variances], np.ones(len(levels)))
    return NoiseModel(
        float(max(white + share * (read - white), LEAST_NOISE**2)), float(share * gain)
    )


def _with_edge_error(
    problem: Problem, predicted: Array, held: Array, noise: NoiseModel
) -> NoiseModel:
    """`noise`, with any error that rises at edges counted in, for frames that have no mask.

    Inexact shifts and a camera's processing leave such an error, and more frames do not average it.
    """
    residual = np.abs(problem.observations.values - predicted) * problem.sensitivity
    slopes = ndimage.gaussian_gradient_magnitude(predicted, 0.7, axes=(1, 2))
    modelled = noise.pixel_variance(predicted * problem.sensitivity)
    valid = problem.observations.valid
    # The fitted pixels alone decide: they are many, and under white noise lower at edges.
    _, relative = _binned(slopes, residual / np.sqrt(modelled), valid, held & False)
    share = acceptance(relative[-1] / relative[0], RISE_THRESHOLD)
    error = EDGE_ERROR_MARGIN**2 * _binned(slopes, residual, valid, held)[1][-1]
    return replace(noise, read=noise.read + float(share * error))


def _binned(feature: Array, residual: Array, fitted: Array, held: Array) -> tuple[Array, Array]:
    """In quantile bins of a `feature`: its median, and the variance that the `residual` implies."""
    step = 1 + fitted.sum() // (10 * _MOST_HELD_OUT)
    inside = feature[fitted][::step], residual[fitted][::step]
    outside = (feature[held], residual[held]) if held.sum() > 2 else inside
    count, medians = int(np.clip(len(outside[0]) // _FEWEST_IN_A_BIN, 1, _BINS)), []
    for pair in (inside, outside):
        bins = np.array_split(np.argsort(pair[0]), count)
        medians.append([[np.median(values[each]) for each in bins] for values in pair])
    (levels, seen), (_, unseen) = np.array(medians, float)
    return levels, np.maximum(seen * unseen / _MEDIAN_OF_NORMAL**2, LEAST_NOISE**2)
