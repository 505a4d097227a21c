"""Shrinkage of the cosines of every patch of a slice.

The transform is separable, so a row of patches shares its vertical cosines. Each way it is the DCT
of eight values by sums and differences, at about half the cost of its matrix.
"""

import math
from typing import Any

import numpy as np

from napari_convinv.compiled import in_parallel, inlined, kernel
from napari_convinv.kernels.lanes import LANES, load, scratch, splat, store

Array = np.ndarray
PATCH = 8
_COSINES = tuple(math.cos(k * math.pi / 16) / 2 for k in range(PATCH))


def small_cosines(images: Array, threshold: float, out: Array) -> None:
    lines = len(images) * images.shape[1]
    in_parallel(_shrink_lines, lines, images, float(threshold), out, size=PATCH * images.size)


@kernel
def _shrink_lines(start: int, stop: int, images: Array, threshold: float, out: Array) -> None:
    """Each share works out every patch that touches its lines, so the sharing changes no digit."""
    rows = images.shape[1]
    for n in range(start // rows, -(-stop // rows)):
        first, last = max(start - n * rows, 0), min(stop - n * rows, rows)
        _shrink_patches(images[n], first, last, threshold, out[n])


@kernel
def _shrink_patches(image: Array, first: int, last: int, threshold: float, out: Array) -> None:
    """`window` and `sums` are rings of the eight lines that a row of patches covers."""
    (rows, cols), real = image.shape, image.dtype.type
    width = -(-cols // LANES) * LANES
    pitch, shrunk, grown = width + 3 * LANES, real(1 / threshold), real(threshold / PATCH**2)
    window, sums = scratch(PATCH * pitch, image), scratch(PATCH * pitch, image)
    columns, removed = scratch(PATCH * pitch, image), scratch(PATCH * pitch, image)
    for bottom in range(first - PATCH + 1, last + PATCH - 1):
        source, line = image[bottom % rows], window[bottom % PATCH * pitch :]
        for j in range(cols):
            line[j] = shrunk * source[j]
        for j in range(PATCH - 1):
            line[cols + j] = line[j]
        if bottom < first:
            continue
        top = bottom - PATCH + 1
        for j in range(0, width + LANES, LANES):
            _put(columns, j, pitch, _forward(image, _ring(window, j, pitch, top)))
        for down in range(PATCH):
            _shrink_along(columns[down * pitch :], cols, down == 0, removed, pitch)
        for j in range(0, width + LANES, LANES):
            for m, value in enumerate(_inverse(image, _ring(columns, j, pitch, 0))):
                at = (top + m) % PATCH * pitch + j
                store(sums, at, value if m == PATCH - 1 else load(sums, at) + value)
        if top >= first:
            done, target = sums[top % PATCH * pitch :], out[top]
            for j in range(PATCH - 1):
                done[j] += done[cols + j]
            for j in range(cols):
                target[j] = grown * done[j]


@inlined
def _shrink_along(line: Array, cols: int, holds_means: bool, removed: Array, pitch: int) -> None:
    """Replace a `line` of vertical cosines by the sum of what its patches lose."""
    zero = splat(line, 0)
    for j in range(0, cols, LANES):
        a, b, c, d, e, f, g, h = _forward(line, _ring(line, j, 1, 0))
        a = zero if holds_means else _lost(line, a)
        b, c, d, e = _lost(line, b), _lost(line, c), _lost(line, d), _lost(line, e)
        lost = a, b, c, d, e, _lost(line, f), _lost(line, g), _lost(line, h)
        _put(removed, LANES + j, pitch, _inverse(line, lost))
    _put(removed, LANES + cols, pitch, (zero, zero, zero, zero, zero, zero, zero, zero))
    for j in range(0, cols + LANES, LANES):
        a, b, c, d, e, f, g, h = _ring(removed, LANES + j, pitch - 1, 0)
        store(line, j, ((a + b) + (c + d)) + ((e + f) + (g + h)))


@inlined
def _lost(like: Array, value: Any) -> Any:
    square = value * value
    return value / (splat(like, 1) + square * square)


@inlined
def _ring(lines: Array, j: int, pitch: int, top: int) -> tuple:
    return (
        load(lines, top % PATCH * pitch + j), load(lines, (top + 1) % PATCH * pitch + j),
        load(lines, (top + 2) % PATCH * pitch + j), load(lines, (top + 3) % PATCH * pitch + j),
        load(lines, (top + 4) % PATCH * pitch + j), load(lines, (top + 5) % PATCH * pitch + j),
        load(lines, (top + 6) % PATCH * pitch + j), load(lines, (top + 7) % PATCH * pitch + j),
    )  # fmt: skip


@inlined
def _put(lines: Array, j: int, pitch: int, values: tuple) -> None:
    for m, value in enumerate(values):
        store(lines, m * pitch + j, value)


@inlined
def _forward(like: Array, x: tuple) -> tuple:
    a, b, c, d = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    y0, y4, y2, y6 = _even(like, a + d, b + c, a - d, b - c)
    y1, y3, y5, y7 = _odd(like, x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    return y0, y1, y2, y3, y4, y5, y6, y7


@inlined
def _inverse(like: Array, y: tuple) -> tuple:
    outer, inner, outer_step, inner_step = _even(like, y[0], y[4], y[2], y[6])
    a, b, c, d = outer + outer_step, inner + inner_step, inner - inner_step, outer - outer_step
    p, q, r, s = _odd(like, y[1], y[3], y[5], y[7])
    return a + p, b + q, c + r, d + s, d - s, c - r, b - q, a - p


@inlined
def _even(like: Array, a: Any, b: Any, c: Any, d: Any) -> tuple:
    """This matrix and the next are symmetric, so they serve both ways."""
    c2, c4, c6 = splat(like, _COSINES[2]), splat(like, _COSINES[4]), splat(like, _COSINES[6])
    return c4 * (a + b), c4 * (a - b), c2 * c + c6 * d, c6 * c - c2 * d


@inlined
def _odd(like: Array, a: Any, b: Any, c: Any, d: Any) -> tuple:
    c1, c3 = splat(like, _COSINES[1]), splat(like, _COSINES[3])
    c5, c7 = splat(like, _COSINES[5]), splat(like, _COSINES[7])
    return (
        c1 * a + c3 * b + c5 * c + c7 * d,
        c3 * a - c7 * b - c1 * c - c5 * d,
        c5 * a - c1 * b + c7 * c + c3 * d,
        c7 * a - c5 * b + c3 * c - c1 * d,
    )
