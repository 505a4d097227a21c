"""The two linear steps of a convolutional dictionary, one frequency at a time; and their cost."""

import numpy as np

from napari_convinv.compiled import in_parallel, kernel

Array = np.ndarray
_RUN = 256


def solve_codes(
    codes: Array, signals: Array, filters: Array, roughness: Array, rho: float, misfits: Array
) -> None:
    z, x, d, e = (part.view(roughness.dtype) for part in (codes, signals, filters, misfits))
    in_parallel(_solve_codes, len(roughness), (z, x, d, e), roughness, rho, size=z.size)


@kernel
def _solve_codes(start: int, stop: int, spectra: tuple, roughness: Array, rho: float) -> None:
    """Spectra come as interleaved real and imaginary parts, which vectorise."""
    codes, signals, filters, misfits = spectra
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


def solve_filters(filters: Array, codes: Array, signals: Array, sigma: float) -> None:
    arguments = filters, codes, signals, sigma
    in_parallel(_solve_filters, codes.shape[-1], *arguments, size=2 * codes.size)


@kernel
def _solve_filters(
    start: int, stop: int, filters: Array, codes: Array, signals: Array, sigma: float
) -> None:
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


def gradient_squares(volumes: Array) -> float:
    return sum(in_parallel(_gradient_squares, len(volumes), volumes, size=volumes.size))


@kernel
def _gradient_squares(start: int, stop: int, volumes: Array) -> float:
    squares = 0.0
    for volume in volumes[start:stop]:
        for band in range(len(volume)):
            for i in range(volume.shape[1]):
                line, above, behind = volume[band, i], volume[band, i - 1], volume[band - 1, i]
                part = (line[0] - line[-1]) * (line[0] - line[-1])
                for j in range(len(line)):
                    down, across = line[j] - above[j], line[j] - behind[j]
                    part += down * down + across * across
                for j in range(len(line) - 1):
                    part += (line[j + 1] - line[j]) * (line[j + 1] - line[j])
                squares += part
    return squares
