"""Cut-outs of points, aligned below a pixel: how alike they are, and their average."""

import itertools
import math

import numpy as np
from scipy import ndimage, signal

from napari_convinv.memory import require_memory
from napari_convinv.optics.points.field import Field
from napari_convinv.optics.points.profile import MISMATCH, ProfileFit, cauchy_weights

# Another source of this share of a point's height crowds it.
_NEIGHBOUR_SHARE = 0.25
_MARGIN, _ROUNDS, _MOST_VOXELS = 4, 3, 8_000_000
# The pyramid's Gaussians, in widths. A band is kept where its power is twice the noise's or more.
_SCALES, _NOISE_MARGIN = (0.25, 0.5, 1), 2


def neighbours(field: Field, centre: np.ndarray) -> np.ndarray:
    """The offsets from `centre` of the other bright peaks, in widths of a point."""
    offsets = (field.peaks - centre) / field.width
    bright = (field.heights > _NEIGHBOUR_SHARE * field.height(centre)) & ~field.in_halo
    return offsets[bright & (np.abs(field.peaks - centre) > np.maximum(field.width / 2, 1)).any(1)]


def misfits(field: Field, centres: np.ndarray) -> np.ndarray:
    """How far each point's smoothed core is from the median one, as a share of that."""
    reach = np.ceil(1.5 * field.width)
    grid = np.mgrid[tuple(slice(-n, n + 1) for n in reach)].reshape(len(reach), -1)
    cores = np.array([_sampled(field.smooth, field, centre, grid) for centre in centres])
    cores /= np.linalg.norm(cores, axis=1, keepdims=True)
    typical = np.median(cores, 0)
    return np.linalg.norm(cores - typical / np.linalg.norm(typical), axis=1)


