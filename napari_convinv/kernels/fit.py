"""The ADMM step of the data split v = Hx for Gaussian and Poisson noise, fused into one pass."""

import numpy as np

from napari_convinv.compiled import kernel
from napari_convinv.kernels.splits import (
    Split,
    accumulate_norms,
    add_to_totals,
    frame_lines,
    parallel_sum,
)

Array = np.ndarray


def fit_and_update_dual(
    work: Array, predicted: Array, split: Split, data: tuple[Array, Array, Array], level: float
) -> Array:
    """`data` holds the measurements, their precisions, and the weight maps of the PSF modes.

    `level` multiplies the Poisson cost; 0 selects the Gaussian one.
    """
    lines, modes = frame_lines(data[0].shape[1:], work.shape[1:]), len(data[2])
    fields = (work, predicted, split.auxiliary, split.dual)
    arrays = tuple(part.reshape(modes, -1, work.shape[-1]) for part in fields)
    flat = tuple(part.reshape(len(part), -1, part.shape[-1]) for part in data)
    count = arrays[0].shape[1]
    return parallel_sum(_fit, count, arrays, flat, lines, split.scalars(level), size=work.size)


@kernel
def _fit(start: int, stop: int, arrays: tuple, data: tuple, lines: Array, params: tuple) -> Array:
    """A pixel measures ``c . v`` over the modes, so its prox is a scalar problem along c.

    The Poisson prox is the positive root of a quadratic, in the form that avoids cancellation.
    """
    (work, predicted, split, dual), (values, precisions, maps) = arrays, data
    (penalty, relaxation, level), real = params, work.dtype.type
    zero, half, tiny = real(0), real(0.5), real(1e-6) * level
    modes, cols, width, totals = len(maps), maps.shape[2], work.shape[2], np.zeros(5)
    fitted, target = np.zeros(cols, work.dtype), np.zeros(cols, work.dtype)
    norm, correction = np.zeros(cols, work.dtype), np.zeros(width, work.dtype)
    for n in range(start, stop):
        k, line = n // len(lines), lines[n % len(lines)]
        for j in range(cols):
            fitted[j] = target[j] = norm[j] = zero
        for m in range(modes):
            w, h, v, u, c = work[m, n], predicted[m, n], split[m, n], dual[m, n], maps[m, line]
            for j in range(width):
                h[j] -= w[j]
                w[j] = v[j] + relaxation * (h[j] - v[j]) + u[j]
            for j in range(cols if line >= 0 else 0):
                fitted[j] += c[j] * h[j]
                target[j] += c[j] * w[j]
                norm[j] += c[j] * c[j]
        cost, norms = zero, (zero, zero, zero, zero)
        y, p = values[k, line], precisions[k, line]
        if line >= 0 and level == 0:
            for j in range(cols):
                cost += half * p[j] * (y[j] - fitted[j]) * (y[j] - fitted[j])
                target[j] = (y[j] - target[j]) * p[j] / (p[j] * norm[j] + penalty)
        elif line >= 0:
            for j in range(cols):
                count, mean = max(y[j], zero), max(fitted[j], tiny)
                cost += level * p[j] * (mean - count + count * np.log(max(count, tiny) / mean))
                step = level * p[j] * norm[j] / penalty
                centre = half * (target[j] - step)
                radical = np.sqrt(centre * centre + step * count)
                root = centre + radical if centre >= 0 else step * count / (radical - centre)
                target[j] = (root - target[j]) * real(p[j] > 0) / max(norm[j], real(1e-30))
        for m in range(modes):
            w, h, v, u, c = work[m, n], predicted[m, n], split[m, n], dual[m, n], maps[m, line]
            for j in range(cols):
                correction[j] = c[j] * target[j]
            for j in range(width):
                after = w[j] + correction[j]
                norms = accumulate_norms(norms, h[j], v[j], after, correction[j])
                v[j], u[j], w[j] = after, -correction[j], after + correction[j] - h[j]
        add_to_totals(totals, cost, norms)
    return totals
