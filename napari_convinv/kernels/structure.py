"""The step of the local structure prior, fused into one pass over the planes of a volume."""

from typing import Any, NamedTuple

import numpy as np

from napari_convinv.compiled import inlined, kernel
from napari_convinv.kernels.differences import (
    Owed,
    Scales,
    beside,
    plane_gradient,
    pull_plane,
    step_by_planes,
)
from napari_convinv.kernels.lanes import LANES, load, splat, store
from napari_convinv.kernels.splits import Split, record, tally

Array = np.ndarray
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


class Spread(NamedTuple):
    """How a structure tensor S becomes the covariance C of a voxel's gradient."""

    reach: float
    """The penalty over the variance."""
    roundness: float
    """The share of S that is spread evenly over all directions."""
    floor: float
    """The least variance."""
    grain: float
    """The least slope, as a share of the light above `darkest`."""
    darkest: float


def structure_step(
    image: Array, pull: Array, split: Split, scales: Scales, spread: Spread
) -> Array:
    numbers = tuple(map(image.dtype.type, (split.penalty, split.relaxation, *spread)))
    return step_by_planes(_step, image, pull, split, scales, numbers)


@kernel
def _pooled_products(field: Array, out: Array) -> None:
    """The six products of a plane's slopes, each summed over 3 x 3 pixels with weights 1, 2, 1."""
    _, rows, cols = field.shape
    line = np.empty(cols + 2, field.dtype)
    inner, after = line[1:], line[2:]
    for i in range(rows):
        above, below = i - 1, (i + 1) % rows
        for pair, (first, second) in enumerate(_PAIRS):
            a, b, c = field[first, above], field[first, i], field[first, below]
            d, e, f = field[second, above], field[second, i], field[second, below]
            for j in range(cols):
                inner[j] = a[j] * d[j] + (b[j] + b[j]) * e[j] + c[j] * f[j]
            line[0], line[-1] = line[-2], line[1]
            target = out[i, pair]
            for j in range(cols):
                target[j] = line[j] + inner[j] + inner[j] + after[j]


@inlined
def _pooled(planes: tuple, at: int) -> Any:
    here = load(planes[1], at)
    return load(planes[0], at) + here + here + load(planes[2], at)


@kernel
def _remove(pooled: tuple, i: int, rows: Array, numbers: tuple) -> None:
    """From a row's light and three slopes in `rows`, put ``(I + reach C)^-1 slopes`` after them."""
    _, _, reach, roundness, floor, _, _ = numbers
    width, least = rows.shape[1], splat(rows, 1 + reach * floor)
    directed = splat(rows, reach * (1 - roundness) / 64)
    even, grainy = splat(rows, reach * roundness / (3 * 64)), splat(rows, reach)
    for j in range(0, width, LANES):
        at = 6 * i * width + j
        a, b, c = _pooled(pooled, at), _pooled(pooled, at + width), _pooled(pooled, at + 2 * width)
        grain = load(rows, j)
        level = least + even * (a + b + c) + grainy * grain * grain
        # Dividing by the trace keeps the determinant within the range of float32.
        unit = splat(rows, 1) / (level + directed * (a + b + c))
        scale, level = unit * directed, unit * level
        a, b, c = level + scale * a, level + scale * b, level + scale * c
        d, e = scale * _pooled(pooled, at + 3 * width), scale * _pooled(pooled, at + 4 * width)
        f = scale * _pooled(pooled, at + 5 * width)
        p, q, r = b * c - f * f, e * f - d * c, d * f - b * e
        s, t, u = a * c - e * e, d * e - a * f, a * b - d * d
        unit = unit / (a * p + d * q + e * r)
        z, y, x = load(rows, width + j), load(rows, 2 * width + j), load(rows, 3 * width + j)
        store(rows, 4 * width + j, unit * (p * z + q * y + r * x))
        store(rows, 5 * width + j, unit * (q * z + s * y + t * x))
        store(rows, 6 * width + j, unit * (r * z + t * y + u * x))


@kernel
def _filter_plane(
    light: Array, arrays: tuple, pooled: tuple, numbers: tuple, totals: Array
) -> None:
    (field, split, dual), (penalty, relaxation, _, _, _, share, darkest) = arrays, numbers
    zero, cols = field.dtype.type(0), field.shape[2]
    rows = np.zeros((7, pooled[0].shape[2]), field.dtype)
    for i in range(len(light)):
        grain, line = rows[0], light[i]
        for j in range(cols):
            grain[j] = share * max(line[j] - darkest, zero)
        for axis in range(3):
            a, t, u, aim = field[axis, i], split[axis, i], dual[axis, i], rows[1 + axis]
            for j in range(cols):
                aim[j] = u[j] + t[j] + relaxation * (a[j] - t[j])
        _remove(pooled, i, rows, numbers)
        cost, norms = zero, (zero, zero, zero, zero)
        for axis in range(3):
            a, t, u = field[axis, i], split[axis, i], dual[axis, i]
            aim, removed = rows[1 + axis], rows[4 + axis]
            for j in range(cols):
                value, excess = a[j], removed[j]
                after = aim[j] - excess
                cost += after * excess
                norms = tally(norms, value, t[j], after, excess)
                a[j], t[j], u[j] = penalty * (after - excess - value), after, excess
        record(totals, penalty * cost / 2, norms)


@kernel
def _step(
    start: int, stop: int, arrays: tuple, depth: int, scales: Array, numbers: tuple
) -> tuple[Array, Owed]:
    """Only three planes' products are held."""
    planes, split, dual, pull = arrays
    _, rows, cols = planes.shape
    field, ahead, before = np.empty_like(split[0]), np.empty_like(split[0]), np.zeros_like(pull[0])
    room = np.zeros((3, rows, 6, cols + -cols % LANES), pull.dtype)
    pooled, totals, owed = (room[0], room[1], room[2]), np.zeros(5), [(0, before)][:0]
    for plane in range(start, stop):
        for step in range(-1 if plane == start or plane % depth == 0 else 1, 2):
            field, ahead, pooled = ahead, field, (pooled[1], pooled[2], pooled[0])
            plane_gradient(planes, beside(plane, step, depth), depth, scales, ahead)
            _pooled_products(ahead, pooled[2])
        _filter_plane(planes[plane], (field, split[plane], dual[plane]), pooled, numbers, totals)
        pull_plane(field, before, (plane, stop, depth, scales), pull, owed)
    return totals, owed
