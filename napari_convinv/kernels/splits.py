"""The prior's step and the dual step of each kind of split, fused into one pass.

Each returns the five numbers of `model.terms.ResidualNorms`, in that order.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.compiled import in_parallel, inlined, kernel

Array = np.ndarray
# Sums over this many values keep their accuracy in float32, and their arrays in the cache.
_BATCH = 512
NEWTON_STEPS = 30


class Split(NamedTuple):
    """What one step of a split ``t = Tx`` works on. The arrays are updated in place."""

    auxiliary: Array
    """The paper's t."""
    dual: Array
    """The paper's u."""
    penalty: float
    """The paper's rho."""
    relaxation: float

    def numbers(self, extra: float) -> tuple:
        """As kernels take them: in the precision of the arrays, and with one of their own."""
        return tuple(map(self.dual.dtype.type, (self.penalty, self.relaxation, extra)))


def summed(function: Callable[..., Array], count: int, *args: Any, size: int) -> Array:
    """`in_parallel`, with the results added up."""
    first, *others = in_parallel(function, count, *args, size=size)
    return sum(others, first)


@lru_cache(maxsize=8)
def frame_lines(frame: tuple[int, ...], grid: tuple[int, ...]) -> Array:
    """For each line of pixels on the grid, its number on the frame, or -1 in the margins."""
    lines = np.full(grid[:-1], -1)
    lines[tuple(map(slice, frame[:-1]))] = np.arange(np.prod(frame[:-1])).reshape(frame[:-1])
    return lines.ravel()


def as_lines(*arrays: Array) -> tuple[Array, ...]:
    """Views of two axes: all the lines of pixels, and the pixels of a line."""
    return tuple(array.reshape(-1, array.shape[-1], copy=False) for array in arrays)


@inlined
def tally(norms: tuple, value: Any, before: Any, after: Any, dual: Any) -> tuple:
    """Add one element's Tx, its t before and after the step, and its u, to the four `norms`."""
    primal, motion = value - after, after - before
    a, b, c, d = norms
    return a + primal * primal, b + value * value, c + motion * motion, d + dual * dual


@inlined
def record(totals: Array, cost: Any, norms: tuple) -> None:
    totals[0] += cost
    for index in range(4):
        totals[index + 1] += norms[index]


