"""A random sample of training cubes. Only the crops are read, so a cube may be of any size."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real

# Flat or empty crops are passed over, but at most this many are read for each one wanted.
_TRIES = 8


def as_cubes(cubes: Any) -> list[Any]:
    """One image or cube, or several, as a list of 3D arrays. Lazy arrays stay lazy."""
    several = isinstance(cubes, list | tuple)
    arrays = [c.data if isinstance(c, Cube) else c for c in (cubes if several else [cubes])]
    if not arrays:
        raise ConvinvError("There is nothing to train on: choose at least one image or cube.")
    for index, array in enumerate(arrays):
        if not hasattr(array, "shape"):
            arrays[index] = array = as_real(array, "training data")
        if len(array.shape) not in (2, 3) or 0 in array.shape:
            raise ConvinvError(
                f"Training data of shape {tuple(array.shape)} is not an image (rows, cols) or a "
                "cube (bands, rows, cols): give those, several of them as a list."
            )
    return arrays


def extent(cubes: Sequence[Any]) -> tuple[int, ...]:
    """The largest ``(bands, rows, cols)`` that fits in every cube."""
    return tuple(np.min([_shape(cube) for cube in cubes], axis=0).tolist())


def draw_crops(
    cubes: Sequence[Any], shape: tuple[int, ...], count: int, seed: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Up to `count` different crops that are not flat, each with the index of its cube.

    The cubes take turns. Missing values are filled with their band's mean.
    """
    random = np.random.default_rng(seed)
    queues = [_corners(_shape(cube), shape, _TRIES * count, random) for cube in cubes]
    turns = sorted(
        (turn, int(place), index, corner)
        for place, index in enumerate(random.permutation(len(cubes)).tolist())
        for turn, corner in enumerate(queues[index])
    )
    found = 0
    for _, _, index, corner in turns[: _TRIES * count]:
        window = tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))
        part = cubes[index][window[-len(cubes[index].shape) :]]
        seen = np.ma.masked_invalid(as_real(part, "training data").astype(float).reshape(shape))
        crop = np.where(seen.mask, seen.mean((1, 2)).filled(0)[:, None, None], seen.data)
        if np.ptp(crop, axis=(1, 2)).max() > 1e-12 * np.abs(crop).max():
            found += 1
            yield index, crop
        if found == count:
            return
    if not found:
        raise ConvinvError("The training data is flat or all NaN: choose images with some detail.")


def _shape(cube: Any) -> tuple[int, ...]:
    return (1, *cube.shape)[-3:]


def _corners(
    whole: tuple[int, ...], shape: tuple[int, ...], most: int, random: np.random.Generator
) -> list[list[int]]:
    """Corners of crops from a grid that covers the cube, in random order."""
    grid = [-(-size // part) for size, part in zip(whole, shape, strict=True)]
    cells = random.choice(math.prod(grid), min(most, math.prod(grid)), replace=False)
    corners = np.transpose(np.unravel_index(cells, grid)) * shape
    return np.minimum(corners, np.subtract(whole, shape)).tolist()