def average(fit: ProfileFit, shape: tuple[int, ...]) -> np.ndarray:
    """The chosen points' common shape: never negative, and of unit sum.

    It is the radial profile, plus as much of the cut-outs' departure from it as is not noise.
    """
    require_memory(64 * math.prod(shape), f"A PSF of shape {shape}", "give a smaller shape")
    z, y, x = (np.arange(size) - size // 2 for size in (1, *shape)[-3:])
    psf = fit.values(z, np.hypot(y[:, None], x)).astype(float)
    # The far wings of a large window are left to the profile.
    half = max(math.sqrt(_MOST_VOXELS / (fit.count * len(z))) / 2, 3 * fit.width[1:].max())
    rows, cols = (np.flatnonzero(np.abs(each) <= half) for each in (y, x))
    inner = np.s_[:, rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
    departure, variance = _mean_departure(fit, psf[inner], (z, y[rows], x[cols]))
    psf[inner] += _denoised(departure, variance, fit.width) * (psf[inner] != 0)
    return _unit_sum(psf).reshape(shape)


def _mean_departure(
    fit: ProfileFit, profile: np.ndarray, offsets: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the cut-outs less `profile`, and its variance; zero where none is measured.

    It is a Cauchy M-estimate, whose tolerance of differences shrinks from round to round.
    """
    cut_outs = [_cut_out(fit, index, profile, offsets) for index in range(fit.count)]
    typical = np.zeros(profile.shape, np.float32)
    for tolerance in np.geomspace(1, MISMATCH, _ROUNDS):
        total, mean, smooth_mean, variance = np.zeros((4, *profile.shape))
        mismatch = (tolerance * (profile + typical)).astype(np.float32) ** 2
        for departure, smooth, precision, smooth_variance in cut_outs:
            weights = precision / (1 + precision * mismatch)
            weights *= cauchy_weights(smooth - typical, smooth_variance + mismatch)
            total += weights
            mean += weights * departure
            smooth_mean += weights * smooth
            variance += weights * (weights / np.maximum(precision, 1e-30))
        total[total == 0] = 1
        typical = (smooth_mean / total).astype(np.float32)
    return mean / total, variance / total**2


def _cut_out(
    fit: ProfileFit, index: int, profile: np.ndarray, offsets: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """One point, aligned and with its neighbours subtracted, at unit amplitude.

    Returns its departure from `profile`, that smoothed, its precision, and the variance of the
    smoothed noise.
    """
    box = fit.box(index, [np.abs(each).max() + _MARGIN for each in offsets])
    own, known = fit.image_of(index, box), fit.known[box]
    residual = fit.light[box] - fit.model[box]
    # A cut-out smaller than the background's mesh takes a local sky from its darkest pixels.
    dark = known / (fit.noise**2 + fit.model[box] ** 2)
    sky = np.sum(dark * residual) / max(dark.sum(), 1e-30)
    light = own + known * (residual - sky * max(1 - own[0].size / fit.field.block**2, 0))
    variance = fit.noise**2 + np.maximum(fit.model_error[box] ** 2 - (MISMATCH * own) ** 2, 0)
    amplitude = float(fit.amplitudes[index])
    precision = known * amplitude**2 / variance
    for axis, (side, at, steps) in enumerate(zip(box, fit.sources[index], offsets, strict=True)):
        size, places = side.stop - side.start, steps + at - side.start
        nearest = np.clip(np.rint(places), 0, size - 1)
        inside = (np.abs(places - nearest) <= 0.5).reshape(-1, *[1] * (2 - axis))
        precision = precision.take(nearest.astype(int), axis) * inside
        light = np.moveaxis(np.tensordot(_spline_matrix(places, size), light, (1, axis)), 0, axis)
    departure = np.where(precision > 0, light / amplitude - profile, 0).astype(np.float32)
    smooth_variance = (fit.noise * fit.field.noise_gain / amplitude) ** 2
    return departure, fit.smoothed(departure), precision.astype(np.float32), smooth_variance


def _spline_matrix(places: np.ndarray, size: int) -> np.ndarray:
    """Quintic spline interpolation from `size` samples to `places`."""
    columns = (
        ndimage.map_coordinates(each, [places], order=5, mode="nearest") for each in np.eye(size)
    )
    return np.array(list(columns), np.float32).T


def _sampled(image: np.ndarray, field: Field, centre: np.ndarray, grid: np.ndarray) -> np.ndarray:
    box = field.box(centre, np.abs(grid).max(1) + _MARGIN)
    places = grid + (centre - [side.start for side in box])[:, None]
    return ndimage.map_coordinates(image[box], places, float, order=5, mode="nearest")


def _denoised(values: np.ndarray, variance: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Local Wiener shrinkage (Lee's filter) of each band of a difference-of-Gaussians pyramid."""
    sigmas = [scale * width * (np.array(values.shape) > 1) for scale in _SCALES]
    impulse = signal.unit_impulse(tuple(2 * np.ceil(3 * sigmas[-1]).astype(int) + 1), "mid")
    kept = np.zeros_like(values)
    for band, response, sigma in zip(
        _bands(values, sigmas), _bands(impulse, sigmas), [*sigmas, sigmas[-1]], strict=True
    ):
        box = 2 * np.ceil(2 * sigma).astype(int) + 1
        noise = _NOISE_MARGIN * np.sum(response**2) * ndimage.uniform_filter(variance, box)
        power = np.maximum(ndimage.uniform_filter(band**2, box), 1e-30)
        kept += band * np.clip(1 - noise / power, 0, 1)
    return kept


def _bands(values: np.ndarray, sigmas: list[np.ndarray]) -> list[np.ndarray]:
    """Differences of Gaussians, and the coarsest smoothing. They sum to `values`."""
    levels = [values, *(ndimage.gaussian_filter(values, sigma) for sigma in sigmas)]
    return [*(finer - coarser for finer, coarser in itertools.pairwise(levels)), levels[-1]]


def _unit_sum(values: np.ndarray) -> np.ndarray:
    """The nearest array with no negative value and the same sum; clipping would add a pedestal."""
    falling = np.sort(values, None)[::-1]
    # The sum of a large, noisy window can fall below the light that is plainly there.
    total = max(falling.sum(), falling[falling > -falling[-1]].sum(), falling[0])
    level = max(np.max((np.cumsum(falling) - total) / np.arange(1, values.size + 1)), 0)
    kept = np.maximum(values - level, 0)
    return kept / kept.sum()