def threshold_and_update_dual(
    values: Array, split: Split, weight: float, local: Array | None = None
) -> Array:
    shares = np.empty((len(values), 0), values.dtype) if local is None else local
    arrays = (values, split.auxiliary, split.dual, shares)
    return summed(_threshold, values.shape[2], arrays, split.numbers(weight), size=values.size // 2)


@kernel
def _threshold(start: int, stop: int, arrays: tuple, numbers: tuple) -> Array:
    (values, split, dual, local), totals = arrays, np.zeros(5)
    for n in range(len(values)):
        threshold_columns(start, stop, (values[n], split[n], dual[n], local[n]), numbers, totals)
    return totals


@kernel
def threshold_columns(start: int, stop: int, arrays: tuple, numbers: tuple, totals: Array) -> None:
    (values, split, dual, local), (penalty, relaxation, weight) = arrays, numbers
    real = values.dtype.type
    zero, threshold, even = real(0), weight / penalty, np.ones(_BATCH, values.dtype)
    squares, shares = np.empty(_BATCH, values.dtype), np.empty(_BATCH, values.dtype)
    for first in range(start, stop, _BATCH):
        last = min(first + _BATCH, stop)
        for j in range(last - first):
            squares[j] = shares[j] = zero
        for m in range(len(values)):
            a, t, u = values[m, first:last], split[m, first:last], dual[m, first:last]
            for j in range(last - first):
                u[j] += t[j] + relaxation * (a[j] - t[j])
                squares[j] += a[j] * a[j]
                shares[j] += u[j] * u[j]
        length, norms = zero, (zero, zero, zero, zero)
        own = local[first:last] if len(local) else even
        for j in range(last - first):
            length += own[j] * np.sqrt(squares[j])
            limit = own[j] * threshold
            shares[j] = limit / max(np.sqrt(shares[j]), limit, real(1e-30))
        for m in range(len(values)):
            a, t, u = values[m, first:last], split[m, first:last], dual[m, first:last]
            for j in range(last - first):
                excess = u[j] * shares[j]
                after, value = u[j] - excess, a[j]
                norms = tally(norms, value, t[j], after, excess)
                a[j], t[j], u[j] = penalty * (after - excess - value), after, excess
        record(totals, weight * length, norms)


def filter_and_update_dual(
    values: Array, split: Split, remove: Callable[[Array, Array], None], removed: Array
) -> Array:
    arrays = tuple(part.reshape(-1) for part in (values, split.auxiliary, split.dual, removed))
    in_parallel(_relax, values.size, arrays, split.numbers(0), size=values.size)
    remove(split.dual, removed)
    return summed(_keep_the_rest, values.size, arrays, split.numbers(0), size=values.size)


@kernel
def _relax(start: int, stop: int, arrays: tuple, numbers: tuple) -> None:
    a, t, u = arrays[0][start:stop], arrays[1][start:stop], arrays[2][start:stop]
    for j in range(stop - start):
        u[j] += t[j] + numbers[1] * (a[j] - t[j])


@kernel
def _keep_the_rest(start: int, stop: int, arrays: tuple, numbers: tuple) -> Array:
    (values, split, dual, removed), (penalty, _, zero), totals = arrays, numbers, np.zeros(5)
    for first in range(start, stop, 4 * _BATCH):
        last = min(first + 4 * _BATCH, stop)
        a, t, u, e = values[first:last], split[first:last], dual[first:last], removed[first:last]
        cost, norms = zero, (zero, zero, zero, zero)
        for j in range(last - first):
            value, excess = a[j], e[j]
            after = u[j] - excess
            cost += after * excess
            norms = tally(norms, value, t[j], after, excess)
            a[j], t[j], u[j] = penalty * (after - excess - value), after, excess
        record(totals, penalty * cost / 2, norms)
    return totals


def project_and_update_dual(image: Array, pull: Array, split: Split, feasible: Any) -> Array:
    shifts = np.zeros(len(image), image.dtype)
    if feasible.means is not None:
        relaxed = split.auxiliary + split.relaxation * (image - split.auxiliary)
        shifts = feasible.shifts(relaxed + split.dual)
    arrays = as_lines(image, split.auxiliary, split.dual, pull)
    where = *as_lines(feasible.inside), frame_lines(feasible.frame, image.shape[1:])
    rest = (*where, feasible.frame[-1], shifts, split.numbers(feasible.lowest))
    return summed(_project, len(arrays[0]), arrays, *rest, size=image.size)


@kernel
def _project(
    start: int, stop: int, arrays: tuple, inside: Array, lines: Array, cols: int, shifts: Array,
    numbers: tuple,
) -> Array:  # fmt: skip
    (image, split, dual, pull), (penalty, relaxation, lowest) = arrays, numbers
    real, totals = image.dtype.type, np.zeros(5)
    zero = real(0)
    for n in range(start, stop):
        x, t, u, p, open_ = image[n], split[n], dual[n], pull[n], inside[n % len(lines)]
        shift = shifts[n // len(lines)] if lines[n % len(lines)] >= 0 else zero
        norms = (zero, zero, zero, zero)
        for j in range(len(x)):
            value, before = x[j], t[j]
            target = before + relaxation * (value - before) + u[j]
            after = max(target + (shift if j < cols else zero), lowest) * real(open_[j])
            t[j], u[j] = after, target - after
            p[j] += penalty * (after + after - target - value)
            norms = tally(norms, value, before, after, target - after)
        record(totals, zero, norms)
    return totals


def mean_shifts(images: Array, inside: Array, lowest: float, means: Array) -> Array:
    shifts = np.zeros(len(images), images.dtype)
    where = np.ascontiguousarray(inside).reshape(-1, inside.shape[-1])
    images = np.ascontiguousarray(images).reshape(len(images), *where.shape)
    in_parallel(_find_shifts, len(images), images, where, lowest, means, shifts, size=images.size)
    return shifts


@kernel
def _find_shifts(
    start: int, stop: int, images: Array, inside: Array, lowest: float, means: Array, shifts: Array
) -> None:
    for band in range(start, stop):
        shift, wanted = 0.0, means[band] * inside.size
        for _ in range(NEWTON_STEPS):
            reached, free = 0.0, 0
            for i in range(inside.shape[0]):
                for j in range(inside.shape[1]):
                    value = images[band, i, j] + shift
                    counts = inside[i, j] & (value > lowest)
                    reached += value if counts else 0.0
                    free += counts
            if abs(wanted - reached) <= 1e-7 * abs(wanted):
                break
            shift = shift + (wanted - reached) / free if free else means[band] - images[band].min()
        shifts[band] = shift


def advance(step: Array, image: Array, pull: Array, frame: tuple[int, ...]) -> Array:
    arrays, lines = as_lines(step, image, pull), frame_lines(frame, image.shape[1:])
    return summed(_advance, len(arrays[0]), arrays, lines, frame[-1], size=image.size)


@kernel
def _advance(start: int, stop: int, arrays: tuple, lines: Array, cols: int) -> Array:
    (step, image, pull), sums = arrays, np.zeros(2)
    zero = step.dtype.type(0)
    for n in range(start, stop):
        new, old, cleared = step[n], image[n], pull[n]
        moved = size = zero
        for j in range(cols if lines[n % len(lines)] >= 0 else 0):
            moved += new[j] * new[j]
            size += old[j] * old[j]
        for j in range(len(new)):
            new[j] += old[j]
            cleared[j] = zero
        sums[0] += moved
        sums[1] += size
    return sums
