"""The ADMM step of structure-tensor regularisation, fused into one pass over the planes."""

from typing import Any, NamedTuple

import numpy as np

from napari_convinv.compiled import inlined, kernel
from napari_convinv.kernels.differences import (
    Deferred,
    Scales,
    add_adjoint,
    add_plane_to_rhs,
    neighbour_plane,
    plane_gradient,
    step_by_planes,
)
from napari_convinv.kernels.lanes import LANES, load, splat, store
from napari_convinv.kernels.laplacian import by_band
from napari_convinv.kernels.splits import Split, add_to_totals, filtered_update

Array = np.ndarray
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_PLANAR_PAIRS = ((0, 0), (1, 1), (0, 1))


class GradientCovariance(NamedTuple):
    """How the structure tensor S and the intensity x give the covariance of a pixel's gradient.

    C = (1 - isotropy) S + (isotropy tr(S) / axes + floor + (relative_floor b)^2) I

    The brightness b is ``max(x, background, 0) - background``. A field may have a value a band.
    """

    penalty_ratio: float | Array
    """The ADMM penalty over the term's multiplier."""
    isotropy: float | Array
    """The fraction of S that is made isotropic."""
    floor: float | Array
    """A floor on the variance."""
    relative_floor: float | Array
    """A floor on the standard deviation, as a fraction of the brightness."""
    background: float | Array


def structure_step(
    image: Array, rhs: Array, split: Split, scales: Scales, model: GradientCovariance
) -> Array:
    params = by_band((split.penalty, split.relaxation, *model), image)
    step = _volume_step if len(scales) == 3 else _planar_step
    return step_by_planes(step, image, rhs, split, scales, params)


@kernel
def _smoothed_product(first: Array, second: Array, i: int, line: Array, out: Array) -> None:
    """Row i of the product of two planes, filtered by [1, 2, 1] along both axes."""
    (rows, cols), inner, after = first.shape, line[1:], line[2:]
    a, b, c = first[i - 1], first[i], first[(i + 1) % rows]
    d, e, f = second[i - 1], second[i], second[(i + 1) % rows]
    for j in range(cols):
        inner[j] = a[j] * d[j] + (b[j] + b[j]) * e[j] + c[j] * f[j]
    line[0], line[-1] = line[-2], line[1]
    for j in range(cols):
        out[j] = line[j] + inner[j] + inner[j] + after[j]


@kernel
def _planar_step(
    start: int, stop: int, arrays: tuple, depth: int, scales: Array, params: Array
) -> tuple[Array, Deferred]:
    """In 2D, ``(I + penalty_ratio C)^-1`` is a 2 x 2 adjugate over its determinant."""
    planes, split, dual, rhs = arrays
    (_, rows, cols), real = planes.shape, rhs.dtype.type
    field, out, totals = np.empty_like(split[0]), np.empty_like(split[0]), np.zeros(5)
    tensor, line = np.empty((3, cols), rhs.dtype), np.empty(cols + 2, rhs.dtype)
    zero, one, deferred = real(0), real(1), [(0, rhs[0])][:0]
    for plane in range(start, stop):
        penalty, relaxation, ratio, isotropy, floor, relative_floor, background = params[plane]
        anisotropic, isotropic = ratio * (one - isotropy) / real(16), ratio * isotropy / real(32)
        plane_gradient(planes, plane, depth, scales, field)
        for i in range(rows):
            for pair, (first, second) in enumerate(_PLANAR_PAIRS):
                _smoothed_product(field[first], field[second], i, line, tensor[pair])
            x, yy, xx, yx = planes[plane, i], tensor[0], tensor[1], tensor[2]
            for j in range(cols):
                std, trace = (
                    relative_floor * (max(x[j], background, zero) - background),
                    yy[j] + xx[j],
                )
                level = one + ratio * (floor + std * std) + isotropic * trace
                # Dividing by the trace keeps the determinant within the range of float32.
                unit = one / (level + anisotropic * trace)
                scale, level = unit * anisotropic, unit * level
                a, b, c = level + scale * yy[j], level + scale * xx[j], scale * yx[j]
                unit /= a * b - c * c
                yy[j], xx[j], yx[j] = unit * b, unit * a, -unit * c
            for axis in range(2):
                g, t, u = field[axis, i], split[plane, axis, i], dual[plane, axis, i]
                for j in range(cols):
                    u[j] += t[j] + relaxation * (g[j] - t[j])
            down, along = dual[plane, 0, i], dual[plane, 1, i]
            for j in range(cols):
                yy[j] = yy[j] * down[j] + yx[j] * along[j]
                xx[j] = xx[j] * along[j] + yx[j] * down[j]
            cost, norms = zero, (zero, zero, zero, zero)
            for axis in range(2):
                g, t, u = field[axis, i], split[plane, axis, i], dual[plane, axis, i]
                removed, w = tensor[axis], out[axis, i]
                for j in range(cols):
                    w[j], t[j], u[j], cost, norms = filtered_update(
                        g[j], t[j], u[j], removed[j], penalty, cost, norms
                    )
            add_to_totals(totals, penalty * cost / 2, norms)
        add_adjoint(out, out[0], scales, rhs[plane])
    return totals, deferred


