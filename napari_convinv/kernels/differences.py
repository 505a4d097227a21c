"""Periodic forward differences G, their adjoint, and the ADMM step of TV fused with them.

Images and volumes are both a stack of planes, `depth` per band, which is divided among the threads.
A plane's gradient is ``(axes, rows, cols)``; in a volume, axis 0 is the axial difference.
"""

from typing import Any

import numpy as np

from napari_convinv.compiled import in_parallel, inlined, kernel
from napari_convinv.kernels.splits import Split, threshold_columns

Array = np.ndarray
Scales = tuple[float, ...]
Deferred = list[tuple[int, Array]]
UNIT_SCALES = (1.0, 1.0)


@inlined
def neighbour_plane(plane: int, step: int, depth: int) -> int:
    """The plane `step` away from `plane`, periodic within its own volume."""
    return plane - plane % depth + (plane + step) % depth


@kernel
def plane_gradient(planes: Array, plane: int, depth: int, scales: Array, out: Array) -> None:
    image, next_plane = planes[plane], planes[neighbour_plane(plane, 1, depth)]
    (rows, cols), first, row_scale, col_scale = image.shape, len(scales) - 2, scales[-2], scales[-1]
    for i in range(rows):
        here, below = image[i], image[(i + 1) % rows]
        dy, dx = out[first, i], out[first + 1, i]
        for j in range(cols):
            dy[j] = row_scale * (below[j] - here[j])
        for j in range(cols - 1):
            dx[j] = col_scale * (here[j + 1] - here[j])
        dx[-1] = col_scale * (here[0] - here[-1])
        if first:
            plane_scale, after, dz = scales[0], next_plane[i], out[0, i]
            for j in range(cols):
                dz[j] = plane_scale * (after[j] - here[j])


@kernel
def add_adjoint(field: Array, previous: Array, scales: Array, out: Array) -> None:
    """out += G^T field. In a volume, `previous` is the previous plane's axial difference."""
    (rows, cols), first, row_scale, col_scale = out.shape, len(scales) - 2, scales[-2], scales[-1]
    for i in range(rows):
        above, dy, dx, line = field[first, i - 1], field[first, i], field[first + 1, i], out[i]
        line[0] += row_scale * (above[0] - dy[0]) + col_scale * (dx[-1] - dx[0])
        for j in range(cols - 1):
            line[j + 1] += row_scale * (above[j + 1] - dy[j + 1]) + col_scale * (dx[j] - dx[j + 1])
        if first:
            plane_scale, previous_dz, dz = scales[0], previous[i], field[0, i]
            for j in range(cols):
                line[j] += plane_scale * (previous_dz[j] - dz[j])


@kernel
def _gradients(start: int, stop: int, planes: Array, depth: int, scales: Array, out: Array) -> None:
    for plane in range(start, stop):
        plane_gradient(planes, plane, depth, scales, out[plane])


@kernel
def _adjoints(start: int, stop: int, fields: Array, depth: int, scales: Array, out: Array) -> None:
    for plane in range(start, stop):
        out[plane] = 0
        add_adjoint(fields[plane], fields[neighbour_plane(plane, -1, depth), 0], scales, out[plane])


@kernel
def add_plane_to_rhs(
    field: Array, previous: Array, where: tuple, rhs: Array, deferred: Deferred
) -> None:
    """rhs += G^T field for one plane. A thread must visit its planes in order.

    `previous` carries the axial difference to the next plane. If that plane is already done, or is
    another thread's, its contribution is appended to `deferred` instead.
    """
    plane, stop, depth, scales = where
    add_adjoint(field, previous, scales, rhs[plane])
    if len(scales) == 3:
        carried, dz = previous.reshape(-1), field[0].reshape(-1)
        for j in range(len(carried)):
            carried[j] = dz[j]
        if plane + 1 == stop or (plane + 1) % depth == 0:
            deferred.append((neighbour_plane(plane, 1, depth), scales[0] * previous))
            previous[:] = 0


@kernel
def _tv_step(
    start: int, stop: int, arrays: tuple, depth: int, scales: Array, extra: tuple
) -> tuple[Array, Deferred]:
    """One plane at a time, so that its gradient stays in the cache."""
    (planes, split, dual, rhs), (group_size, params) = arrays, extra
    field, previous, totals = np.empty_like(split[0]), np.zeros_like(planes[0]), np.zeros(5)
    values, deferred = field.reshape(group_size, -1), [(0, previous)][:0]
    for plane in range(start, stop):
        plane_gradient(planes, plane, depth, scales, field)
        z, u = split[plane].reshape(values.shape), dual[plane].reshape(values.shape)
        threshold_columns(
            np.intp(0), values.shape[1], (values, z, u, values[0, :0]), params, totals
        )
        add_plane_to_rhs(field, previous, (plane, stop, depth, scales), rhs, deferred)
    return totals, deferred


def _planes(images: Array, scales: Scales) -> tuple[Array, int, Array]:
    """`images` as a stack of planes, the planes per band, and `scales` as an array."""
    planes = images.reshape(-1, *images.shape[-2:], copy=False)
    return planes, len(planes) // len(images), np.array(scales, images.dtype)


def _fields(fields: Array) -> Array:
    return fields.reshape(-1, *fields.shape[-3:], copy=False)


def gradients(images: Array, out: Array, scales: Scales = UNIT_SCALES) -> None:
    planes, *grid = _planes(images, scales)
    in_parallel(_gradients, len(planes), planes, *grid, _fields(out), size=images.size)


def gradient_adjoints(fields: Array, out: Array, scales: Scales = UNIT_SCALES) -> None:
    planes, *grid = _planes(out, scales)
    in_parallel(_adjoints, len(planes), _fields(fields), *grid, planes, size=out.size)


def step_by_planes(
    step: Any, image: Array, rhs: Array, split: Split, scales: Scales, extra: Any
) -> Array:
    """Run a kernel like `_tv_step` in parallel, then add its deferred contributions to `rhs`."""
    planes, *grid = _planes(image, scales)
    rhs, totals = rhs.reshape(planes.shape, copy=False), np.zeros(5)
    arrays = planes, _fields(split.auxiliary), _fields(split.dual), rhs
    for sums, deferred in in_parallel(step, len(planes), arrays, *grid, extra, size=image.size):
        totals += sums
        for plane, values in deferred:
            rhs[plane] += values
    return totals


def tv_step(
    image: Array, rhs: Array, split: Split, group_size: int, weight: float, scales: Scales
) -> Array:
    extra = group_size, split.scalars(weight)
    return step_by_planes(_tv_step, image, rhs, split, scales, extra)
