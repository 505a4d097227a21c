"""The periodic 2D discrete wavelet transform of one slice, by Mallat's filter bank.

Each level filters the columns, `LANES` at once, transposes, and filters again. PyWavelets would
take most of an iteration.
"""

from functools import lru_cache

import numpy as np

from napari_convinv.compiled import inlined, kernel
from napari_convinv.kernels.lanes import LANES, load, scratch, splat, store, transpose

Array = np.ndarray


def analyse(image: Array, family: str, levels: int, out: Array) -> None:
    _analyse(image, _taps(family, image.dtype), levels, out)


def synthesise(coefficients: Array, family: str, levels: int, out: Array) -> None:
    _synthesise(coefficients, _taps(family, out.dtype), levels, out)


@lru_cache(maxsize=8)
def _taps(family: str, dtype: np.dtype) -> Array:
    """Taps ``(2, 2, length)``: the low and high analysis filters, then the two synthesis phases."""
    import pywt

    wavelet = pywt.Wavelet(family)
    analysis = np.array([wavelet.rec_lo, wavelet.rec_hi])
    synthesis = analysis.reshape(2, -1, 2)[:, ::-1].transpose(2, 1, 0).reshape(2, -1)
    return np.array([analysis, synthesis], dtype)


@inlined
def _buffers(coefficients: Array, taps: Array) -> tuple[Array, Array, Array]:
    """Workspace: a plane, its transpose and a line, padded to whole `LANES` x `LANES` tiles."""
    cols, rows = coefficients.shape
    cols, rows = -(-cols // LANES) * LANES, -(-rows // LANES) * LANES
    plane, transposed = scratch(rows * cols, taps), scratch(rows * cols, taps)
    line = scratch((max(rows, cols) + taps.shape[2]) * LANES, taps)
    return plane.reshape(rows, cols), transposed.reshape(cols, rows), line


@kernel
def _copy_block(source: Array, top: int, bottom: int, left: int, right: int, out: Array) -> None:
    """Copy [top:bottom, left:right] to `out`; Numba's own slice copy is slow."""
    for i in range(top, bottom):
        line, target = source[i, left:right], out[i, left:right]
        for j in range(right - left):
            target[j] = line[j]


@kernel
def _transpose_corner(source: Array, rows: int, cols: int, out: Array) -> None:
    """Transpose ``source[:rows, :cols]``, rounded up to whole tiles."""
    pitch, out_pitch = source.shape[1], out.shape[1]
    for i in range(0, rows, LANES):
        for j in range(0, cols, LANES):
            transpose(source, i * pitch + j, pitch, out, j * out_pitch + i, out_pitch)


@kernel
def _filter(plane: Array, rows: int, cols: int, taps: Array, inverse: int, line: Array) -> None:
    """One level on the columns of ``plane[:rows, :cols]``, in place.

    Analysis gives the approximation, then the detail coefficients; `inverse` is the synthesis.
    """
    length, half, pitch = taps.shape[2], rows // 2, plane.shape[1]
    first, second, offset = taps[inverse, 0], taps[inverse, 1], 1 - length // 2
    for left in range(0, cols, LANES):
        if inverse:
            row = offset % half
            for i in range(half + length // 2):
                store(line, 2 * i * LANES, load(plane, row * pitch + left))
                store(line, (2 * i + 1) * LANES, load(plane, (half + row) * pitch + left))
                row = row + 1 if row + 1 < half else 0
        else:
            row = offset % rows
            for i in range(rows + length):
                store(line, i * LANES, load(plane, row * pitch + left))
                row = row + 1 if row + 1 < rows else 0
        row = offset % rows
        for i in range(half):
            a = b = c = d = splat(line, 0)
            for pair in range(length // 2):
                at = 2 * (i + pair) * LANES
                even, odd = load(line, at), load(line, at + LANES)
                a += splat(line, first[np.uintp(2 * pair)]) * even
                b += splat(line, first[np.uintp(2 * pair + 1)]) * odd
                c += splat(line, second[np.uintp(2 * pair)]) * even
                d += splat(line, second[np.uintp(2 * pair + 1)]) * odd
            following = row + 1 if row + 1 < rows else 0
            store(plane, (row if inverse else i) * pitch + left, a + b)
            store(plane, (following if inverse else half + i) * pitch + left, c + d)
            row = following + 1 if following + 1 < rows else 0


@kernel
def _analyse(image: Array, taps: Array, levels: int, out: Array) -> None:
    plane, transposed, line = _buffers(out, taps)
    zero = np.intp(0)
    _copy_block(image, zero, image.shape[0], zero, image.shape[1], plane)
    for level in range(levels):
        rows, cols = out.shape[1] >> level, out.shape[0] >> level
        _filter(plane, rows, cols, taps, zero, line)
        _transpose_corner(plane, rows, cols, transposed)
        _filter(transposed, cols, rows, taps, zero, line)
        _copy_block(transposed, zero, cols, zero, rows, out)
        _transpose_corner(transposed, cols // 2, rows // 2, plane)


@kernel
def _synthesise(coefficients: Array, taps: Array, levels: int, out: Array) -> None:
    plane, transposed, line = _buffers(coefficients, taps)
    zero, one = np.intp(0), np.intp(1)
    for level in range(levels - 1, -1, -1):
        rows, cols = coefficients.shape[1] >> level, coefficients.shape[0] >> level
        if level < levels - 1:
            _transpose_corner(plane, rows // 2, cols // 2, transposed)
        known = rows // 2 if level < levels - 1 else zero
        _copy_block(coefficients, zero, cols // 2, known, rows, transposed)
        _copy_block(coefficients, cols // 2, cols, zero, rows, transposed)
        _filter(transposed, cols, rows, taps, one, line)
        _transpose_corner(transposed, cols, rows, plane)
        _filter(plane, rows, cols, taps, one, line)
    _copy_block(plane, zero, out.shape[0], zero, out.shape[1], out)
