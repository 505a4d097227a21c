"""The proximal step and the dual update of each kind of ADMM split, fused into one pass.

Each ``*_and_update_dual`` returns the five fields of `model.terms.ResidualNorms`, in order.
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

    def scalars(self, extra: float) -> tuple:
        """``(penalty, relaxation, extra)`` in the precision of the arrays, for a kernel."""
        return tuple(map(self.dual.dtype.type, (self.penalty, self.relaxation, extra)))


def parallel_sum(function: Callable[..., Array], count: int, *args: Any, size: int) -> Array:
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
    """2D views, ``(lines, pixels per line)``."""
    return tuple(array.reshape(-1, array.shape[-1], copy=False) for array in arrays)


@inlined
def accumulate_norms(norms: tuple, value: Any, before: Any, after: Any, dual: Any) -> tuple:
    """Add one element's Tx, its t before and after the step, and its u, to the squared `norms`."""
    primal, change = value - after, after - before
    a, b, c, d = norms
    return a + primal * primal, b + value * value, c + change * change, d + dual * dual


@inlined
def add_to_totals(totals: Array, cost: Any, norms: tuple) -> None:
    totals[0] += cost
    for index in range(4):
        totals[index + 1] += norms[index]


def threshold_and_update_dual(
    values: Array, split: Split, weight: float, local: Array | None = None
) -> Array:
    weights = np.empty((len(values), 0), values.dtype) if local is None else local
    arrays = (values, split.auxiliary, split.dual, weights)
    return parallel_sum(
        _threshold, values.shape[2], arrays, split.scalars(weight), size=values.size // 2
    )


@kernel
def _threshold(start: int, stop: int, arrays: tuple, params: tuple) -> Array:
    (values, split, dual, local), totals = arrays, np.zeros(5)
    for n in range(len(values)):
        threshold_columns(start, stop, (values[n], split[n], dual[n], local[n]), params, totals)
    return totals


@kernel
def threshold_columns(start: int, stop: int, arrays: tuple, params: tuple, totals: Array) -> None:
    """Group soft thresholding and dual update on columns of ``(group size, groups)`` arrays."""
    (values, split, dual, local), (penalty, relaxation, weight) = arrays, params
    real = values.dtype.type
    zero, threshold, ones = real(0), weight / penalty, np.ones(_BATCH, values.dtype)
    squares, fractions = np.empty(_BATCH, values.dtype), np.empty(_BATCH, values.dtype)
    for first in range(start, stop, _BATCH):
        last = min(first + _BATCH, stop)
        for j in range(last - first):
            squares[j] = fractions[j] = zero
        for m in range(len(values)):
            a, t, u = values[m, first:last], split[m, first:last], dual[m, first:last]
            for j in range(last - first):
                u[j] += t[j] + relaxation * (a[j] - t[j])
                squares[j] += a[j] * a[j]
                fractions[j] += u[j] * u[j]
        l1_norm, norms = zero, (zero, zero, zero, zero)
        weights = local[first:last] if len(local) else ones
        for j in range(last - first):
            l1_norm += weights[j] * np.sqrt(squares[j])
            limit = weights[j] * threshold
            fractions[j] = limit / max(np.sqrt(fractions[j]), limit, real(1e-30))
        for m in range(len(values)):
            a, t, u = values[m, first:last], split[m, first:last], dual[m, first:last]
            for j in range(last - first):
                new_dual = u[j] * fractions[j]
                after, value = u[j] - new_dual, a[j]
                norms = accumulate_norms(norms, value, t[j], after, new_dual)
                a[j], t[j], u[j] = penalty * (after - new_dual - value), after, new_dual
        add_to_totals(totals, weight * l1_norm, norms)


def filter_and_update_dual(
    values: Array, split: Split, remove: Callable[[Array, Array], None], removed: Array
) -> Array:
    arrays = tuple(part.reshape(-1) for part in (values, split.auxiliary, split.dual, removed))
    in_parallel(_relax, values.size, arrays, split.scalars(0), size=values.size)
    remove(split.dual, removed)
    return parallel_sum(_subtract_residual, values.size, arrays, split.scalars(0), size=values.size)


@kernel
def _relax(start: int, stop: int, arrays: tuple, params: tuple) -> None:
    """Replace u by the argument of the prox: the over-relaxed Tx, plus u."""
    a, t, u = arrays[0][start:stop], arrays[1][start:stop], arrays[2][start:stop]
    for j in range(stop - start):
        u[j] += t[j] + params[1] * (a[j] - t[j])


