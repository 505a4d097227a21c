"""A run's `NoiseModel`: what its settings state, and the rest from the measurements."""

import math
from dataclasses import replace

import numpy as np

from napari_convinv.estimation.fixed_patterns import jpeg_variance, stripe_variances
from napari_convinv.estimation.model_error import least_error_at_mtf_zeros
from napari_convinv.estimation.noise_spectrum import block_spectra, fit_noise, sample_blocks
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.likelihood import NoiseModel, Poisson
from napari_convinv.preprocess.noise_level import LEAST_NOISE, UNEVEN_NOISE
from napari_convinv.preprocess.stack import with_detector_noise
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted

Array = np.ndarray

MOST_HOLES: Fitted[float] = 0.08
"""The fraction of a block that may be inpainted. More gives more blocks, which hide more noise."""
HARMFUL_HOLES: Fitted[float] = 0.5
"""The inpainting error, in noise levels, beyond which the noise is fitted again after a pilot."""
WHITE_FLOOR: Fitted[float] = 0.05
"""Of the correlated noise's peak power, added as white. More trusts the finest detail less."""
SAME_NOISE: Fitted[tuple[float, float]] = (0.68, 1.25)
"""The ratios of white variance within which the first estimate stands."""
FIRST_MTF_ZERO: Fitted[float] = 0.15
"""In cycles a pixel, where a typical blur has it. With more, correlated noise explains less."""
MTF_ZERO_GAIN: Fitted[float] = 25.0
"""A fit absorbs error, which gathers at edges, so the variance there counts this much more."""
CALM_QUANTILE: Fitted[float] = 0.1
"""Of the blocks' variances, which bounds that error. More smooths crowded skies more."""


def first_noise_model(problem: Problem) -> NoiseModel:
    """The noise that the likelihood of `problem` assumes, as it was first estimated."""
    kind = problem.observations.likelihood
    return NoiseModel(0.0, kind.gain) if isinstance(kind, Poisson) else NoiseModel(problem.noise**2)


def estimate_noise(
    problem: Problem, settings: Settings, predicted: Array | None = None
) -> NoiseModel:
    """The noise model in the solver's units: what `settings` state, and the rest by `fit_noise`.

    Missing pixels are taken from a pilot's `predicted` measurements, or else from their neighbours.
    """
    observations, unit = problem.observations, problem.units.data
    has_shot, noise = settings.noise == "shot-read", first_noise_model(problem)
    if settings.noise == "poisson" or (settings.noise_sigma != "auto" and not has_shot):
        return noise
    read, gain = None, None
    if settings.noise_sigma != "auto":
        read = float(np.mean(np.square(settings.noise_sigma))) / unit**2
    if has_shot and settings.gain != "auto":
        gain = settings.gain / unit
    if read is not None and gain is not None:
        return NoiseModel(read, gain)
    values = observations.values
    values = values if predicted is None else np.where(observations.valid, values, predicted)
    is_inpainted = predicted is not None or not has_harmful_holes(problem)
    noise = _fitted(problem, values, has_shot, MOST_HOLES if is_inpainted else 0.0) or noise
    if read is not None or gain is not None:
        # The fit knows the variance at one intensity. What is not stated must give that.
        level = noise.zero if noise.gain else max(float(np.median(values)), problem.noise)
        if gain is not None:
            read = max(noise.read - gain * level, LEAST_NOISE**2)
            return replace(noise, read=read, gain=gain, zero=0.0)
        assert read is not None
        gain = noise.gain or max(noise.read - read, 0.0) / level
        zero = level - (noise.read - read) / gain if gain else 0.0
        return replace(noise, read=read, gain=gain, zero=zero)
    is_whole = is_inpainted and observations.valid.mean() > 1 - MOST_HOLES
    if is_whole and problem.convolution.sums.size == 1 and values.ndim == 3:
        image = with_detector_noise(values, problem.sensitivity)
        noise = _with_error_at_mtf_zeros(noise, image, problem.convolution)
    return noise


