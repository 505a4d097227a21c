"""Atoms to start from when there is no file."""

import math

import numpy as np

from napari_convinv.learning.atoms import unit_atoms
from napari_convinv.learning.sizes import Shape

_NARROWEST_BLOB = 0.6


def cosines(shape: tuple[int, ...], count: int) -> np.ndarray:
    """The `count` smoothest DCT atoms of `shape`; to be overcomplete, frequencies lie closer."""
    counts = list(shape)
    while math.prod(counts) < count and max(shape) > 1:
        ratios = [n / size if size > 1 else np.inf for n, size in zip(counts, shape, strict=True)]
        counts[int(np.argmin(ratios))] += 1
    frequencies = np.indices(counts).reshape(len(shape), -1).T / counts
    order = np.resize(np.argsort(np.sum(frequencies**2, axis=1), kind="stable"), count)
    atoms = np.ones((count, *shape))
    for frequency, place in zip(frequencies[order].T, np.indices(shape), strict=True):
        atoms *= np.cos(np.pi * np.multiply.outer(frequency, place + 0.5))
    return unit_atoms(atoms)


def blobs(shape: Shape) -> np.ndarray:
    """Gaussian spots whose widths go in equal ratios from a pixel up to the size of the filter."""
    count, depth, *sides = shape
    widths = np.geomspace(_NARROWEST_BLOB, max(1.4 * math.sqrt(max(sides)), 1), count)
    band, down, along = (np.arange(size) - size // 2 for size in shape[1:])
    spots = np.exp(-(down[:, None] ** 2 + along**2) / (2 * widths[:, None, None, None] ** 2))
    return spots * np.exp(-((band / (0.3 * depth)) ** 2) / 2)[:, None, None]


def noise(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Random atoms."""
    return np.random.default_rng(seed).standard_normal(shape)


def random_frame(size: int, count: int, seed: int = 0) -> np.ndarray:
    """A flat column, then random ones, made as orthogonal as their `count` allows.

    Plain noise would be nearly singular, and would spread a patch's mean over every code.
    """
    columns = noise((size, count), seed)
    columns[:, 1:] -= columns[:, 1:].mean(axis=0) * (size > 1)
    columns[:, 0] = 1
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return left @ right
