"""Atoms ``(count, depth, rows, cols)``: validation, normalisation, display and initial values."""

import math
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.learning.sizes import Shape
from napari_convinv.model.arrays import as_real

_MIN_GAUSSIAN_SIGMA_PX = 0.6


def as_atoms(value: Any) -> np.ndarray:
    """`value` as float32 atoms. ``(count, rows, cols)`` is taken to be 2D atoms, of depth 1."""
    atoms = as_real(value, "dictionary")
    if atoms.ndim not in (3, 4):
        raise ConvinvError(
            f"The dictionary has shape {atoms.shape}: give atoms as (count, depth, rows, cols), "
            "or (count, rows, cols)."
        )
    with np.errstate(over="ignore"):
        atoms = atoms.astype(np.float32).reshape(len(atoms), -1, *atoms.shape[-2:])
    if not (np.isfinite(atoms).all() and atoms.any()):
        raise ConvinvError("The dictionary is all zero, or holds NaN or infinity: train it again.")
    return atoms


def unit_atoms(atoms: np.ndarray) -> np.ndarray:
    """Scale each atom, along the first axis, to unit l2 norm. A zero atom stays zero."""
    squares = np.square(atoms, dtype=float).sum(tuple(range(1, atoms.ndim)), keepdims=True)
    return (atoms / np.sqrt(np.where(squares > 0, squares, 1))).astype(atoms.dtype)


def describe_atoms(atoms: np.ndarray) -> str:
    """Their number and size, in words."""
    return f"{len(atoms)} atom{'s' * (len(atoms) != 1)} of {' x '.join(map(str, atoms.shape[1:]))}"


def atom_mosaic(atoms: Any) -> np.ndarray:
    """One roughly square 2D picture of all atoms, from 0 to 1, with zero at mid-grey.

    Each atom is scaled to its own peak, and a 3D atom shows its slices side by side.
    """
    atoms = as_atoms(atoms)
    count, depth, rows, cols = atoms.shape
    peaks = np.abs(atoms).max((1, 2, 3), keepdims=True)
    strips = (0.5 + 0.5 * atoms / np.where(peaks > 0, peaks, 1)).transpose(0, 2, 1, 3)
    height, width = rows + 1, depth * cols + 1
    across = min(count, max(1, round(math.sqrt(count * height / width))))
    down = -(-count // across)
    cells = np.zeros((down * across, height, width), np.float32)
    cells[:count, 1:, 1:] = strips.reshape(count, rows, -1)
    mosaic = cells.reshape(down, across, height, width).swapaxes(1, 2).reshape(down * height, -1)
    return np.pad(mosaic, ((0, 1), (0, 1)))


def dct_atoms(shape: tuple[int, ...], count: int) -> np.ndarray:
    """The `count` lowest DCT atoms of `shape`, oversampled in frequency if overcomplete."""
    counts = list(shape)
    while math.prod(counts) < count and max(shape) > 1:
        ratios = [n / size if size > 1 else np.inf for n, size in zip(counts, shape, strict=True)]
        counts[int(np.argmin(ratios))] += 1
    frequencies = np.indices(counts).reshape(len(shape), -1).T / counts
    order = np.resize(np.argsort(np.sum(frequencies**2, axis=1), kind="stable"), count)
    atoms = np.ones((count, *shape))
    for frequency, position in zip(frequencies[order].T, np.indices(shape), strict=True):
        atoms *= np.cos(np.pi * np.multiply.outer(frequency, position + 0.5))
    return unit_atoms(atoms)


def gaussian_atoms(shape: Shape) -> np.ndarray:
    """Gaussian atoms with geometrically spaced widths, from under a pixel upwards."""
    count, depth, *sides = shape
    sigmas = np.geomspace(_MIN_GAUSSIAN_SIGMA_PX, max(1.4 * math.sqrt(max(sides)), 1), count)
    band, row, col = (np.arange(size) - size // 2 for size in shape[1:])
    spots = np.exp(-(row[:, None] ** 2 + col**2) / (2 * sigmas[:, None, None, None] ** 2))
    return spots * np.exp(-((band / (0.3 * depth)) ** 2) / 2)[:, None, None]


def random_atoms(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """Atoms of standard normal white noise."""
    return np.random.default_rng(seed).standard_normal(shape)


def random_frame(size: int, count: int, seed: int = 0) -> np.ndarray:
    """A random tight frame ``(size, count)``: the polar factor of a constant column and noise.

    Plain noise would be ill-conditioned, and would spread a patch's mean over every code.
    """
    columns = random_atoms((size, count), seed)
    columns[:, 1:] -= columns[:, 1:].mean(axis=0) * (size > 1)
    columns[:, 0] = 1
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return left @ right
