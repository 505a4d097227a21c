"""The two linear steps of a convolutional dictionary, one frequency at a time.

Frequencies are the last axis: signals are ``(K, P)``, codes ``(K, M, P)``, filters ``(M, P)``.
"""

import numpy as np

from napari_convinv.compiled import kernel

_RUN = 256


@kernel
def solve_codes(
    start: int,
    stop: int,
    codes: np.ndarray,
    signals: np.ndarray,
    filters: np.ndarray,
    roughness: np.ndarray,
    rho: float,
    misfits: np.ndarray,
) -> None:
    """Solve ``(rho + roughness + conj(d) d^T) z = conj(d) x + rho a`` for each signal x.

    `codes` holds a, and is replaced by z. `misfits` is set to ``d . z - x``.
    Spectra come as interleaved real and imaginary parts, which vectorise.
    """
    real = roughness.dtype.type
    penalty = real(rho)
    powers, kept = np.empty(_RUN, roughness.dtype), np.empty(_RUN, roughness.dtype)
    gains = np.empty(2 * _RUN, roughness.dtype)
    for first in range(start, stop, _RUN):
        last = min(first + _RUN, stop)
        count, rough = last - first, roughness[first:last]
        for j in range(count):
            powers[j] = penalty + rough[j]
            kept[j] = penalty / powers[j]
        for m in range(len(filters)):
            d = filters[m, 2 * first : 2 * last]
            for j in range(count):
                powers[j] += d[2 * j] * d[2 * j] + d[2 * j + 1] * d[2 * j + 1]
        for k in range(len(signals)):
            x, e = signals[k, 2 * first : 2 * last], misfits[k, 2 * first : 2 * last]
            gains[:] = 0
            for m in range(len(filters)):
                d, z = filters[m, 2 * first : 2 * last], codes[k, m, 2 * first : 2 * last]
                for j in range(count):
                    gains[2 * j] += d[2 * j] * z[2 * j] - d[2 * j + 1] * z[2 * j + 1]
                    gains[2 * j + 1] += d[2 * j] * z[2 * j + 1] + d[2 * j + 1] * z[2 * j]
            for j in range(count):
                re = (x[2 * j] - kept[j] * gains[2 * j]) / powers[j]
                im = (x[2 * j + 1] - kept[j] * gains[2 * j + 1]) / powers[j]
                gains[2 * j], gains[2 * j + 1] = re, im
                e[2 * j], e[2 * j + 1] = -(penalty + rough[j]) * re, -(penalty + rough[j]) * im
            for m in range(len(filters)):
                d, z = filters[m, 2 * first : 2 * last], codes[k, m, 2 * first : 2 * last]
                for j in range(count):
                    re, im, dr, di = gains[2 * j], gains[2 * j + 1], d[2 * j], d[2 * j + 1]
                    z[2 * j] = kept[j] * z[2 * j] + dr * re + di * im
                    z[2 * j + 1] = kept[j] * z[2 * j + 1] + dr * im - di * re


@kernel
def solve_filters(
    start: int, stop: int, filters: np.ndarray, codes: np.ndarray, signals: np.ndarray, sigma: float
) -> None:
    """Minimise ``sum_k |z_k . d - x_k|^2 + sigma |d - aim|^2``; `filters` holds aim, then d.

    This is the Sherman-Morrison formula, iterated over the signals. Their updates nearly cancel
    where the codes are strong, so it runs in double precision.
    """
    count, size, _ = codes.shape
    z, solved = np.empty((count, size), np.complex128), np.empty((count, size), np.complex128)
    d, scales = np.empty(size, np.complex128), np.empty(count)
    for p in range(start, stop):
        for m in range(size):
            d[m] = filters[m, p]
        for k in range(count):
            error = complex(signals[k, p])
            for m in range(size):
                z[k, m] = codes[k, m, p]
                solved[k, m] = z[k, m].conjugate() * (1 / sigma)
                error -= z[k, m] * d[m]
            for earlier in range(k):
                overlap = 0j
                for m in range(size):
                    overlap += solved[earlier, m] * z[k, m]
                overlap = overlap.conjugate() * scales[earlier]
                for m in range(size):
                    solved[k, m] -= solved[earlier, m] * overlap
            gain = 1.0
            for m in range(size):
                gain += (z[k, m] * solved[k, m]).real
            scales[k] = 1 / gain
            error *= scales[k]
            for m in range(size):
                d[m] += solved[k, m] * error
        for m in range(size):
            filters[m, p] = d[m]
