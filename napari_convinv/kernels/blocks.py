"""The image step at each frequency: products with H and Cholesky solves, in SIMD batches.

The transfer matrices are stored as ``(rows, chunks, K, S, parts, LANES)``. A general bank has two
parts, real and imaginary. A mirror-symmetric bank has one, and only the rows up to Nyquist: each
real matrix then serves a frequency and its mirror image.

Spectra are viewed as floats, ``(count, rows, 2 * columns)``. A chunk of `LANES` frequencies is
copied to a *tile* of ``(count, 4, LANES)``: the real and imaginary parts of a row, then of its
mirror row. D is the curvature of the regularisers.
"""

from typing import Any

import numpy as np

from napari_convinv.compiled import inlined, kernel
from napari_convinv.kernels.lanes import (
    LANES,
    abs_sqrt,
    cast_like,
    load,
    load_pairs,
    prefetch,
    scratch,
    splat,
    store,
    store_pairs,
)

Array = np.ndarray
_ENTRY = 4 * LANES


@inlined
def _tile(count: int, spectra: Array) -> Array:
    return scratch(count * _ENTRY, spectra).reshape(count, 4, LANES)


@inlined
def _gather(spectra: Array, row: int, chunk: int, tile: Array, slot: int) -> None:
    count, rows, width = spectra.shape
    first = 2 * LANES * chunk
    for i in range(count):
        at = i * _ENTRY + slot * LANES
        if first + 2 * LANES <= width:
            index = (i * rows + row) * width + first
            real, imaginary = load_pairs(spectra, index)
            prefetch(spectra, index + 2 * LANES)
            prefetch(spectra, index + 3 * LANES)
            store(tile, at, real)
            store(tile, at + LANES, imaginary)
        else:
            store(tile, at, splat(tile, 0))
            store(tile, at + LANES, splat(tile, 0))
            for j in range(width - first):
                tile[i, slot + j % 2, j // 2] = spectra[i, row, first + j]


@inlined
def _scatter(spectra: Array, row: int, chunk: int, tile: Array, slot: int) -> None:
    count, rows, width = spectra.shape
    first = 2 * LANES * chunk
    for i in range(count):
        at = i * _ENTRY + slot * LANES
        if first + 2 * LANES <= width:
            index = (i * rows + row) * width + first
            store_pairs(spectra, index, load(tile, at), load(tile, at + LANES))
        else:
            for j in range(width - first):
                spectra[i, row, first + j] = tile[i, slot + j % 2, j // 2]


@inlined
def _dot(
    matrices: Array, at: int, step: int, sign: int, tile: Array, first: int, stop: int
) -> tuple[Any, Any, Any, Any]:
    """The dot product of entries `at`, `at + step`... with ``tile[first:stop]``.

    A `sign` of -1 conjugates the matrix entries.
    """
    a = b = c = d = splat(tile, 0)
    # The hardware prefetcher misses these strides, so prefetch the same entry of the next block.
    ahead = matrices.strides[1] // matrices.itemsize
    if matrices.shape[-2] == 1:
        for i in range(first, stop):
            entry = load(matrices, at * LANES)
            prefetch(matrices, at * LANES + ahead)
            a += entry * load(tile, i * _ENTRY)
            b += entry * load(tile, i * _ENTRY + LANES)
            c += entry * load(tile, i * _ENTRY + 2 * LANES)
            d += entry * load(tile, i * _ENTRY + 3 * LANES)
            at += step
        return a, b, c, d
    for i in range(first, stop):
        real, imaginary = load(matrices, 2 * at * LANES), load(matrices, (2 * at + 1) * LANES)
        prefetch(matrices, 2 * at * LANES + ahead)
        prefetch(matrices, (2 * at + 1) * LANES + ahead)
        x, y = load(tile, i * _ENTRY), load(tile, i * _ENTRY + LANES)
        a += real * x
        b += real * y
        c += imaginary * y
        d += imaginary * x
        at += step
    return a - splat(tile, sign) * c, b + splat(tile, sign) * d, splat(tile, 0), splat(tile, 0)


@inlined
def _axpby(tile: Array, i: int, keep: Any, gain: Any, values: tuple[Any, Any, Any, Any]) -> None:
    """tile[i] = keep * tile[i] + gain * values."""
    for slot in range(4):
        at = i * _ENTRY + slot * LANES
        store(tile, at, keep * load(tile, at) + gain * values[slot])


@inlined
def _product(
    transfer: Array, block: int, adjoint: bool, source: Array, out: Array, keep: Any, gain: Any
) -> None:
    """out = keep * out + gain * H source, or the same with the adjoint of H."""
    frames, bands = transfer.shape[2], transfer.shape[3]
    at = block * frames * bands
    outer_stride, inner_stride, sign = (1, bands, -1) if adjoint else (bands, 1, 1)
    for i in range(len(out)):
        sums = _dot(transfer, at + i * outer_stride, inner_stride, sign, source, 0, len(source))
        _axpby(out, i, keep, gain, sums)


@inlined
def _substitute(factors: Array, block: int, tile: Array) -> None:
    """Solve L L^H x = tile in place, by forward and back substitution.

    L is packed by rows, with its diagonal inverted.
    """
    count, parts = len(tile), factors.shape[-2]
    base = block * factors.shape[2]
    one, zero = splat(tile, 1), splat(tile, 0)
    for i in range(count):
        at = base + i * (i + 1) // 2
        pivot = load(factors, (at + i) * parts * LANES)
        _axpby(tile, i, pivot, zero - pivot, _dot(factors, at, 1, 1, tile, 0, i))
    for i in range(count - 1, -1, -1):
        at = base + i * (i + 1) // 2
        pivot = load(factors, (at + i) * parts * LANES)
        a, b = pivot * load(tile, i * _ENTRY), pivot * load(tile, i * _ENTRY + LANES)
        c = pivot * load(tile, i * _ENTRY + 2 * LANES)
        d = pivot * load(tile, i * _ENTRY + 3 * LANES)
        _axpby(tile, i, zero, one, (a, b, c, d))
        for j in range(i):
            _axpby(tile, j, one, zero - load(factors, (at + j) * parts * LANES), (a, b, c, d))
            if parts == 2:
                _axpby(tile, j, one, load(factors, (2 * (at + j) + 1) * LANES), (zero - b, a, c, d))


@inlined
def _curvature_entry(tables: Array, block: int, level: float, gradient: float) -> Any:
    """An entry of D: ``gradient * tables[0] + level``, with `level` times any ``tables[1]``."""
    factor = load(tables, tables[0].size + block * LANES) if len(tables) > 1 else splat(tables, 1)
    return splat(tables, level) * factor + splat(tables, gradient) * load(tables, block * LANES)


@inlined
def _invert_diagonal(tables: Array, block: int, level: Array, gradient: Array, out: Array) -> None:
    for s in range(len(level)):
        diagonal = cast_like(out, _curvature_entry(tables, block, level[s, s], gradient[s, s]))
        store(out, s * LANES, splat(out, 1) / diagonal)


@kernel
def multiply(
    start: int, stop: int, transfer: Array, adjoint: bool, spectra: Array, out: Array
) -> None:
    """out = H spectra, or the same with the adjoint of H."""
    _, chunks, _, _, parts, _ = transfer.shape
    source, product = _tile(len(spectra), out), _tile(len(out), out)
    for row in range(start, stop):
        rows = (row, -row % out.shape[1])
        for chunk in range(chunks):
            for side in range(3 - parts):
                _gather(spectra, rows[side], chunk, source, 2 * side)
            block = row * chunks + chunk
            _product(transfer, block, adjoint, source, product, splat(out, 0), splat(out, 1))
            for side in range(3 - parts):
                _scatter(out, rows[side], chunk, product, 2 * side)


@kernel
def factorise(
    start: int,
    stop: int,
    transfer: Array,
    tables: Array,
    level: Array,
    gradient: Array,
    woodbury: bool,
    factors: Array,
) -> None:
    """Cholesky factors of the S x S matrices ``H^H H + D``, computed in float64.

    With `woodbury`, D is diagonal and the factors are those of the K x K ``H D^-1 H^H + I``.
    """
    _, chunks, frames, bands, parts, _ = transfer.shape
    size, terms = (frames, bands) if woodbury else (bands, frames)
    outer_stride, inner_stride = (bands, 1) if woodbury else (1, bands)
    work = scratch(factors.shape[2] * 2 * LANES, tables)
    inverse = scratch(bands * LANES, tables)
    zero, one, sign = splat(work, 0), splat(work, 1), splat(work, -1 if woodbury else 1)
    for block in range(start * chunks, stop * chunks):
        first = block * frames * bands
        if woodbury:
            _invert_diagonal(tables, block, level, gradient, inverse)
        for i in range(size):
            row_i = i * (i + 1) // 2
            for j in range(i + 1):
                row_j = j * (j + 1) // 2
                real, imaginary = splat(work, i == j), zero
                if not woodbury:
                    real = _curvature_entry(tables, block, level[i, j], gradient[i, j])
                for k in range(terms):
                    p = (first + i * outer_stride + k * inner_stride) * parts * LANES
                    q = (first + j * outer_stride + k * inner_stride) * parts * LANES
                    weight = load(inverse, k * LANES) if woodbury else one
                    a = weight * cast_like(work, load(transfer, p))
                    c = cast_like(work, load(transfer, q))
                    real += a * c
                    if parts == 2:
                        b = weight * cast_like(work, load(transfer, p + LANES))
                        d = cast_like(work, load(transfer, q + LANES))
                        real += b * d
                        imaginary += sign * (a * d - b * c)
                for k in range(j):
                    p, q = 2 * (row_i + k) * LANES, 2 * (row_j + k) * LANES
                    a, c = load(work, p), load(work, q)
                    real -= a * c
                    if parts == 2:
                        b, d = load(work, p + LANES), load(work, q + LANES)
                        real -= b * d
                        imaginary -= b * c - a * d
                if i == j:
                    real, imaginary = one / abs_sqrt(real), zero
                else:
                    pivot = load(work, 2 * (row_j + j) * LANES)
                    real, imaginary = real * pivot, imaginary * pivot
                store(work, 2 * (row_i + j) * LANES, real)
                store(work, (2 * (row_i + j) + 1) * LANES, imaginary)
                at = (block * factors.shape[2] + row_i + j) * parts * LANES
                store(factors, at, cast_like(factors, real))
                if parts == 2:
                    store(factors, at + LANES, cast_like(factors, imaginary))


@kernel
def solve(
    start: int,
    stop: int,
    transfer: Array,
    tables: Array,
    level: Array,
    gradient: Array,
    woodbury: bool,
    factors: Array,
    scale: float,
    rhs: Array,
    residual: Array,
    keep: float,
) -> None:
    """Solve the normal equations for the image step, in place.

        rhs      <- step = (H^H H + D)^-1 (H^H residual + scale rhs)
        residual <- keep residual - H step

    With `woodbury`, the same step comes from Woodbury's identity, where ``p = scale D^-1 rhs``:

        step = p + D^-1 H^H (H D^-1 H^H + I)^-1 (residual - H p)
    """
    _, chunks, frames, bands, parts, _ = transfer.shape
    step = _tile(bands, rhs)
    residual_tile = _tile(frames, rhs)
    multiplier, inverse = _tile(frames, rhs), scratch(bands * LANES, rhs)
    zero, one, minus = splat(rhs, 0), splat(rhs, 1), splat(rhs, -1)
    forward, adjoint = np.bool_(0), np.bool_(1)
    for row in range(start, stop):
        rows = (row, -row % rhs.shape[1])
        for chunk in range(chunks):
            block = row * chunks + chunk
            for side in range(3 - parts):
                _gather(rhs, rows[side], chunk, step, 2 * side)
                _gather(residual, rows[side], chunk, residual_tile, 2 * side)
            if woodbury:
                _invert_diagonal(tables, block, level, gradient, inverse)
                for i in range(bands):
                    gain = splat(rhs, scale) * load(inverse, i * LANES)
                    _axpby(step, i, gain, zero, (zero, zero, zero, zero))
                for i in range(4 * frames):
                    store(multiplier, i * LANES, load(residual_tile, i * LANES))
                _product(transfer, block, forward, step, multiplier, one, minus)
                _substitute(factors, block, multiplier)
                for i in range(bands):
                    sums = _dot(
                        transfer, block * frames * bands + i, bands, -1, multiplier, 0, frames
                    )
                    _axpby(step, i, one, load(inverse, i * LANES), sums)
            else:
                _product(transfer, block, adjoint, residual_tile, step, splat(rhs, scale), one)
                _substitute(factors, block, step)
            _product(transfer, block, forward, step, residual_tile, splat(rhs, keep), minus)
            for side in range(3 - parts):
                _scatter(rhs, rows[side], chunk, step, 2 * side)
                _scatter(residual, rows[side], chunk, residual_tile, 2 * side)
