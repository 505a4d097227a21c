"""The wavelet transform of one slice. PyWavelets would take most of an iteration.

Each level filters down the columns, `LANES` of them at once, transposes, and filters again.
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
    """An upright plane, a transposed one and a line, all in whole squares."""
    cols, rows = coefficients.shape
    cols, rows = -(-cols // LANES) * LANES, -(-rows // LANES) * LANES
    upright, turned = scratch(rows * cols, taps), scratch(rows * cols, taps)
    line = scratch((max(rows, cols) + taps.shape[2]) * LANES, taps)
    return upright.reshape(rows, cols), turned.reshape(cols, rows), line


@kernel
def _copy_block(source: Array, top: int, bottom: int, left: int, right: int, out: Array) -> None:
    """Copy [top:bottom, left:right] to `out`; Numba's own slice copy is slow."""
    for i in range(top, bottom):
        line, target = source[i, left:right], out[i, left:right]
        for j in range(right - left):
            target[j] = line[j]


@kernel
def _flip(source: Array, rows: int, cols: int, out: Array) -> None:
    """Transpose a corner, with whatever shares its last squares."""
    pitch, out_pitch = source.shape[1], out.shape[1]
    for i in range(0, rows, LANES):
        for j in range(0, cols, LANES):
            transpose(source, i * pitch + j, pitch, out, j * out_pitch + i, out_pitch)


@kernel
def _filter(plane: Array, rows: int, cols: int, taps: Array, back: int, line: Array) -> None:
    """Split the columns of a corner, in place, into low then high halves; or merge them `back`."""
    length, half, pitch = taps.shape[2], rows // 2, plane.shape[1]
    first, second, offset = taps[back, 0], taps[back, 1], 1 - length // 2
    for left in range(0, cols, LANES):
        if back:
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
            store(plane, (row if back else i) * pitch + left, a + b)
            store(plane, (following if back else half + i) * pitch + left, c + d)
            row = following + 1 if following + 1 < rows else 0


@kernel
def _analyse(image: Array, taps: Array, levels: int, out: Array) -> None:
    upright, turned, line = _buffers(out, taps)
    zero = np.intp(0)
    _copy_block(image, zero, image.shape[0], zero, image.shape[1], upright)
    for level in range(levels):
        rows, cols = out.shape[1] >> level, out.shape[0] >> level
        _filter(upright, rows, cols, taps, zero, line)
        _flip(upright, rows, cols, turned)
        _filter(turned, cols, rows, taps, zero, line)
        _copy_block(turned, zero, cols, zero, rows, out)
        _flip(turned, cols // 2, rows // 2, upright)


@kernel
def _synthesise(coefficients: Array, taps: Array, levels: int, out: Array) -> None:
    upright, turned, line = _buffers(coefficients, taps)
    zero, one = np.intp(0), np.intp(1)
    for level in range(levels - 1, -1, -1):
        rows, cols = coefficients.shape[1] >> level, coefficients.shape[0] >> level
        if level < levels - 1:
            _flip(upright, rows // 2, cols // 2, turned)
        known = rows // 2 if level < levels - 1 else zero
        _copy_block(coefficients, zero, cols // 2, known, rows, turned)
        _copy_block(coefficients, cols // 2, cols, zero, rows, turned)
        _filter(turned, cols, rows, taps, one, line)
        _flip(turned, cols, rows, upright)
        _filter(upright, rows, cols, taps, one, line)
    _copy_block(upright, zero, out.shape[0], zero, out.shape[1], out)
