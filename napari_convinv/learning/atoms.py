"""Atoms as an array ``(count, depth, rows, cols)``: its check, its scaling and its picture."""

import math
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real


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
    """Each of `atoms`, along the first axis, at unit length. A zero atom stays zero."""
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
