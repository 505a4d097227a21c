"""The steps on sparse codes that are kept as ``t + u``. Their rows go through `limits` in turn."""

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.kernels.splits import as_lines, record, summed, tally

Array = np.ndarray


def aim_of_codes(state: Array, limits: Array, out: Array) -> None:
    state, out = as_lines(state, out)
    in_parallel(_aim, len(state), state, limits, out, size=state.size)


@kernel
def _aim(start: int, stop: int, state: Array, limits: Array, out: Array) -> None:
    for i in range(start, stop):
        s, target, limit = state[i], out[i], limits[i % len(limits)]
        for j in range(len(s)):
            dual = min(max(s[j], -limit), limit)
            target[j] = s[j] - dual - dual


def threshold_codes_and_update_dual(
    codes: Array, state: Array, limits: Array, rho: float, relaxation: float
) -> Array:
    (codes, state), numbers = as_lines(codes, state), (float(relaxation), float(rho))
    return summed(_threshold, len(state), codes, state, limits, numbers, size=state.size)


@kernel
def _threshold(
    start: int, stop: int, codes: Array, state: Array, limits: Array, numbers: tuple
) -> Array:
    totals, real = np.zeros(5), state.dtype.type
    relaxation, zero = real(numbers[0]), real(0)
    for i in range(start, stop):
        z, s, limit = codes[i], state[i], limits[i % len(limits)]
        length, norms = zero, (zero, zero, zero, zero)
        for j in range(len(s)):
            before = s[j] - min(max(s[j], -limit), limit)
            moved = s[j] + relaxation * (z[j] - before)
            dual = min(max(moved, -limit), limit)
            norms = tally(norms, z[j], before, moved - dual, dual)
            s[j], z[j] = moved, moved - dual
            length += abs(moved - dual)
        record(totals, numbers[1] * limit * length, norms)
    return totals


def scale_duals(state: Array, limits: Array, factor: float) -> None:
    _scale(*as_lines(state), limits, factor)


@kernel
def _scale(state: Array, limits: Array, factor: float) -> None:
    for i in range(len(state)):
        s, limit = state[i], limits[i % len(limits)]
        for j in range(len(s)):
            s[j] += (factor - 1) * min(max(s[j], -limit), limit)
