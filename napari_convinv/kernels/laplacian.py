"""The ADMM step of the locally weighted Laplacian, as two passes over the lines of pixels."""

from typing import NamedTuple

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.kernels.differences import Scales, neighbour_plane
from napari_convinv.kernels.splits import Split, add_to_totals, filtered_update, parallel_sum

Array = np.ndarray


class LaplacianVariance(NamedTuple):
    """How the image x gives the variance of a pixel's Laplacian. Each may be one value per band.

    variance = gradient_gain |grad x|^2 + (relative_floor (max(x, 0) + offset))^2
    """

    penalty_ratio: float | Array
    """The ADMM penalty over the term's multiplier."""
    gradient_gain: float | Array
    relative_floor: float | Array
    offset: float | Array


def by_band(model: tuple, image: Array) -> Array:
    """A model's fields as a table ``(bands, fields)``, in the image's precision."""
    return np.stack([np.broadcast_to(x, len(image)) for x in model], 1).astype(image.dtype)


def laplacian_step(
    image: Array, rhs: Array, split: Split, scales: Scales, model: LaplacianVariance
) -> Array:
    work, shape = np.empty_like(image), (-1, *image.shape[-2:])
    planes, t, u, out, rhs = (x.reshape(shape, copy=False) for x in (image, *split[:2], work, rhs))
    weights = np.array([0, *scales][-3:], image.dtype) ** 2
    lines, grid = len(planes) * shape[1], (len(planes) // len(image), weights)
    params = by_band(model, image), split.scalars(0)
    norms = parallel_sum(_filter, lines, (planes, t, u, out), *grid, *params, size=image.size)
    in_parallel(_add_laplacian, lines, out, *grid, rhs, size=image.size)
    return norms


@kernel
def _differences(planes: Array, line: int, depth: int, weights: Array, out: Array) -> None:
    """One line's negative Laplacian and its squared gradient, into ``out[0]`` and ``out[1]``.

    ``out[2]`` is workspace. The squared gradient is the mean of the forward and backward ones.
    """
    (plane, i), (rows, cols) = divmod(line, planes.shape[1]), planes.shape[1:]
    here, laplacian, energy, wrapped = planes[plane, i], out[0], out[1], out[2]
    for j in range(cols):
        laplacian[j] = energy[j] = 0
        wrapped[j + 1] = here[j]
    wrapped[0], wrapped[cols + 1] = here[-1], here[0]
    for axis in range(0 if weights[0] else 1, 3):
        before, after = wrapped, wrapped[2:]
        if axis == 0:
            before = planes[neighbour_plane(plane, -1, depth), i]
            after = planes[neighbour_plane(plane, 1, depth), i]
        elif axis == 1:
            before, after = planes[plane, i - 1], planes[plane, (i + 1) % rows]
        weight, half = weights[axis], weights[axis] * planes.dtype.type(0.5)
        for j in range(cols):
            a, b = here[j] - before[j], here[j] - after[j]
            laplacian[j] += weight * (a + b)
            energy[j] += half * (a * a + b * b)


@kernel
def _filter(
    start: int, stop: int, arrays: tuple, depth: int, weights: Array, table: Array, params: tuple
) -> Array:
    (planes, split, dual, out), (penalty, relaxation, zero) = arrays, params
    (rows, cols), one = planes.shape[1:], planes.dtype.type(1)
    found, totals = np.empty((3, cols + 2), planes.dtype), np.zeros(5)
    laplacian, energy = found[0], found[1]
    for line in range(start, stop):
        _differences(planes, line, depth, weights, found)
        plane, i = divmod(line, rows)
        ratio, gain, relative, offset = table[plane // depth]
        x, t, u, w = planes[plane, i], split[plane, i], dual[plane, i], out[plane, i]
        cost, norms = zero, (zero, zero, zero, zero)
        for j in range(cols):
            value, floor = laplacian[j], relative * (max(x[j], zero) + offset)
            v = u[j] + t[j] + relaxation * (value - t[j])
            new_dual = v / (one + ratio * (gain * energy[j] + floor * floor))
            w[j], t[j], u[j], cost, norms = filtered_update(
                value, t[j], v, new_dual, penalty, cost, norms
            )
        add_to_totals(totals, penalty * cost / 2, norms)
    return totals


@kernel
def _add_laplacian(
    start: int, stop: int, planes: Array, depth: int, weights: Array, rhs: Array
) -> None:
    rows, cols = planes.shape[1:]
    found = np.empty((3, cols + 2), planes.dtype)
    for line in range(start, stop):
        _differences(planes, line, depth, weights, found)
        target, laplacian = rhs[line // rows, line % rows], found[0]
        for j in range(cols):
            target[j] += laplacian[j]
