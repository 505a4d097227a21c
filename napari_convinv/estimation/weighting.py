"""The `Problem` for some frames: its units, and the weights that a noise model gives the data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_convinv.model.boundary import fill_missing
from napari_convinv.model.constraints import Feasible
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import Gaussian, Likelihood, NoiseModel, Poisson
from napari_convinv.model.operators import ForwardModel, frame_detector, pad
from napari_convinv.preprocess.noise_level import WhiteNoiseEstimate
from napari_convinv.solver.problem import Problem, Units
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted

Array = np.ndarray

LARGEST_MEAN_ERROR: Fitted[float] = 0.1
"""A band mean's standard error, over the image, beyond which it counts as unmeasured."""
MOST_NULL_THRESHOLD: Fitted[float] = 0.01
"""H's relative gain above which it never does."""
MOST_PRECISION: Fitted[float] = 100.0
"""A bound on a pixel's weight, over the mean's. With more, the darkest are fitted more closely."""
INTENSITY_WIDTHS: Fitted[tuple[float, float]] = (1.0, 8.0)
"""In pixels, the range of smoothing of the intensity that sets the weights. More is steadier."""


def normalised_problem(
    white: WhiteNoiseEstimate,
    settings: Settings,
    factors: Sequence[float] | None = None,
    poisson_level: float = 0.0,
) -> Problem:
    """Put together the forward model, the likelihood and the constraints, in normalised units.

    Each measurement is scaled to a common noise level, unless its factor is given. The Poisson cost
    is scaled for the data's own typical intensity, unless that `poisson_level` is given.
    """
    frames, blur = white.frames, white.frames.blur
    frame = blur.image_frame(frames.values.shape[1:])
    grid = blur.grid(frame, settings.boundary)
    noise = float(np.mean(white.sigma**-2.0) ** -0.5)
    scales = np.round(noise / white.sigma, 12) if factors is None else np.array(factors)
    units = Units(white.rms, blur.gain, scales.reshape(-1, *[1] * len(frame)), np.ones(blur.bands))
    values = (frames.values / units.measurements).astype(settings.precision)
    if not white.valid.all():
        values = fill_missing(values, white.valid)
    noise /= units.data
    fourier = Fourier(grid, settings.precision, scales=blur.scales)
    if blur.coding is None:
        model = ForwardModel(
            units.convolution(blur, fourier), frame_detector(grid, frame, frames.maps)
        )
    else:
        psfs = blur.psfs * units.frames[..., None].astype(blur.psfs.dtype)
        model = blur.coding.model(psfs, fourier, 1 / units.gain, settings.boundary)
    sensitivity = 1.0 if frames.sensitivity is None else frames.sensitivity
    likelihood: Likelihood = Gaussian(noise, precision=sensitivity**2)
    if settings.noise == "poisson":
        # The level is the intensity at which the average photon lands: the detail is there.
        mean = float(np.maximum(values, 0).mean())
        level = max(mean, (float(np.mean(values**2)) - noise**2) / mean)
        level = poisson_level / units.data or level
        likelihood = Poisson(noise**2 / mean, level, precision=sensitivity)
    inside = np.ones(grid, bool) if frames.support is None else pad(frames.support, grid)
    means = None if settings.band_means is None else np.array(settings.band_means) / units.image
    threshold = noise / math.sqrt(values[0].size) / LARGEST_MEAN_ERROR
    return Problem(
        Observations(values, white.valid, model, likelihood),
        Feasible(frame, settings.nonnegative, inside, means),
        units,
        blur,
        sensitivity,
        noise,
        float(np.clip(threshold, 1e-6, MOST_NULL_THRESHOLD)),
    )


def typical_noise(problem: Problem, noise: NoiseModel, intensity: Array) -> float:
    """One standard deviation for all the noise: a geometric mean over pixels and frequencies.

    Frequencies count by the gradient energy that H passes.
    """
    convolution = problem.convolution
    if isinstance(problem.observations.likelihood, Poisson):
        variance = problem.noise**2
    elif noise.gain:
        variance = math.exp(np.log(bounded_variance(noise, intensity[..., ::3, ::3])).mean())
    else:
        variance = noise.read
    if any(noise.spectrum):
        spectrum = variance + noise.radial_power(np.hypot(*convolution.fourier.frequencies()[-2:]))
        power = convolution.power() * convolution.fourier.laplacian() + 1e-30
        variance = math.exp(np.sum(power * np.log(spectrum)) / power.sum())
    return math.sqrt(variance)


def smoothed_intensity(values: Array, noise: NoiseModel) -> Array:
    """The measurements, smoothed until their own noise hardly moves the weights."""
    if not (noise.gain or noise.psf_error_fraction):
        return values
    photons = max(float(values.mean()) - noise.zero, 1e-9) / (noise.gain or 1e-9)
    width = float(np.clip(photons**-0.5, *INTENSITY_WIDTHS))
    return ndimage.gaussian_filter(values, width, axes=(-2, -1), truncate=2.0)


def weighted(problem: Problem, noise: NoiseModel, intensity: Array, sigma: float) -> Problem:
    """Generalised least squares: a pixel or frequency counts by ``sigma^2`` over its variance."""
    observations, sensitivity = problem.observations, problem.sensitivity
    likelihood, correlated = observations.likelihood, None
    if not isinstance(likelihood, Poisson):
        variance = bounded_variance(noise, intensity * sensitivity) if noise.gain else noise.read
        variance = variance + noise.psf_error_variance(intensity, sigma)
        likelihood = Gaussian(sigma, precision=(sigma * sensitivity) ** 2 / variance)
    if noise.is_correlated:
        # Each mode of a blur that varies gets the noise, and the detector adds them up.
        typical = sigma**2 * float(np.mean(observations.model.detector_gram()))
        correlated = noise.correlated_power(problem.convolution.fourier) / typical
        correlated = correlated.astype(observations.values.dtype)
    observations = replace(observations, likelihood=likelihood, correlated_noise=correlated)
    return replace(problem, observations=observations)


def bounded_variance(noise: NoiseModel, intensity: Array, least: float = 1e-12) -> Array:
    """The variance at each pixel, with a floor so that no dark pixel counts as exact."""
    variance = noise.pixel_variance(intensity)
    return np.maximum(variance, variance.mean() / MOST_PRECISION + least)
