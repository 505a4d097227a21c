"""Real Fourier transforms into preallocated arrays, `LANES` lines at a time.

SciPy's transform would be most of an iteration: it is built for narrow vectors and allocates its
output. This one is a mixed-radix decimation in frequency on whole registers. It takes the
columns first, two real ones as one complex, and transposes once, so that a spectrum is that of
the *transposed* image: ``(cols, rows // 2 + 1)``. A volume then goes `through` its planes.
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
Plan = tuple[Array, Array, Array]
_POINT = 2 * LANES
_LARGEST_RADIX = 127
# So many points of a plane are read in one run, which the processor can then fetch ahead.
_RUN = 16


def suits(grid: tuple[int, ...]) -> bool:
    """Whether no size has a prime factor that is too large."""
    return all(_plan(size, np.dtype("f4"))[0].max(initial=1) <= _LARGEST_RADIX for size in grid)


def forward(images: Array, spectra: Array) -> None:
    _run(_forward, images, spectra)


def inverse(spectra: Array, images: Array) -> None:
    _run(_inverse, images, spectra)


def through(spectra: Array, out: Array, backwards: bool) -> None:
    real = spectra.real.dtype
    shape = (-1, spectra.shape[-3], 2 * spectra.shape[-2] * spectra.shape[-1])
    source, target = (part.view(real).reshape(shape, copy=False) for part in (spectra, out))
    runs, plan = -(-shape[2] // (_RUN * _POINT)), _plan(shape[1], real)
    in_parallel(_through, runs, source, target, plan, backwards, size=source.size // 2)


def energy(spectra: Array, rows: int) -> float:
    floats = spectra.view(spectra.real.dtype).reshape(-1, 2 * spectra.shape[-1])
    return float(sum(in_parallel(_energy, len(floats), floats, rows, size=floats.size // 4)))


def _run(function: Any, images: Array, spectra: Array) -> None:
    rows, cols = images.shape[-2:]
    planes = images.reshape(-1, rows, cols, copy=False)
    floats = spectra.view(images.dtype).reshape(len(planes), cols, 2 * (rows // 2 + 1), copy=False)
    plans = _plan(rows, images.dtype), _plan(cols, images.dtype)
    in_parallel(function, len(planes), planes, floats, *plans, size=planes.size // 2)


@lru_cache(maxsize=32)
def _plan(size: int, dtype: np.dtype) -> Plan:
    """The radices, the roots of unity, and where each frequency ends up."""
    radices, rest, factor = [], size, 4
    while rest > 1:
        while rest % factor == 0:
            radices.append(factor)
            rest //= factor
        factor = {4: 2, 2: 3}.get(factor, factor + 2)
    radices.sort(key=lambda radix: radix % 2 == 0)
    places, digits, span = np.zeros(size, np.intp), np.arange(size), size
    for radix in radices:
        span //= radix
        places += digits % radix * span
        digits //= radix
    angles = -2 * np.pi * np.arange(size) / size
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    return np.array(radices, np.intp), roots, places * _POINT


@inlined
def _get(line: Array, at: int) -> tuple[Any, Any]:
    return load(line, at), load(line, at + LANES)


@inlined
def _put(line: Array, at: int, real: Any, imaginary: Any) -> None:
    store(line, at, real)
    store(line, at + LANES, imaginary)


@inlined
def _turn(line: Array, at: int, real: Any, imaginary: Any, roots: Array, power: int) -> None:
    """Store a point, times a root of unity."""
    cos, sin = splat(line, roots[np.uintp(power), 0]), splat(line, roots[np.uintp(power), 1])
    _put(line, at, real * cos - imaginary * sin, real * sin + imaginary * cos)


@kernel
def _transform(line: Array, first: int, radices: Array, roots: Array, spare: Array) -> None:
    """The DFT of the points from element `first` on, in place and in digit-reversed order."""
    size = span = len(roots)
    zero = splat(line, 0)
    for radix in radices:
        groups, span = size // span, span // radix
        gap, turn = span * _POINT, size // radix
        for group in range(groups):
            for j in range(span):
                at, power = first + group * radix * gap + j * _POINT, j * groups
                ar, ai = _get(line, at)
                br, bi = _get(line, at + gap)
                if radix == 4:
                    cr, ci = _get(line, at + 2 * gap)
                    dr, di = _get(line, at + 3 * gap)
                    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
                    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
                    _put(line, at, ar + br, ai + bi)
                    _turn(line, at + gap, cr + di, ci - dr, roots, power)
                    _turn(line, at + 2 * gap, ar - br, ai - bi, roots, 2 * power)
                    _turn(line, at + 3 * gap, cr - di, ci + dr, roots, 3 * power)
                elif radix == 2:
                    _put(line, at, ar + br, ai + bi)
                    _turn(line, at + gap, ar - br, ai - bi, roots, power)
                else:
                    # An odd radix: points m and radix - m meet cosines as a sum, sines apart.
                    total_r, total_i = ar, ai
                    for m in range(1, radix // 2 + 1):
                        br, bi = _get(line, at + m * gap)
                        cr, ci = _get(line, at + (radix - m) * gap)
                        _put(spare, m * _POINT, br + cr, bi + ci)
                        _put(spare, (radix - m) * _POINT, br - cr, bi - ci)
                        total_r, total_i = total_r + br + cr, total_i + bi + ci
                    _put(line, at, total_r, total_i)
                    for k in range(1, radix // 2 + 1):
                        cr, ci, dr, di, angle = ar, ai, zero, zero, 0
                        for m in range(1, radix // 2 + 1):
                            angle += k * turn - (size if angle + k * turn >= size else 0)
                            cos = splat(line, roots[np.uintp(angle), 0])
                            sin = splat(line, roots[np.uintp(angle), 1])
                            br, bi = _get(spare, m * _POINT)
                            cr, ci = cr + cos * br, ci + cos * bi
                            br, bi = _get(spare, (radix - m) * _POINT)
                            dr, di = dr + sin * br, di + sin * bi
                        _turn(line, at + k * gap, cr - di, ci + dr, roots, k * power)
                        mirror = radix - k
                        _turn(line, at + mirror * gap, cr + di, ci - dr, roots, mirror * power)


@inlined
def _buffers(images: Array) -> tuple[Array, Array, Array, Array, int, int]:
    """Room for one line, the half-done plane, four squares and an odd radix; then its layout."""
    _, rows, cols = images.shape
    chunks, pitch = rows // 2 // LANES + 1, -(-cols // _POINT) * _POINT * _POINT
    line = scratch(max(rows, cols) * _POINT, images)
    squares, spare = scratch(4 * LANES * LANES, images), scratch(_LARGEST_RADIX * _POINT, images)
    return line, scratch(chunks * pitch, images), squares, spare, chunks, pitch


@kernel
def _forward(start: int, stop: int, images: Array, out: Array, down: Plan, along: Plan) -> None:
    _, rows, cols = images.shape
    width = out.shape[2]
    line, middle, squares, spare, chunks, pitch = _buffers(images)
    half = splat(line, 0.5)
    (radices, roots, places), (radices_along, roots_along, places_along) = down, along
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
            _transform(line, np.intp(0), radices, roots, spare)
            for chunk in range(chunks):
                for lane in range(min(LANES, width // 2 - chunk * LANES)):
                    k = chunk * LANES + lane
                    ar, ai = _get(line, places[k])
                    br, bi = _get(line, places[-k])
                    _put(squares, 2 * lane * _POINT, half * (ar + br), half * (ai - bi))
                    _put(squares, (2 * lane + 1) * _POINT, half * (ai + bi), half * (br - ar))
                for part in range(4):
                    to = chunk * pitch + (left + part // 2 * LANES) * _POINT + part % 2 * LANES
                    transpose(squares, part * LANES, 2 * _POINT, middle, to, _POINT)
        for chunk in range(chunks):
            _transform(middle, chunk * pitch, radices_along, roots_along, spare)
            first = chunk * _POINT
            for k in range(cols):
                at = chunk * pitch + places_along[k]
                if first + _POINT <= width:
                    a, b = _get(middle, at)
                    store_pairs(out, (n * cols + k) * width + first, a, b)
                else:
                    for j in range(width - first):
                        out[n, k, first + j] = middle[at + j % 2 * LANES + j // 2]


@kernel
def _inverse(start: int, stop: int, out: Array, spectra: Array, down: Plan, along: Plan) -> None:
    """The inverse DFT is the forward one with real and imaginary parts swapped on both sides."""
    _, rows, cols = out.shape
    width = spectra.shape[2]
    line, middle, squares, spare, chunks, pitch = _buffers(out)
    norm = splat(line, 1 / (rows * cols))
    (radices, roots, places), (radices_along, roots_along, places_along) = down, along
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
            _transform(line, np.intp(0), radices_along, roots_along, spare)
            for k in range(cols):
                b, a = _get(line, places_along[k])
                _put(middle, chunk * pitch + k * _POINT, norm * a, norm * b)
        for left in range(0, cols, _POINT):
            for chunk in range(chunks):
                for part in range(4):
                    at = chunk * pitch + (left + part // 2 * LANES) * _POINT + part % 2 * LANES
                    transpose(middle, at, _POINT, squares, part * LANES, 2 * _POINT)
                for lane in range(min(LANES, width // 2 - chunk * LANES)):
                    k = chunk * LANES + lane
                    ar, ai = _get(squares, 2 * lane * _POINT)
                    br, bi = _get(squares, (2 * lane + 1) * _POINT)
                    if k == 0 or 2 * k == rows:
                        _put(line, k * _POINT, br, ar)
                    else:
                        _put(line, k * _POINT, ai + br, ar - bi)
                        _put(line, (rows - k) * _POINT, br - ai, ar + bi)
            _transform(line, np.intp(0), radices, roots, spare)
            for i in range(rows):
                if left + _POINT <= cols:
                    b, a = _get(line, places[i])
                    _put(out, (n * rows + i) * cols + left, a, b)
                else:
                    for j in range(cols - left):
                        out[n, i, np.uintp(left + j)] = line[np.uintp(places[i] + (j ^ LANES))]


@kernel
def _through(start: int, stop: int, source: Array, out: Array, plan: Plan, backwards: bool) -> None:
    """Backwards, each frequency is read from the place of its opposite."""
    (count, depth, width), (radices, roots, places) = source.shape, plan
    lines, spare = scratch(_RUN * depth * _POINT, out), scratch(_LARGEST_RADIX * _POINT, out)
    tail, norm = scratch(_POINT, out), splat(spare, 1 / depth if backwards else 1)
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
                _transform(lines, point * depth * _POINT, radices, roots, spare)
            for plane in range(depth):
                place = places[-plane if backwards else plane]
                for point in range(points):
                    left = first + point * _POINT
                    a, b = _get(lines, point * depth * _POINT + place)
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
