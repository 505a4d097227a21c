"""A run's noise model: what its settings state, and the rest from the measurements."""

import math
from dataclasses import replace

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.flat_field import undivided
from napari_convinv.model.likelihood import Poisson
from napari_convinv.model.noise_model import NoiseModel
from napari_convinv.solver.choices.evidence import blurred_laws, fit_noise, sample_blocks
from napari_convinv.solver.choices.noise import filling_error
from napari_convinv.solver.choices.notches import error_in_notches
from napari_convinv.solver.choices.patterns import codec_variance, stripe_variances
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

Array = np.ndarray


def even_noise(problem: Problem) -> NoiseModel:
    """The noise that the likelihood of `problem` assumes, as it was first estimated."""
    kind = problem.observations.likelihood
    return NoiseModel(0.0, kind.gain) if isinstance(kind, Poisson) else NoiseModel(problem.noise**2)


def noise_model(problem: Problem, settings: Settings, light: Array | None = None) -> NoiseModel:
    """In the solver's units: what `settings` state, and the rest from the measurements.

    Holes are filled from a fit's `light` if there is one, and else from their neighbours.
    """
    seen, unit, has_shot = problem.observations, problem.units.data, settings.noise == "shot-read"
    noise, read, gain = even_noise(problem), None, None
    if settings.noise == "poisson" or (settings.noise_sigma != "auto" and not has_shot):
        return noise
    if settings.noise_sigma != "auto":
        read = float(np.mean(np.square(settings.noise_sigma))) / unit**2
    if has_shot and settings.gain != "auto":
        gain = settings.gain / unit
    values = seen.values if light is None else np.where(seen.detector.valid, seen.values, light)
    is_filled = light is not None or not has_harmful_holes(problem)
    if read is not None and gain is not None:
        return NoiseModel(read, gain)
    noise = _fitted(problem, values, has_shot, tuning.MOST_HOLES if is_filled else 0.0) or noise
    if read is not None or gain is not None:
        # The fit knows the variance at one level of light. What is not stated must give that.
        level = noise.zero if noise.gain else max(float(np.median(values)), problem.noise)
        if gain is not None:
            read = max(noise.read - gain * level, problem.least_noise**2)
            return replace(noise, read=read, gain=gain, zero=0.0)
        assert read is not None
        gain = noise.gain or max(noise.read - read, 0.0) / level
        zero = level - (noise.read - read) / gain if gain else 0.0
        return replace(noise, read=read, gain=gain, zero=zero)
    if is_filled and seen.operator.sums.size == 1 and values.ndim == 3:
        noise = _with_notches(noise, undivided(values, problem.sensitivity), seen.operator)
    return noise


def has_harmful_holes(problem: Problem) -> bool:
    """Whether copying neighbours into the holes errs by enough to pass for noise."""
    values, valid = problem.observations.values, problem.observations.detector.valid
    return not valid.all() and filling_error(values, valid) > tuning.HARMFUL_HOLES * problem.noise


def is_all_shot_noise(problem: Problem) -> bool:
    """Whether the frames' noise levels differ only because their light does."""
    values, rows = problem.observations.values, problem.units.rows
    noise = _fitted(problem, values / rows, False, 0.0) if np.ptp(rows) else None
    if noise is None or not noise.gain:
        return False
    light = np.median((values / rows).reshape(len(values), -1), 1)
    ratios = np.sqrt(noise.independent(light)) * rows.ravel()
    return bool(ratios.max() < tuning.UNEVEN_NOISE * ratios.min())


def _fitted(problem: Problem, values: Array, has_shot: bool, holes: float) -> NoiseModel | None:
    """None where the frames are too small or too full of holes, or their noise is as thought."""
    seen = problem.observations
    planes = undivided(values, problem.sensitivity).reshape(-1, *values.shape[-2:])
    blocks = sample_blocks(planes, seen.detector.valid.reshape(planes.shape), holes)
    if blocks is None:
        return None
    laws = blurred_laws(seen.operator.power(), seen.operator.fourier)
    noise = fit_noise(blocks, laws, stripe_variances(planes), has_shot)
    peak = max(noise.spectrum, default=0.0)
    read = noise.read + codec_variance(planes) + tuning.COLOUR_FLOOR * peak
    noise = replace(noise, read=max(read, problem.least_noise**2))
    is_white = not (noise.gain or noise.is_coloured)
    # The finest detail gives a steadier level, unless the scene reaches it or the noise does not.
    low, high = tuning.SAME_NOISE
    return None if is_white and low < noise.read / problem.noise**2 < high else noise


def _with_notches(noise: NoiseModel, image: Array, operator: Convolution) -> NoiseModel:
    """One image of one slice can be fitted whatever its error, so no residual will show that."""
    known = float(noise.independent(image).mean() + noise.smooth(np.array(tuning.NOTCHES_AT)))
    level = error_in_notches(image[0], operator, math.sqrt(known))
    blocks = sample_blocks(image, np.isfinite(image), 0.0) if level**2 > 1.01 * known else None
    if blocks is None:
        return noise
    # The error follows the scene. Where a few spots hold its power, that is glare and no more.
    energies = np.sort(blocks.power.sum((1, 2)))
    spots = energies[-1 - len(energies) // tuning.SPOT_BLOCKS :]
    if spots.sum() > tuning.NOTCH_SPOTS * energies.sum():
        return noise
    error = (tuning.ERROR_MARGIN * level) ** 2
    is_clear = error > tuning.NOTCH_EXCESS * known
    return replace(noise, read=noise.read + error - known) if is_clear else noise
