"""Cut-outs of points, aligned below a pixel: how alike they are, and their average."""

import math

import numpy as np
from scipy import ndimage

from napari_convinv.memory import require_memory
from napari_convinv.optics.points.field import Field

# Another peak of this share of a point's height is a neighbour, and none of its own rings.
_NEIGHBOUR_SHARE = 0.25
_NEIGHBOUR_WIDTHS = 2.5
_MARGIN = 4
# However bright, two points differ by about this share, through aliasing and aberration.
_MISMATCH = 0.1
_CLIP_SIGMAS = 3
_DARK_SHARE = 0.05


def neighbours(field: Field, centre: np.ndarray) -> np.ndarray:
    """The offsets from `centre` of the other bright peaks, in widths of a point."""
    offsets = (field.peaks - centre) / field.width
    bright = field.heights > _NEIGHBOUR_SHARE * field.height(centre)
    return offsets[bright & (np.abs(field.peaks - centre) > np.maximum(field.width / 2, 1)).any(1)]


def misfits(field: Field, centres: np.ndarray) -> np.ndarray:
    """How far each point's smoothed core is from the median one, as a share of that."""
    reach = np.ceil(1.5 * field.width)
    grid = np.mgrid[tuple(slice(-n, n + 1) for n in reach)].reshape(len(reach), -1)
    cores = np.array([_sampled(field.smooth, field, centre, grid) for centre in centres])
    cores /= np.linalg.norm(cores, axis=1, keepdims=True)
    typical = np.median(cores, 0)
    return np.linalg.norm(cores - typical / np.linalg.norm(typical), axis=1)


def average(field: Field, centres: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The points' common shape: never negative, and of unit sum."""
    needed = 80 * len(centres) * math.prod(shape)
    require_memory(needed, "Averaging the points", "give a smaller shape, or fewer points")
    grid = np.indices(shape).reshape(len(shape), -1) - np.array(shape)[:, None] // 2
    stamps, smooth = (
        np.array([_sampled(image, field, centre, grid) for centre in centres])
        for image in (field.light, field.smooth)
    )
    usable = np.array([_usable(field, centre, grid) for centre in centres])
    scales = smooth[:, ~grid.any(0)]
    weights = _weights(smooth / scales, usable, field.smooth_noise / scales) / scales
    mean = np.sum(weights * stamps, 0).reshape(shape)
    error = field.noise * np.linalg.norm(weights, axis=0).reshape(shape)
    mean += _lift(mean, error, field.width) * (error > 0)
    return _unit_sum(_quietened(mean, error, field.width))


def _sampled(image: np.ndarray, field: Field, centre: np.ndarray, grid: np.ndarray) -> np.ndarray:
    box = field.box(centre, np.abs(grid).max(1) + _MARGIN)
    places = grid + (centre - [side.start for side in box])[:, None]
    return ndimage.map_coordinates(image[box], places, float, order=5, mode="nearest")


def _usable(field: Field, centre: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Where a cut-out is measured, and clear of its neighbours."""
    nearest = np.rint(grid + centre[:, None])
    usable = ndimage.map_coordinates(field.known, nearest, order=0, mode="constant")
    places = grid.T / field.width
    own, reach = np.linalg.norm(places, axis=1), np.abs(places).max(0) + _NEIGHBOUR_WIDTHS
    others = neighbours(field, centre)
    for other in others[(np.abs(others) < reach).all(1)]:
        usable &= np.linalg.norm(places - other, axis=1) > np.minimum(own, _NEIGHBOUR_WIDTHS)
    return usable


def _weights(smooth: np.ndarray, usable: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each point's share at each pixel; none where a faint neighbour makes it stand out."""
    variance = noise**2 + (_MISMATCH * _weighted_median(smooth, usable * 1.0)) ** 2
    typical = _weighted_median(smooth, usable / np.sqrt(variance))
    scores = np.abs(smooth - typical) / np.sqrt(variance)
    excess = np.maximum(1.4826 * _weighted_median(scores, usable * 1.0), 1)
    weights = (usable & (scores < _CLIP_SIGMAS * excess)) / variance
    return weights / np.where(weights.any(0), weights.sum(0), 1)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the first axis. A tie goes to the lower value, since stray light only adds."""
    order = np.argsort(values, 0)
    reached = np.cumsum(np.take_along_axis(weights, order, 0), 0)
    middle = np.argmax(reached >= reached[-1] / 2, 0)[None]
    return np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)[0]


def _lift(mean: np.ndarray, error: np.ndarray, width: np.ndarray) -> float:
    """Haze and faint points raise a field's background. A PSF below zero shows by how much."""
    box = 2 * np.ceil(width).astype(int) + 1
    level, variance, share = (
        ndimage.uniform_filter(each, box, float, "constant")[error > 0]
        for each in (mean, error**2, error > 0)
    )
    highest = (level + np.sqrt(np.abs(variance) / box.prod())) / share
    return max(0, -np.quantile(highest, _DARK_SHARE))


def _quietened(mean: np.ndarray, error: np.ndarray, width: np.ndarray) -> np.ndarray:
    """`mean`, smoothed only in the wings, where it is no larger than its `error`."""
    smooth = ndimage.gaussian_filter(mean, width / 4)
    trust = smooth**2 / (smooth**2 + (_CLIP_SIGMAS * error) ** 2 + 1e-30)
    return trust * mean + (1 - trust) * smooth


def _unit_sum(values: np.ndarray) -> np.ndarray:
    """The nearest array with no negative value and the same sum; clipping would add a pedestal."""
    falling = np.sort(values, None)[::-1]
    # The sum of a large, noisy window can fall below the light that is plainly there.
    total = max(falling.sum(), falling[falling > -falling[-1]].sum(), falling[0])
    level = max(np.max((np.cumsum(falling) - total) / np.arange(1, values.size + 1)), 0)
    kept = np.maximum(values - level, 0)
    return kept / kept.sum()