def inpainting_error(filled: Array, valid: Array) -> float:
    """The error of nearest-neighbour inpainting, as the standard deviation of white noise."""
    squares = pairs = borders = 0.0
    for images, known in ((filled, valid), (filled.swapaxes(1, 2), valid.swapaxes(1, 2))):
        both = known[:, 1:] & known[:, :-1]
        squares += float(np.sum(np.diff(images, axis=1) ** 2, where=both, dtype=float))
        pairs += np.count_nonzero(both)
        borders += np.count_nonzero(known[:, 1:] != known[:, :-1])
    # A lone missing pixel has four borders, and is wrong by one step between neighbours.
    return math.sqrt(squares / max(pairs, 1) * borders / (4 * valid.size))


def has_harmful_holes(problem: Problem) -> bool:
    """Whether the `inpainting_error` is large enough to pass for noise."""
    values, valid = problem.observations.values, problem.observations.valid
    return not valid.all() and inpainting_error(values, valid) > HARMFUL_HOLES * problem.noise


def is_all_shot_noise(problem: Problem) -> bool:
    """Whether the frames' noise levels differ only because their intensities do."""
    values, factors = problem.observations.values, problem.units.frames
    noise = _fitted(problem, values / factors, False, 0.0) if np.ptp(factors) else None
    if noise is None or not noise.gain:
        return False
    intensity = np.median((values / factors).reshape(len(values), -1), 1)
    ratios = np.sqrt(noise.pixel_variance(intensity)) * factors.ravel()
    return bool(ratios.max() < UNEVEN_NOISE * ratios.min())


def _fitted(problem: Problem, values: Array, has_shot: bool, holes: float) -> NoiseModel | None:
    """None where the frames are too small or too full of holes, or the first estimate stands."""
    planes = with_detector_noise(values, problem.sensitivity).reshape(-1, *values.shape[-2:])
    blocks = sample_blocks(planes, problem.observations.valid.reshape(planes.shape), holes)
    if blocks is None:
        return None
    spectra = block_spectra(problem.convolution.power(), problem.convolution.fourier)
    noise = fit_noise(blocks, spectra, stripe_variances(planes), has_shot)
    read = noise.read + jpeg_variance(planes) + WHITE_FLOOR * max(noise.spectrum, default=0.0)
    noise = replace(noise, read=max(read, LEAST_NOISE**2))
    is_white = not (noise.gain or noise.is_correlated)
    # Finite differences give a steadier level, unless the scene reaches them or the noise does not.
    low, high = SAME_NOISE
    return None if is_white and low < noise.read / problem.noise**2 < high else noise


def _with_error_at_mtf_zeros(
    noise: NoiseModel, image: Array, convolution: Convolution
) -> NoiseModel:
    """One image of one slice can be fitted whatever its error, so no residual will show that."""
    # The periodogram sees each pixel's noise through the square of its window.
    window = np.outer(*map(np.hanning, image.shape[1:])) ** 2 + 1e-12
    known = float(np.average(noise.pixel_variance(image[0]), weights=window))
    known += float(noise.radial_power(np.array(FIRST_MTF_ZERO)))
    excess = least_error_at_mtf_zeros(image[0], convolution, math.sqrt(known)) ** 2 - known
    blocks = sample_blocks(image, np.isfinite(image), 0.0) if excess > 1e-3 * known else None
    if blocks is None:
        return noise
    # An excess that is small beside the noise may as well be an error in that.
    error = MTF_ZERO_GAIN * excess**2 / (excess + known)
    # What the calmest blocks do not show is the PSF's error at bright sources, and no white noise.
    calm = float(np.quantile(blocks.power.mean((1, 2)), CALM_QUANTILE))
    return replace(noise, read=noise.read + min(error, max(calm - known, 0.0)))
