"""The fit, weighted by a noise model."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_convinv import tuning
from napari_convinv.model.likelihood import Gaussian, Poisson
from napari_convinv.model.noise_model import NoiseModel
from napari_convinv.solver.choices.kept import Choices
from napari_convinv.solver.problem import Problem

Array = np.ndarray


def typical_noise(problem: Problem, noise: NoiseModel, light: Array) -> float:
    """One standard deviation for it all: at a typical pixel, and for the slopes that H passes."""
    operator = problem.observations.operator
    if isinstance(problem.observations.likelihood, Poisson):
        variance = problem.noise**2
    elif noise.gain:
        variance = math.exp(np.log(_independent(noise, light[..., ::3, ::3])).mean())
    else:
        variance = noise.read
    if any(noise.spectrum):
        radius = np.hypot(*operator.fourier.frequencies()[-2:])
        power = operator.power() * operator.fourier.laplacian() + 1e-30
        variance = math.exp(np.sum(power * np.log(variance + noise.smooth(radius))) / power.sum())
    return math.sqrt(variance)


def first_light(problem: Problem, noise: NoiseModel) -> Array:
    """The measurements, smoothed until their own noise hardly moves the weights."""
    values = problem.observations.values
    if not (noise.gain or noise.glare):
        return values
    photons = max(float(values.mean()) - noise.zero, 1e-9) / (noise.gain or 1e-9)
    width = float(np.clip(photons**-0.5, *tuning.LIGHT_WIDTHS))
    return ndimage.gaussian_filter(values, width, axes=(-2, -1), truncate=2.0)


def weighted(problem: Problem, noise: NoiseModel, light: Array, sigma: float) -> Problem:
    """`problem` with each pixel and frequency counting by its noise, over the typical `sigma`."""
    seen, share = problem.observations, problem.sensitivity
    likelihood, shared = seen.likelihood, None
    variance: Array | float = noise.read
    if not isinstance(likelihood, Poisson):
        if noise.gain:
            variance = _independent(noise, light * share)
        variance = variance + noise.at_bright_spots(light, sigma)
        likelihood = Gaussian(sigma, precision=(sigma * share) ** 2 / variance)
    if noise.is_coloured:
        # Each mode of a blur that varies gets the noise, and the detector adds them up.
        typical = sigma**2 * float(np.mean(seen.detector.norms))
        shared = (noise.shared(seen.operator.fourier) / typical).astype(seen.values.dtype)
    observations = replace(seen, likelihood=likelihood, shared_noise=shared)
    return replace(problem, observations=observations)


def levelled(problem: Problem, choices: Choices) -> Problem:
    """`problem` with the Poisson cost that the weight of `choices` refers to."""
    seen, unit = problem.observations, problem.units.data
    if not (isinstance(seen.likelihood, Poisson) and choices.level):
        return problem
    likelihood = replace(seen.likelihood, level=choices.level / unit)
    return replace(problem, observations=replace(seen, likelihood=likelihood))


def _independent(noise: NoiseModel, light: Array) -> Array:
    variance = noise.independent(light)
    return np.maximum(variance, variance.mean() / tuning.MOST_PRECISION + 1e-12)