@inlined
def filtered_update(
    value: Any, before: Any, argument: Any, residual: Any, penalty: Any, cost: Any, norms: tuple
) -> tuple:
    """One element's part of the right-hand side, its t and its u; and the updated sums."""
    after = argument - residual
    norms = accumulate_norms(norms, value, before, after, residual)
    return penalty * (after - residual - value), after, residual, cost + after * residual, norms


@kernel
def _subtract_residual(start: int, stop: int, arrays: tuple, params: tuple) -> Array:
    """Given the filter's residual e of that argument v, set ``t = v - e`` and ``u = e``."""
    (values, split, dual, removed), (penalty, _, zero), totals = arrays, params, np.zeros(5)
    for first in range(start, stop, 4 * _BATCH):
        last = min(first + 4 * _BATCH, stop)
        a, t, u, e = values[first:last], split[first:last], dual[first:last], removed[first:last]
        cost, norms = zero, (zero, zero, zero, zero)
        for j in range(last - first):
            a[j], t[j], u[j], cost, norms = filtered_update(
                a[j], t[j], u[j], e[j], penalty, cost, norms
            )
        add_to_totals(totals, penalty * cost / 2, norms)
    return totals


def project_and_update_dual(image: Array, rhs: Array, split: Split, feasible: Any) -> Array:
    """The step of the constraints: projection onto the bound, the support and the band means."""
    shifts = np.zeros(len(image), image.dtype)
    if feasible.means is not None:
        relaxed = split.auxiliary + split.relaxation * (image - split.auxiliary)
        shifts = feasible.shifts(relaxed + split.dual)
    zeros = np.zeros(image.shape[-1], image.dtype)
    background = zeros if feasible.background is None else feasible.background
    arrays = as_lines(image, split.auxiliary, split.dual, rhs, background)
    where = *as_lines(feasible.inside), frame_lines(feasible.frame, image.shape[1:])
    rest = (*where, feasible.frame[-1], shifts, split.scalars(feasible.lowest))
    return parallel_sum(_project, len(arrays[0]), arrays, *rest, size=image.size)


@kernel
def _project(
    start: int, stop: int, arrays: tuple, inside: Array, lines: Array, cols: int, shifts: Array,
    params: tuple,
) -> Array:  # fmt: skip
    (image, split, dual, rhs, background), (penalty, relaxation, lowest) = arrays, params
    real, totals = image.dtype.type, np.zeros(5)
    zero = real(0)
    for n in range(start, stop):
        x, t, u, p, support = image[n], split[n], dual[n], rhs[n], inside[n % len(lines)]
        shift = shifts[n // len(lines)] if lines[n % len(lines)] >= 0 else zero
        floor, norms = background[n % len(background)], (zero, zero, zero, zero)
        for j in range(len(x)):
            value, before = x[j], t[j]
            target = before + relaxation * (value - before) + u[j]
            above = max(target - floor[j] + (shift if j < cols else zero), lowest)
            after = above * real(support[j]) + floor[j]
            t[j], u[j] = after, target - after
            p[j] += penalty * (after + after - target - value)
            norms = accumulate_norms(norms, value, before, after, target - after)
        add_to_totals(totals, zero, norms)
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
    """Newton's method for each band's offset, such that its projection has the given mean."""
    for band in range(start, stop):
        shift, target = 0.0, means[band] * inside.size
        for _ in range(NEWTON_STEPS):
            total, free = 0.0, 0
            for i in range(inside.shape[0]):
                for j in range(inside.shape[1]):
                    value = images[band, i, j] + shift
                    is_free = inside[i, j] & (value > lowest)
                    total += value if is_free else 0.0
                    free += is_free
            if abs(target - total) <= 1e-7 * abs(target):
                break
            shift = shift + (target - total) / free if free else means[band] - images[band].min()
        shifts[band] = shift


def apply_step(step: Array, image: Array, rhs: Array, frame: tuple[int, ...]) -> Array:
    """Add `image` to `step` and zero `rhs`. Returns ``|step|^2`` and ``|image|^2`` on the frame."""
    arrays, lines = as_lines(step, image, rhs), frame_lines(frame, image.shape[1:])
    return parallel_sum(_advance, len(arrays[0]), arrays, lines, frame[-1], size=image.size)


@kernel
def _advance(start: int, stop: int, arrays: tuple, lines: Array, cols: int) -> Array:
    (step, image, rhs), sums = arrays, np.zeros(2)
    zero = step.dtype.type(0)
    for n in range(start, stop):
        new, old, cleared = step[n], image[n], rhs[n]
        step_norm = image_norm = zero
        for j in range(cols if lines[n % len(lines)] >= 0 else 0):
            step_norm += new[j] * new[j]
            image_norm += old[j] * old[j]
        for j in range(len(new)):
            new[j] += old[j]
            cleared[j] = zero
        sums[0] += step_norm
        sums[1] += image_norm
    return sums
