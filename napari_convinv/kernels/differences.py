"""Periodic forward differences G and their adjoint; and the step of TV, fused with them.

Images and volumes alike are a run of planes, `depth` to a volume, which the threads share out.
A plane's gradient is ``(axes, rows, cols)``, and a volume's first axis is the step to the next.
"""

import math
from typing import Any

import numpy as np

from napari_convinv.compiled import in_parallel, inlined, kernel
from napari_convinv.kernels.splits import Split, threshold_columns

Array = np.ndarray
Scales = tuple[float, ...]
Owed = list[tuple[int, Array]]
FLAT = (1.0, 1.0)


@inlined
def beside(plane: int, step: int, depth: int) -> int:
    return plane - plane % depth + (plane + step) % depth


@kernel
def plane_gradient(planes: Array, plane: int, depth: int, scales: Array, out: Array) -> None:
    image, behind = planes[plane], planes[beside(plane, 1, depth)]
    (rows, cols), first, tall, wide = image.shape, len(scales) - 2, scales[-2], scales[-1]
    for i in range(rows):
        here, below = image[i], image[(i + 1) % rows]
        down, along = out[first, i], out[first + 1, i]
        for j in range(cols):
            down[j] = tall * (below[j] - here[j])
        for j in range(cols - 1):
            along[j] = wide * (here[j + 1] - here[j])
        along[-1] = wide * (here[0] - here[-1])
        if first:
            deep, after, through = scales[0], behind[i], out[0, i]
            for j in range(cols):
                through[j] = deep * (after[j] - here[j])


@kernel
def add_adjoint(field: Array, before: Array, scales: Array, out: Array) -> None:
    """out += G^T field. In a volume, `before` holds the steps from the plane before."""
    (rows, cols), first, tall, wide = out.shape, len(scales) - 2, scales[-2], scales[-1]
    for i in range(rows):
        above, down, along, line = field[first, i - 1], field[first, i], field[first + 1, i], out[i]
        line[0] += tall * (above[0] - down[0]) + wide * (along[-1] - along[0])
        for j in range(cols - 1):
            line[j + 1] += tall * (above[j + 1] - down[j + 1]) + wide * (along[j] - along[j + 1])
        if first:
            deep, into, through = scales[0], before[i], field[0, i]
            for j in range(cols):
                line[j] += deep * (into[j] - through[j])


@kernel
def _gradients(start: int, stop: int, planes: Array, depth: int, scales: Array, out: Array) -> None:
    for plane in range(start, stop):
        plane_gradient(planes, plane, depth, scales, out[plane])


@kernel
def _adjoints(start: int, stop: int, fields: Array, depth: int, scales: Array, out: Array) -> None:
    for plane in range(start, stop):
        out[plane] = 0
        add_adjoint(fields[plane], fields[beside(plane, -1, depth), 0], scales, out[plane])


@kernel
def pull_plane(field: Array, before: Array, where: tuple, pull: Array, owed: Owed) -> None:
    """pull += G^T field for one plane of a thread's share, whose planes come in order.

    What belongs to a plane that is behind it, or another thread's, is `owed` instead.
    """
    plane, stop, depth, scales = where
    add_adjoint(field, before, scales, pull[plane])
    if len(scales) == 3:
        kept, through = before.reshape(-1), field[0].reshape(-1)
        for j in range(len(kept)):
            kept[j] = through[j]
        if plane + 1 == stop or (plane + 1) % depth == 0:
            owed.append((beside(plane, 1, depth), scales[0] * before))
            before[:] = 0


@kernel
def _variation_step(
    start: int, stop: int, arrays: tuple, depth: int, scales: Array, own: tuple
) -> tuple[Array, Owed]:
    """A plane at a time, so that its gradient stays in the cache."""
    (planes, split, dual, pull), (local, members, numbers) = arrays, own
    field, before, totals = np.empty_like(split[0]), np.zeros_like(planes[0]), np.zeros(5)
    values, owed = field.reshape(members, -1), [(0, before)][:0]
    for plane in range(start, stop):
        plane_gradient(planes, plane, depth, scales, field)
        z, u = split[plane].reshape(values.shape), dual[plane].reshape(values.shape)
        columns = values, z, u, local[plane]
        threshold_columns(np.intp(0), values.shape[1], columns, numbers, totals)
        pull_plane(field, before, (plane, stop, depth, scales), pull, owed)
    return totals, owed


def _planes(images: Array, scales: Scales) -> tuple[Array, int, Array]:
    """`images` as a run of planes; how many make a volume; and `scales` as kernels take them."""
    planes = images.reshape(-1, *images.shape[-2:], copy=False)
    return planes, len(planes) // len(images), np.array(scales, images.dtype)


def _fields(fields: Array) -> Array:
    return fields.reshape(-1, *fields.shape[-3:], copy=False)


def gradients(images: Array, out: Array, scales: Scales = FLAT) -> None:
    planes, *grid = _planes(images, scales)
    in_parallel(_gradients, len(planes), planes, *grid, _fields(out), size=images.size)


def gradient_adjoints(fields: Array, out: Array, scales: Scales = FLAT) -> None:
    planes, *grid = _planes(out, scales)
    in_parallel(_adjoints, len(planes), _fields(fields), *grid, planes, size=out.size)


def step_by_planes(
    step: Any, image: Array, pull: Array, split: Split, scales: Scales, own: tuple
) -> Array:
    """Share out a kernel like `_variation_step`, and settle what the threads owe each other."""
    planes, *grid = _planes(image, scales)
    pull, totals = pull.reshape(planes.shape, copy=False), np.zeros(5)
    arrays = planes, _fields(split.auxiliary), _fields(split.dual), pull
    for sums, owed in in_parallel(step, len(planes), arrays, *grid, own, size=image.size):
        totals += sums
        for plane, values in owed:
            pull[plane] += values
    return totals


def variation_step(
    image: Array,
    pull: Array,
    split: Split,
    members: int,
    weight: float,
    scales: Scales,
    local: Array | None = None,
) -> Array:
    shares = np.empty((math.prod(image.shape[:-2]), 0), image.dtype) if local is None else local
    own = shares, members, split.numbers(weight)
    return step_by_planes(_variation_step, image, pull, split, scales, own)