@kernel
def _smoothed_products(field: Array, out: Array) -> None:
    """The six distinct entries of ``g g^T`` in a plane of a volume."""
    line = np.empty(field.shape[2] + 2, field.dtype)
    for i in range(field.shape[1]):
        for pair, (first, second) in enumerate(_PAIRS):
            _smoothed_product(field[first], field[second], i, line, out[i, pair])


@inlined
def _smoothed_axially(planes: tuple, at: int) -> Any:
    here = load(planes[1], at)
    return load(planes[0], at) + here + here + load(planes[2], at)


@kernel
def _prox_residual(tensors: tuple, i: int, rows: Array, params: Array) -> None:
    """``rows[4:7] = (I + penalty_ratio C)^-1 rows[1:4]`` on image row i, by the 3 x 3 adjugate.

    ``rows[0]`` holds the intensity-dependent floor on the standard deviation.
    """
    _, _, penalty_ratio, isotropy, floor, _, _ = params
    width, diagonal = rows.shape[1], splat(rows, 1 + penalty_ratio * floor)
    anisotropic = splat(rows, penalty_ratio * (1 - isotropy) / 64)
    isotropic, ratio = splat(rows, penalty_ratio * isotropy / (3 * 64)), splat(rows, penalty_ratio)
    for j in range(0, width, LANES):
        at = 6 * i * width + j
        a = _smoothed_axially(tensors, at)
        b = _smoothed_axially(tensors, at + width)
        c = _smoothed_axially(tensors, at + 2 * width)
        std_floor = load(rows, j)
        level = diagonal + isotropic * (a + b + c) + ratio * std_floor * std_floor
        # Dividing by the trace keeps the determinant within the range of float32.
        unit = splat(rows, 1) / (level + anisotropic * (a + b + c))
        scale, level = unit * anisotropic, unit * level
        a, b, c = level + scale * a, level + scale * b, level + scale * c
        d = scale * _smoothed_axially(tensors, at + 3 * width)
        e = scale * _smoothed_axially(tensors, at + 4 * width)
        f = scale * _smoothed_axially(tensors, at + 5 * width)
        p, q, r = b * c - f * f, e * f - d * c, d * f - b * e
        s, t, u = a * c - e * e, d * e - a * f, a * b - d * d
        unit = unit / (a * p + d * q + e * r)
        z, y, x = load(rows, width + j), load(rows, 2 * width + j), load(rows, 3 * width + j)
        store(rows, 4 * width + j, unit * (p * z + q * y + r * x))
        store(rows, 5 * width + j, unit * (q * z + s * y + t * x))
        store(rows, 6 * width + j, unit * (r * z + t * y + u * x))


@kernel
def _filter_plane(
    intensity: Array, arrays: tuple, tensors: tuple, params: Array, totals: Array
) -> None:
    field, split, dual = arrays
    penalty, relaxation, _, _, _, relative_floor, background = params
    zero, cols = field.dtype.type(0), field.shape[2]
    rows = np.zeros((7, tensors[0].shape[2]), field.dtype)
    for i in range(len(intensity)):
        std_floor, line = rows[0], intensity[i]
        for j in range(cols):
            std_floor[j] = relative_floor * (max(line[j], background, zero) - background)
        for axis in range(3):
            a, t, u, v = field[axis, i], split[axis, i], dual[axis, i], rows[1 + axis]
            for j in range(cols):
                v[j] = u[j] + t[j] + relaxation * (a[j] - t[j])
        _prox_residual(tensors, i, rows, params)
        cost, norms = zero, (zero, zero, zero, zero)
        for axis in range(3):
            a, t, u = field[axis, i], split[axis, i], dual[axis, i]
            v, removed = rows[1 + axis], rows[4 + axis]
            for j in range(cols):
                a[j], t[j], u[j], cost, norms = filtered_update(
                    a[j], t[j], v[j], removed[j], penalty, cost, norms
                )
        add_to_totals(totals, penalty * cost / 2, norms)


@kernel
def _volume_step(
    start: int, stop: int, arrays: tuple, depth: int, scales: Array, params: Array
) -> tuple[Array, Deferred]:
    """Holds the tensor entries of only three planes, in a ring buffer."""
    planes, split, dual, rhs = arrays
    _, rows, cols = planes.shape
    field, ahead, previous = np.empty_like(split[0]), np.empty_like(split[0]), np.zeros_like(rhs[0])
    workspace = np.zeros((3, rows, 6, cols + -cols % LANES), rhs.dtype)
    tensors = (workspace[0], workspace[1], workspace[2])
    totals = np.zeros(5)
    deferred = [(0, previous)][:0]
    for plane in range(start, stop):
        for step in range(-1 if plane == start or plane % depth == 0 else 1, 2):
            field, ahead, tensors = ahead, field, (tensors[1], tensors[2], tensors[0])
            plane_gradient(planes, neighbour_plane(plane, step, depth), depth, scales, ahead)
            _smoothed_products(ahead, tensors[2])
        own = field, split[plane], dual[plane]
        _filter_plane(planes[plane], own, tensors, params[plane // depth], totals)
        add_plane_to_rhs(field, previous, (plane, stop, depth, scales), rhs, deferred)
    return totals, deferred
