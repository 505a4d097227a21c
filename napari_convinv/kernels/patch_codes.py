"""Patches and their codes under a dictionary D = spectral (x) spatial.

With the singular values D = U S V^T, which are products of those of the factors, the code step is

    z = a + V S / (S^2 + rho) (U^T Px - S V^T a),    a = t - u

so one decomposition serves every rho.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from napari_convinv.compiled import kernel

Array = np.ndarray
Pair = tuple[Array, Array]


class Decomposition(NamedTuple):
    """D, U and V, each as its two factors; and S."""

    factors: Pair
    lefts: Pair
    rights: Pair
    values: Array

    @classmethod
    def of(cls, factors: Pair, dtype: np.dtype) -> "Decomposition":
        parts = (scipy.linalg.svd(factor, full_matrices=False) for factor in factors)
        lefts, values, rights = zip(*parts, strict=True)
        d, u, v = ((a.astype(dtype), b.astype(dtype)) for a, b in (factors, lefts, turned(rights)))
        return cls(d, u, v, np.kron(*values).astype(dtype))


def turned(pair: Pair) -> Pair:
    return pair[0].T, pair[1].T


def times(pair: Pair, block: Array) -> Array:
    """The Kronecker product of `pair`, times each line of `block`."""
    (spectral, spatial), (lines, _, width) = pair, block.shape
    if spectral.size == 1:
        return (spatial if spectral[0, 0] == 1 else spatial * spectral) @ block
    drawn = spatial @ block.reshape(lines, spectral.shape[1], -1, width)
    return (spectral @ drawn.reshape(lines, spectral.shape[1], -1)).reshape(lines, -1, width)


def code_step(patches: Array, codes: Array, dictionary: Decomposition, rho: float) -> Array:
    _, lefts, rights, values = dictionary
    change, fit = times(turned(lefts), patches), times(turned(rights), codes)
    _solve_along_axes(change, fit, values, float(rho))
    codes += times(rights, change)
    return np.subtract(misfit := times(lefts, fit), patches, out=misfit)


@kernel
def _solve_along_axes(seen: Array, held: Array, values: Array, rho: float) -> None:
    """U^T Px and V^T a become V^T (z - a) and U^T Dz."""
    for line in range(len(seen)):
        for i, value in enumerate(values):
            x, a, gain = seen[line, i], held[line, i], value / (value**2 + values.dtype.type(rho))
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
                    target, places = block[n, band, i, j], columns[j]
                    for k in range(width):
                        target[k] = source[places[k]]


@kernel
def scatter(block: Array, lines: Array, columns: Array, strip: Array) -> None:
    count, depth, rows, cols, width = block.shape
    for n in range(count):
        for band in range(depth):
            for i in range(rows):
                target = strip[lines[n, 0] + band, lines[n, 1] + i]
                for j in range(cols):
                    source, places = block[n, band, i, j], columns[j]
                    for k in range(width):
                        target[places[k]] += source[k]
