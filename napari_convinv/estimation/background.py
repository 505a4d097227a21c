"""The sky or offset under a scene: the highest smooth level that the scene surely stays above.

It is the lower envelope of the smoothed measurements, less a margin for what blur may hide. An
empty sky is flat down to the noise, and needs no margin. The darkest parts of a photograph have
structure, and the scene may dip far below them, so its background comes out as zero.
"""

import math

import numpy as np
from numpy.polynomial.polynomial import polygrid2d, polyvander2d
from scipy import ndimage

from napari_convinv.estimation.initial import wiener_context
from napari_convinv.model.likelihood import NoiseModel
from napari_convinv.model.operators import crop
from napari_convinv.solver.problem import Problem
from napari_convinv.tuning import Fitted

Array = np.ndarray

ENVELOPE_QUANTILE: Fitted[float] = 0.05
"""The fraction of the pixels that lie below the envelope."""
HIDDEN_DEPTH: Fitted[float] = 30.0
"""How far the scene may dip, over its darkest parts' contrast at the PSF's scale. More is safer."""
_STANDARD_ERRORS = 3.0
_MOST_SAMPLES, _FEWEST_SAMPLES = 6000, 256
_ITERATIONS, _SMALLEST_SIDE = 25, 12


def estimate_background(problem: Problem, noise: NoiseModel) -> Array:
    """The background ``(K, ..., rows, cols)`` in the measurements' units.

    It is below zero only where the data clearly is. Several bands' cannot be told apart, so theirs
    is never above zero.
    """
    values, blur = problem.observations.values, problem.blur
    sums = problem.convolution.sums[: len(values)].sum(1)
    valid = np.asarray(problem.observations.valid.any(0))
    inside = crop(problem.feasible.inside, problem.feasible.frame)
    is_small = valid.sum() < _FEWEST_SAMPLES or min(valid.shape[-2:]) < _SMALLEST_SIDE
    if is_small or (blur.bands > 1 and not inside.all()) or sums.min() <= 0:
        return np.zeros(1)
    # The standard deviation of the Gaussian that has the PSFs' effective area.
    power = problem.convolution.power()
    width = max(1.0, (4 * np.pi * power.mean() / power.flat[0]) ** (-1 / 2))
    width = min(width if values.ndim == 3 else 1.5, min(values.shape[-2:]) / 12)
    image = np.tensordot(sums / (sums @ sums), values, 1).astype(values.dtype)
    step = math.ceil(math.sqrt(valid.size / _MOST_SAMPLES))
    step = min(step, min(values.shape[-2:]) // 4)

    def sampled(images: Array, sigma: float) -> Array:
        for axis in (-1, -2):
            images = ndimage.gaussian_filter1d(images, sigma, axis, truncate=3.0)
            images = images.swapaxes(axis, -1)[..., step // 2 :: step].swapaxes(axis, -1)
        return images[known].astype(float)

    # At the rim, smoothing bends a sloping sky.
    inner, rim = np.zeros_like(valid), math.ceil(2 * width)
    inner[..., rim:-rim, rim:-rim] = True
    if not inside.all():
        inner &= ndimage.minimum_filter(inside, 4 * rim + 1, axes=(-2, -1))
    known = (valid & inner)[..., step // 2 :: step, step // 2 :: step]
    if known.sum() < _FEWEST_SAMPLES / 4:
        known = np.ones_like(known)
    near, wide = sampled(image, width), sampled(image, 2 * width)
    dark = np.quantile(wide, ENVELOPE_QUANTILE) * sums.mean()
    variance = noise.pixel_variance(dark) + noise.radial_power(np.array(0.05))
    error = math.sqrt(variance / valid.mean() / (sums @ sums) / (4 * np.pi)) / width
    # Zero stays the bound until the data is clearly below it, and then gives way quickly.
    bound = min(0.0, HIDDEN_DEPTH * (dark / sums.mean() + _STANDARD_ERRORS * error))
    if blur.bands > 1 and not bound:
        return np.zeros(1)
    # What deconvolution takes out of the dark parts is scattered light.
    scene = crop(wiener_context(problem, problem.noise).image, problem.feasible.frame).mean(0)
    haze = wide - sampled(scene, 2 * width) if blur.mode_weights is None else np.zeros_like(wide)

    down, along = (np.linspace(-1, 1, size) for size in values.shape[-2:])
    *_, rows, cols = (index * step + step // 2 for index in np.nonzero(known))
    floors, quantile = [], ENVELOPE_QUANTILE
    for degree in (0, 2):
        powers = np.add.outer(range(degree + 1), range(degree + 1)) <= degree
        design = polyvander2d(down[rows], along[cols], (degree, degree))[:, powers.ravel()]
        coefficients = np.zeros(powers.shape)
        coefficients[powers] = fitted = _quantile_regression(design, wide, quantile, error)
        above = wide - design @ fitted
        # The darkest of all are left to `_local_dips`.
        least, most = np.quantile(above, (quantile / 2, 3 * quantile / 2))
        is_dark = (above >= least) & (above <= most)
        contrast = math.sqrt(np.mean((near - wide)[is_dark] ** 2))
        scatter = float(np.std((near - design @ fitted)[is_dark]))
        margin = HIDDEN_DEPTH * max(contrast - error, 0) + 2 * max(haze[is_dark].mean(), 0)
        margin += _STANDARD_ERRORS * max(scatter - error, 0)
        floors.append(polygrid2d(down, along, coefficients) - margin)
    floor = np.maximum(*floors)
    if floor.max() > bound:
        floor = floor - _local_dips(floor - _STANDARD_ERRORS * 2 * error, image, inside, width)
    floor = np.maximum(floor, bound) * inside
    floor = floor if blur.bands == 1 else np.minimum(floor, 0)
    return floor * sums.reshape(-1, *[1] * (values.ndim - 1)) * problem.units.measurements


def _local_dips(floor: Array, image: Array, inside: Array, width: float) -> Array | float:
    """How far to lower the `floor` around what is darker still, such as an overscan strip."""
    reach = 2 * math.ceil(4 * width) + 1
    # The closing fills dead pixels and columns, which are no part of the scene.
    closed = ndimage.grey_closing(image, (1, 2, 2)[-image.ndim :])
    deficit = floor - ndimage.gaussian_filter(closed, width, truncate=3.0, axes=(-2, -1))
    if not inside.all():
        deficit *= ndimage.minimum_filter(inside, reach, axes=(-2, -1))
    if deficit.max() <= 0:
        return 0.0
    depth = np.clip(HIDDEN_DEPTH * deficit, 0, np.abs(floor).max() + deficit.max())
    depth = ndimage.maximum_filter(depth, 2 * reach - 1, axes=(-2, -1))
    return ndimage.uniform_filter(depth, reach, axes=(-2, -1))


def _quantile_regression(design: Array, values: Array, quantile: float, error: float) -> Array:
    """Minimise the pinball loss, by iteratively reweighted least squares."""
    residual = values - np.quantile(values, quantile)
    for _ in range(_ITERATIONS):
        weights = np.where(residual > 0, quantile, 1 - quantile)
        weighted = design.T * (weights / np.maximum(np.abs(residual), 0.3 * error + 1e-12))
        coefficients = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=None)[0]
        residual = values - design @ coefficients
    return coefficients
