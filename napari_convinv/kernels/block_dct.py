"""Overlapping block-DCT shrinkage of every 8 x 8 block of a slice.

The 2D DCT is separable, so a row of blocks shares its vertical transforms. The 8-point DCT-II uses
the even-odd (butterfly) decomposition, at about half the cost of a matrix product.
"""

import math
from typing import Any

import numpy as np

from napari_convinv.compiled import in_parallel, inlined, kernel
from napari_convinv.kernels.lanes import LANES, load, scratch, splat, store

Array = np.ndarray
BLOCK_SIZE = 8
_COSINES = tuple(math.cos(k * math.pi / 16) / 2 for k in range(BLOCK_SIZE))


def block_dct_residual(images: Array, threshold: float, out: Array) -> None:
    lines = len(images) * images.shape[1]
    in_parallel(_shrink_lines, lines, images, float(threshold), out, size=BLOCK_SIZE * images.size)


@kernel
def _shrink_lines(start: int, stop: int, images: Array, threshold: float, out: Array) -> None:
    """Each thread computes every block that touches its lines, so threading changes no digit."""
    rows = images.shape[1]
    for n in range(start // rows, -(-stop // rows)):
        first, last = max(start - n * rows, 0), min(stop - n * rows, rows)
        _shrink_blocks(images[n], first, last, threshold, out[n])


@kernel
def _shrink_blocks(image: Array, first: int, last: int, threshold: float, out: Array) -> None:
    """`window` and `sums` are ring buffers of the eight lines that a row of blocks covers."""
    (rows, cols), real = image.shape, image.dtype.type
    width = -(-cols // LANES) * LANES
    pitch = width + 3 * LANES
    in_scale = real(1 / threshold)
    out_scale = real(threshold / BLOCK_SIZE**2)
    window, sums = scratch(BLOCK_SIZE * pitch, image), scratch(BLOCK_SIZE * pitch, image)
    columns, removed = scratch(BLOCK_SIZE * pitch, image), scratch(BLOCK_SIZE * pitch, image)
    for bottom in range(first - BLOCK_SIZE + 1, last + BLOCK_SIZE - 1):
        source, line = image[bottom % rows], window[bottom % BLOCK_SIZE * pitch :]
        for j in range(cols):
            line[j] = in_scale * source[j]
        for j in range(BLOCK_SIZE - 1):
            line[cols + j] = line[j]
        if bottom < first:
            continue
        top = bottom - BLOCK_SIZE + 1
        for j in range(0, width + LANES, LANES):
            _put(columns, j, pitch, _dct8(image, _load_ring(window, j, pitch, top)))
        for frequency in range(BLOCK_SIZE):
            _shrink_row(columns[frequency * pitch :], cols, frequency == 0, removed, pitch)
        for j in range(0, width + LANES, LANES):
            for m, value in enumerate(_idct8(image, _load_ring(columns, j, pitch, 0))):
                at = (top + m) % BLOCK_SIZE * pitch + j
                store(sums, at, value if m == BLOCK_SIZE - 1 else load(sums, at) + value)
        if top >= first:
            done, target = sums[top % BLOCK_SIZE * pitch :], out[top]
            for j in range(BLOCK_SIZE - 1):
                done[j] += done[cols + j]
            for j in range(cols):
                target[j] = out_scale * done[j]


@inlined
def _shrink_row(line: Array, cols: int, has_dc: bool, removed: Array, pitch: int) -> None:
    """Replace a `line` of vertical coefficients by the overlap-added residuals of its blocks."""
    zero = splat(line, 0)
    for j in range(0, cols, LANES):
        a, b, c, d, e, f, g, h = _dct8(line, _load_ring(line, j, 1, 0))
        a = zero if has_dc else _residual(line, a)
        b, c, d, e = _residual(line, b), _residual(line, c), _residual(line, d), _residual(line, e)
        residuals = a, b, c, d, e, _residual(line, f), _residual(line, g), _residual(line, h)
        _put(removed, LANES + j, pitch, _idct8(line, residuals))
    _put(removed, LANES + cols, pitch, (zero, zero, zero, zero, zero, zero, zero, zero))
    for j in range(0, cols + LANES, LANES):
        a, b, c, d, e, f, g, h = _load_ring(removed, LANES + j, pitch - 1, 0)
        store(line, j, ((a + b) + (c + d)) + ((e + f) + (g + h)))


@inlined
def _residual(like: Array, value: Any) -> Any:
    """The shrinkage residual ``c / (1 + c^4)``, for c in units of the threshold."""
    square = value * value
    return value / (splat(like, 1) + square * square)


@inlined
def _load_ring(lines: Array, j: int, pitch: int, top: int) -> tuple:
    return (
        load(lines, top % BLOCK_SIZE * pitch + j),
        load(lines, (top + 1) % BLOCK_SIZE * pitch + j),
        load(lines, (top + 2) % BLOCK_SIZE * pitch + j),
        load(lines, (top + 3) % BLOCK_SIZE * pitch + j),
        load(lines, (top + 4) % BLOCK_SIZE * pitch + j),
        load(lines, (top + 5) % BLOCK_SIZE * pitch + j),
        load(lines, (top + 6) % BLOCK_SIZE * pitch + j),
        load(lines, (top + 7) % BLOCK_SIZE * pitch + j),
    )


@inlined
def _put(lines: Array, j: int, pitch: int, values: tuple) -> None:
    for m, value in enumerate(values):
        store(lines, m * pitch + j, value)


@inlined
def _dct8(like: Array, x: tuple) -> tuple:
    a, b, c, d = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    y0, y4, y2, y6 = _even(like, a + d, b + c, a - d, b - c)
    y1, y3, y5, y7 = _odd(like, x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    return y0, y1, y2, y3, y4, y5, y6, y7


@inlined
def _idct8(like: Array, y: tuple) -> tuple:
    outer, inner, outer_step, inner_step = _even(like, y[0], y[4], y[2], y[6])
    a, b, c, d = outer + outer_step, inner + inner_step, inner - inner_step, outer - outer_step
    p, q, r, s = _odd(like, y[1], y[3], y[5], y[7])
    return a + p, b + q, c + r, d + s, d - s, c - r, b - q, a - p


@inlined
def _even(like: Array, a: Any, b: Any, c: Any, d: Any) -> tuple:
    """The even half of the DCT. Both halves are symmetric, so they serve the inverse too."""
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
