"""Real FFTs into preallocated arrays, vectorised over `LANES` lines.

SciPy's FFT would take most of an iteration: it uses narrow vectors and allocates its output. This
is an in-place mixed-radix Cooley-Tukey FFT, by decimation in frequency. It transforms the columns
first, two real ones as one complex, and transposes once, so that a spectrum is that of the
*transposed* image: ``(cols, rows // 2 + 1)``. For a volume, `axial_fft` adds the axial transform.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from napari_convinv.compiled import in_parallel, inlined, kernel
from napari_convinv.kernels.lanes import (
    LANES,
    load,
    load_pairs,
    scratch,
    splat,
    store,
    store_pairs,
    transpose,
)

Array = np.ndarray
FftPlan = tuple[Array, Array, Array]
_POINT = 2 * LANES
_MAX_RADIX = 127
# Points of a plane that are read contiguously, so that the hardware can prefetch them.
_RUN = 16


def supports(grid: tuple[int, ...]) -> bool:
    """Whether every size factorises into supported radices."""
    return all(_plan(size, np.dtype("f4"))[0].max(initial=1) <= _MAX_RADIX for size in grid)


def forward(images: Array, spectra: Array) -> None:
    _run(_forward, images, spectra)


def inverse(spectra: Array, images: Array) -> None:
    _run(_inverse, images, spectra)


def axial_fft(spectra: Array, out: Array, backwards: bool) -> None:
    """The complex FFT along axis -3, or its inverse if `backwards`."""
    real = spectra.real.dtype
    shape = (-1, spectra.shape[-3], 2 * spectra.shape[-2] * spectra.shape[-1])
    source, target = (part.view(real).reshape(shape, copy=False) for part in (spectra, out))
    runs, plan = -(-shape[2] // (_RUN * _POINT)), _plan(shape[1], real)
    in_parallel(_through, runs, source, target, plan, backwards, size=source.size // 2)


def energy(spectra: Array, rows: int) -> float:
    """The sum of ``|spectra|^2`` over the full spectrum, given its Hermitian half."""
    floats = spectra.view(spectra.real.dtype).reshape(-1, 2 * spectra.shape[-1])
    return float(sum(in_parallel(_energy, len(floats), floats, rows, size=floats.size // 4)))


def _run(function: Any, images: Array, spectra: Array) -> None:
    rows, cols = images.shape[-2:]
    planes = images.reshape(-1, rows, cols, copy=False)
    floats = spectra.view(images.dtype).reshape(len(planes), cols, 2 * (rows // 2 + 1), copy=False)
    plans = _plan(rows, images.dtype), _plan(cols, images.dtype)
    in_parallel(function, len(planes), planes, floats, *plans, size=planes.size // 2)


@lru_cache(maxsize=32)
def _plan(size: int, dtype: np.dtype) -> FftPlan:
    """The radices, the twiddle factors, and the digit-reversed offset of each frequency."""
    radices, rest, factor = [], size, 4
    while rest > 1:
        while rest % factor == 0:
            radices.append(factor)
            rest //= factor
        factor = {4: 2, 2: 3}.get(factor, factor + 2)
    radices.sort(key=lambda radix: radix % 2 == 0)
    offsets, digits, span = np.zeros(size, np.intp), np.arange(size), size
    for radix in radices:
        span //= radix
        offsets += digits % radix * span
        digits //= radix
    angles = -2 * np.pi * np.arange(size) / size
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    return np.array(radices, np.intp), roots, offsets * _POINT


@inlined
def _get(line: Array, at: int) -> tuple[Any, Any]:
    return load(line, at), load(line, at + LANES)


@inlined
def _put(line: Array, at: int, real: Any, imaginary: Any) -> None:
    store(line, at, real)
    store(line, at + LANES, imaginary)


@inlined
def _put_twiddled(
    line: Array, at: int, real: Any, imaginary: Any, roots: Array, power: int
) -> None:
    """Store a point, times the twiddle factor ``roots[power]``."""
    cos, sin = splat(line, roots[np.uintp(power), 0]), splat(line, roots[np.uintp(power), 1])
    _put(line, at, real * cos - imaginary * sin, real * sin + imaginary * cos)


@kernel
def _transform(line: Array, first: int, radices: Array, roots: Array, butterfly: Array) -> None:
    """The DFT of the points from element `first` on, in place and in digit-reversed order."""
    size = span = len(roots)
    zero = splat(line, 0)
    for radix in radices:
        groups, span = size // span, span // radix
        stride, root_step = span * _POINT, size // radix
        for group in range(groups):
            for j in range(span):
                at, power = first + group * radix * stride + j * _POINT, j * groups
                ar, ai = _get(line, at)
                br, bi = _get(line, at + stride)
                if radix == 4:
                    cr, ci = _get(line, at + 2 * stride)
                    dr, di = _get(line, at + 3 * stride)
                    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
                    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
                    _put(line, at, ar + br, ai + bi)
                    _put_twiddled(line, at + stride, cr + di, ci - dr, roots, power)
                    _put_twiddled(line, at + 2 * stride, ar - br, ai - bi, roots, 2 * power)
                    _put_twiddled(line, at + 3 * stride, cr - di, ci + dr, roots, 3 * power)
                elif radix == 2:
                    _put(line, at, ar + br, ai + bi)
                    _put_twiddled(line, at + stride, ar - br, ai - bi, roots, power)
                else:
                    # Odd radix: cosines multiply x[m] + x[radix - m], sines their difference.
                    total_r, total_i = ar, ai
                    for m in range(1, radix // 2 + 1):
                        br, bi = _get(line, at + m * stride)
                        cr, ci = _get(line, at + (radix - m) * stride)
                        _put(butterfly, m * _POINT, br + cr, bi + ci)
                        _put(butterfly, (radix - m) * _POINT, br - cr, bi - ci)
                        total_r, total_i = total_r + br + cr, total_i + bi + ci
                    _put(line, at, total_r, total_i)
                    for k in range(1, radix // 2 + 1):
                        cr, ci, dr, di, angle = ar, ai, zero, zero, 0
                        for m in range(1, radix // 2 + 1):
                            angle += k * root_step - (size if angle + k * root_step >= size else 0)
                            cos = splat(line, roots[np.uintp(angle), 0])
                            sin = splat(line, roots[np.uintp(angle), 1])
                            br, bi = _get(butterfly, m * _POINT)
                            cr, ci = cr + cos * br, ci + cos * bi
                            br, bi = _get(butterfly, (radix - m) * _POINT)
                            dr, di = dr + sin * br, di + sin * bi
                        _put_twiddled(line, at + k * stride, cr - di, ci + dr, roots, k * power)
                        mirror = radix - k
                        _put_twiddled(
                            line, at + mirror * stride, cr + di, ci - dr, roots, mirror * power
                        )


@inlined
def _buffers(images: Array) -> tuple[Array, Array, Array, Array, int, int]:
    """Workspace: a line, the half-transformed plane, four transpose tiles and an odd butterfly.

    Then the plane's number of chunks and their pitch.
    """
    _, rows, cols = images.shape
    chunks, pitch = rows // 2 // LANES + 1, -(-cols // _POINT) * _POINT * _POINT
    line = scratch(max(rows, cols) * _POINT, images)
    tiles, butterfly = scratch(4 * LANES * LANES, images), scratch(_MAX_RADIX * _POINT, images)
    return line, scratch(chunks * pitch, images), tiles, butterfly, chunks, pitch


@kernel
def _forward(
    start: int, stop: int, images: Array, out: Array, column_plan: FftPlan, row_plan: FftPlan
) -> None:
    _, rows, cols = images.shape
    width = out.shape[2]
    line, middle, tiles, butterfly, chunks, pitch = _buffers(images)
    half = splat(line, 0.5)
    (radices, roots, offsets), (row_radices, row_roots, row_offsets) = column_plan, row_plan
    for n in range(start, stop):
        for left in range(0, cols, _POINT):
            for i in range(rows):
                if left + _POINT <= cols:
                    a, b = _get(images, (n * rows + i) * cols + left)
                    _put(line, i * _POINT, a, b)
                else:
                    _put(line, i * _POINT, splat(line, 0), splat(line, 0))
                    for j in range(cols - left):
                        line[np.uintp(i * _POINT + j)] = images[n, i, np.uintp(left + j)]
            _transform(line, np.intp(0), radices, roots, butterfly)
            for chunk in range(chunks):
                for lane in range(min(LANES, width // 2 - chunk * LANES)):
                    k = chunk * LANES + lane
                    ar, ai = _get(line, offsets[k])
                    br, bi = _get(line, offsets[-k])
                    _put(tiles, 2 * lane * _POINT, half * (ar + br), half * (ai - bi))
                    _put(tiles, (2 * lane + 1) * _POINT, half * (ai + bi), half * (br - ar))
                for part in range(4):
                    to = chunk * pitch + (left + part // 2 * LANES) * _POINT + part % 2 * LANES
                    transpose(tiles, part * LANES, 2 * _POINT, middle, to, _POINT)
        for chunk in range(chunks):
            _transform(middle, chunk * pitch, row_radices, row_roots, butterfly)
            first = chunk * _POINT
            for k in range(cols):
                at = chunk * pitch + row_offsets[k]
                if first + _POINT <= width:
                    a, b = _get(middle, at)
                    store_pairs(out, (n * cols + k) * width + first, a, b)
                else:
                    for j in range(width - first):
                        out[n, k, first + j] = middle[at + j % 2 * LANES + j // 2]


@kernel
def _inverse(
    start: int, stop: int, out: Array, spectra: Array, column_plan: FftPlan, row_plan: FftPlan
) -> None:
    """The inverse DFT is the forward one with real and imaginary parts swapped on both sides."""
    _, rows, cols = out.shape
    width = spectra.shape[2]
    line, middle, tiles, butterfly, chunks, pitch = _buffers(out)
    norm = splat(line, 1 / (rows * cols))
    (radices, roots, offsets), (row_radices, row_roots, row_offsets) = column_plan, row_plan
    for n in range(start, stop):
        for chunk in range(chunks):
            first = chunk * _POINT
            for k in range(cols):
                if first + _POINT <= width:
                    a, b = load_pairs(spectra, (n * cols + k) * width + first)
                    _put(line, k * _POINT, b, a)
                else:
                    _put(line, k * _POINT, splat(line, 0), splat(line, 0))
                    for j in range(width - first):
                        line[k * _POINT + (1 - j % 2) * LANES + j // 2] = spectra[n, k, first + j]
            _transform(line, np.intp(0), row_radices, row_roots, butterfly)
            for k in range(cols):
                b, a = _get(line, row_offsets[k])
                _put(middle, chunk * pitch + k * _POINT, norm * a, norm * b)
        for left in range(0, cols, _POINT):
            for chunk in range(chunks):
                for part in range(4):
                    at = chunk * pitch + (left + part // 2 * LANES) * _POINT + part % 2 * LANES
                    transpose(middle, at, _POINT, tiles, part * LANES, 2 * _POINT)
                for lane in range(min(LANES, width // 2 - chunk * LANES)):
                    k = chunk * LANES + lane
                    ar, ai = _get(tiles, 2 * lane * _POINT)
                    br, bi = _get(tiles, (2 * lane + 1) * _POINT)
                    if k == 0 or 2 * k == rows:
                        _put(line, k * _POINT, br, ar)
                    else:
                        _put(line, k * _POINT, ai + br, ar - bi)
                        _put(line, (rows - k) * _POINT, br - ai, ar + bi)
            _transform(line, np.intp(0), radices, roots, butterfly)
            for i in range(rows):
                if left + _POINT <= cols:
                    b, a = _get(line, offsets[i])
                    _put(out, (n * rows + i) * cols + left, a, b)
                else:
                    for j in range(cols - left):
                        out[n, i, np.uintp(left + j)] = line[np.uintp(offsets[i] + (j ^ LANES))]


@kernel
def _through(
    start: int, stop: int, source: Array, out: Array, plan: FftPlan, backwards: bool
) -> None:
    """The inverse DFT is the forward one, scaled and read at the negated frequencies."""
    (count, depth, width), (radices, roots, offsets) = source.shape, plan
    lines, butterfly = scratch(_RUN * depth * _POINT, out), scratch(_MAX_RADIX * _POINT, out)
    tail, norm = scratch(_POINT, out), splat(butterfly, 1 / depth if backwards else 1)
    for n in range(count):
        for run in range(start, stop):
            first = run * _RUN * _POINT
            points = min(_RUN, -((first - width) // _POINT))
            for plane in range(depth):
                for point in range(points):
                    left = first + point * _POINT
                    if left + _POINT <= width:
                        a, b = load_pairs(source, (n * depth + plane) * width + left)
                    else:
                        for j in range(width - left):
                            tail[j] = source[n, plane, left + j]
                        a, b = load_pairs(tail, 0)
                    _put(lines, (point * depth + plane) * _POINT, norm * a, norm * b)
            for point in range(points):
                _transform(lines, point * depth * _POINT, radices, roots, butterfly)
            for plane in range(depth):
                offset = offsets[-plane if backwards else plane]
                for point in range(points):
                    left = first + point * _POINT
                    a, b = _get(lines, point * depth * _POINT + offset)
                    if left + _POINT <= width:
                        store_pairs(out, (n * depth + plane) * width + left, a, b)
                    else:
                        store_pairs(tail, 0, a, b)
                        for j in range(width - left):
                            out[n, plane, left + j] = tail[j]


@kernel
def _energy(start: int, stop: int, floats: Array, size: int) -> float:
    total = 0.0
    for i in range(start, stop):
        line = floats[i]
        part = line[0] - line[0]
        for j in range(len(line)):
            part += line[j] * line[j]
        total += 2 * part - line[0] ** 2 - line[1] ** 2
        if size % 2 == 0:
            total -= line[-2] ** 2 + line[-1] ** 2
    return total
