"""Kernels of sparse coding: soft thresholding, patch extraction and the linear solves.

Codes are stored as ``state = t + u``, whose rows use the soft thresholds `limits` cyclically. The
NumPy forms are in `napari_convinv.learning`.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.kernels.splits import accumulate_norms, add_to_totals, as_lines, parallel_sum

Array = np.ndarray
KroneckerFactors = tuple[Array, Array]
_FREQUENCY_BATCH = 256


def code_target(state: Array, limits: Array, out: Array) -> None:
    state, out = as_lines(state, out)
    in_parallel(_code_target, len(state), state, limits, out, size=state.size)


@kernel
def _code_target(start: int, stop: int, state: Array, limits: Array, out: Array) -> None:
    for i in range(start, stop):
        s, target, limit = state[i], out[i], limits[i % len(limits)]
        for j in range(len(s)):
            dual = min(max(s[j], -limit), limit)
            target[j] = s[j] - dual - dual


def threshold_codes_and_update_dual(
    codes: Array, state: Array, limits: Array, rho: float, relaxation: float
) -> Array:
    (codes, state), params = as_lines(codes, state), (float(relaxation), float(rho))
    return parallel_sum(_threshold, len(state), codes, state, limits, params, size=state.size)


@kernel
def _threshold(
    start: int, stop: int, codes: Array, state: Array, limits: Array, params: tuple
) -> Array:
    totals, real = np.zeros(5), state.dtype.type
    relaxation, zero = real(params[0]), real(0)
    for i in range(start, stop):
        z, s, limit = codes[i], state[i], limits[i % len(limits)]
        l1_norm, norms = zero, (zero, zero, zero, zero)
        for j in range(len(s)):
            before = s[j] - min(max(s[j], -limit), limit)
            v = s[j] + relaxation * (z[j] - before)
            dual = min(max(v, -limit), limit)
            norms = accumulate_norms(norms, z[j], before, v - dual, dual)
            s[j], z[j] = v, v - dual
            l1_norm += abs(v - dual)
        add_to_totals(totals, params[1] * limit * l1_norm, norms)
    return totals


def scale_duals(state: Array, limits: Array, factor: float) -> None:
    _scale(*as_lines(state), limits, factor)


@kernel
def _scale(state: Array, limits: Array, factor: float) -> None:
    for i in range(len(state)):
        s, limit = state[i], limits[i % len(limits)]
        for j in range(len(s)):
            s[j] += (factor - 1) * min(max(s[j], -limit), limit)


class KroneckerSVD(NamedTuple):
    """The SVD of ``D = kron(spectral, spatial)``. D, U and V are each held as their two factors."""

    factors: KroneckerFactors
    left: KroneckerFactors
    right: KroneckerFactors
    singular_values: Array

    @classmethod
    def of(cls, factors: KroneckerFactors, dtype: np.dtype) -> "KroneckerSVD":
        parts = (scipy.linalg.svd(factor, full_matrices=False) for factor in factors)
        left, values, right = zip(*parts, strict=True)
        d, u, v = (
            (a.astype(dtype), b.astype(dtype)) for a, b in (factors, left, kron_transpose(right))
        )
        return cls(d, u, v, np.kron(*values).astype(dtype))


def kron_transpose(pair: KroneckerFactors) -> KroneckerFactors:
    """The factors of the transpose."""
    return pair[0].T, pair[1].T


def kron_multiply(pair: KroneckerFactors, block: Array) -> Array:
    """``kron(*pair) @ block`` for each line of `block`, without forming the Kronecker product."""
    (spectral, spatial), (lines, _, width) = pair, block.shape
    if spectral.size == 1:
        return (spatial if spectral[0, 0] == 1 else spatial * spectral) @ block
    spatial_part = spatial @ block.reshape(lines, spectral.shape[1], -1, width)
    return (spectral @ spatial_part.reshape(lines, spectral.shape[1], -1)).reshape(lines, -1, width)


def code_step(patches: Array, codes: Array, dictionary: KroneckerSVD, rho: float) -> Array:
    """The ridge regression of line 5, through the SVD ``D = U S V^T``, which serves every rho.

    z = a + V S / (S^2 + rho) (U^T Px - S V^T a),    a = t - u
    """
    _, left, right, values = dictionary
    change = kron_multiply(kron_transpose(left), patches)
    fit = kron_multiply(kron_transpose(right), codes)
    _solve_diagonal(change, fit, values, float(rho))
    codes += kron_multiply(right, change)
    return np.subtract(residual := kron_multiply(left, fit), patches, out=residual)


@kernel
def _solve_diagonal(signal: Array, target: Array, values: Array, rho: float) -> None:
    """`signal`, U^T Px, becomes V^T (z - a); and `target`, V^T a, becomes U^T Dz."""
    for line in range(len(signal)):
        for i, value in enumerate(values):
            x = signal[line, i]
            a = target[line, i]
            gain = value / (value**2 + values.dtype.type(rho))
            for j in range(len(x)):
                change = gain * (x[j] - value * a[j])
                x[j], a[j] = change, value * (a[j] + change)


@kernel
def gather(image: Array, lines: Array, columns: Array, block: Array) -> None:
    count, depth, rows, cols, width = block.shape
    for n in range(count):
        for band in range(depth):
            for i in range(rows):
                source = image[lines[n, 0] + band, (lines[n, 1] + i) % image.shape[1]]
                for j in range(cols):
                    target, indices = block[n, band, i, j], columns[j]
                    for k in range(width):
                        target[k] = source[indices[k]]


@kernel
def scatter(block: Array, lines: Array, columns: Array, strip: Array) -> None:
    count, depth, rows, cols, width = block.shape
    for n in range(count):
        for band in range(depth):
            for i in range(rows):
                target = strip[lines[n, 0] + band, lines[n, 1] + i]
                for j in range(cols):
                    source, indices = block[n, band, i, j], columns[j]
                    for k in range(width):
                        target[indices[k]] += source[k]


def solve_codes(
    codes: Array, signals: Array, filters: Array, smoothing: Array, rho: float, residuals: Array
) -> None:
    z, x, d, e = (part.view(smoothing.dtype) for part in (codes, signals, filters, residuals))
    in_parallel(_solve_codes, len(smoothing), (z, x, d, e), smoothing, rho, size=z.size)


@kernel
def _solve_codes(start: int, stop: int, spectra: tuple, smoothing: Array, rho: float) -> None:
    """Sherman-Morrison, on interleaved real and imaginary parts so that the loops vectorise."""
    codes, signals, filters, residuals = spectra
    real = smoothing.dtype.type
    penalty = real(rho)
    powers = np.empty(_FREQUENCY_BATCH, smoothing.dtype)
    ratio = np.empty(_FREQUENCY_BATCH, smoothing.dtype)
    gains = np.empty(2 * _FREQUENCY_BATCH, smoothing.dtype)
    for first in range(start, stop, _FREQUENCY_BATCH):
        last = min(first + _FREQUENCY_BATCH, stop)
        count, mu = last - first, smoothing[first:last]
        for j in range(count):
            powers[j] = penalty + mu[j]
            ratio[j] = penalty / powers[j]
        for m in range(len(filters)):
            d = filters[m, 2 * first : 2 * last]
            for j in range(count):
                powers[j] += d[2 * j] * d[2 * j] + d[2 * j + 1] * d[2 * j + 1]
        for k in range(len(signals)):
            x, e = signals[k, 2 * first : 2 * last], residuals[k, 2 * first : 2 * last]
            gains[:] = 0
            for m in range(len(filters)):
                d, z = filters[m, 2 * first : 2 * last], codes[k, m, 2 * first : 2 * last]
                for j in range(count):
                    gains[2 * j] += d[2 * j] * z[2 * j] - d[2 * j + 1] * z[2 * j + 1]
                    gains[2 * j + 1] += d[2 * j] * z[2 * j + 1] + d[2 * j + 1] * z[2 * j]
            for j in range(count):
                re = (x[2 * j] - ratio[j] * gains[2 * j]) / powers[j]
                im = (x[2 * j + 1] - ratio[j] * gains[2 * j + 1]) / powers[j]
                gains[2 * j], gains[2 * j + 1] = re, im
                e[2 * j], e[2 * j + 1] = -(penalty + mu[j]) * re, -(penalty + mu[j]) * im
            for m in range(len(filters)):
                d, z = filters[m, 2 * first : 2 * last], codes[k, m, 2 * first : 2 * last]
                for j in range(count):
                    re, im, dr, di = gains[2 * j], gains[2 * j + 1], d[2 * j], d[2 * j + 1]
                    z[2 * j] = ratio[j] * z[2 * j] + dr * re + di * im
                    z[2 * j + 1] = ratio[j] * z[2 * j + 1] + dr * im - di * re


def solve_filters(filters: Array, codes: Array, signals: Array, sigma: float) -> None:
    arguments = filters, codes, signals, sigma
    in_parallel(_solve_filters, codes.shape[-1], *arguments, size=2 * codes.size)


@kernel
def _solve_filters(
    start: int, stop: int, filters: Array, codes: Array, signals: Array, sigma: float
) -> None:
    """Iterated Sherman-Morrison in complex128, one frequency at a time."""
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
                line, above, previous = volume[band, i], volume[band, i - 1], volume[band - 1, i]
                part = (line[0] - line[-1]) * (line[0] - line[-1])
                for j in range(len(line)):
                    down, across = line[j] - above[j], line[j] - previous[j]
                    part += down * down + across * across
                for j in range(len(line) - 1):
                    part += (line[j + 1] - line[j]) * (line[j + 1] - line[j])
                squares += part
    return squares
