"""A small matrix at every pixel, stored as ``(blocks, rank, rank, LANES)``.

The last block overlaps the one before when the pixels do not fill it.
"""

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.kernels.lanes import LANES, load, scratch, splat, store


def block_pixels(pixels: int) -> np.ndarray:
    """The pixel of each lane of each block."""
    return np.minimum(np.arange(0, pixels, LANES), pixels - LANES)[:, None] + np.arange(LANES)


def invert_shifted(triangles: np.ndarray, out: np.ndarray) -> None:
    in_parallel(_invert, len(out), triangles, out, size=triangles.size)


def apply_shares(shares: np.ndarray, rest: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    in_parallel(_apply, len(shares), shares, rest, values, out, size=values.size)


@kernel
def _invert(start: int, stop: int, triangles: np.ndarray, out: np.ndarray) -> None:
    """By Gauss-Jordan elimination."""
    rank, pixels = out.shape[1], triangles.shape[1]
    zero, one = splat(out, 0), splat(out, 1)
    for block in range(start, stop):
        first, base = min(block * LANES, pixels - LANES), block * rank * rank * LANES
        for i in range(rank):
            for j in range(rank):
                packed = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
                entry = load(triangles, packed * pixels + first)
                store(out, base + (i * rank + j) * LANES, entry + one if i == j else entry)
        for k in range(rank):
            row = base + k * rank * LANES
            pivot = one / load(out, row + k * LANES)
            store(out, row + k * LANES, one)
            for j in range(rank):
                store(out, row + j * LANES, pivot * load(out, row + j * LANES))
            for i in range(rank):
                other = base + i * rank * LANES
                if i != k:
                    factor = load(out, other + k * LANES)
                    store(out, other + k * LANES, zero)
                    for j in range(0, rank * LANES, LANES):
                        store(out, other + j, load(out, other + j) - factor * load(out, row + j))


@kernel
def _apply(
    start: int, stop: int, shares: np.ndarray, rest: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    rank, (count, _, pixels) = shares.shape[1], values.shape
    tile = scratch(rank * LANES, values)
    for block in range(start, stop):
        for first in range(min(block * LANES, pixels - LANES), 2 * pixels - LANES + 1, pixels):
            for i in range(rank):
                store(tile, i * LANES, load(values, 2 * i * pixels + first))
            for i in range(rank):
                value = splat(out, 0)
                for j in range(rank):
                    share = load(shares, ((block * rank + i) * rank + j) * LANES)
                    value += share * load(tile, j * LANES)
                store(out, 2 * i * pixels + first, value)
    first, last = min(start * LANES, pixels), min(stop * LANES, pixels)
    for i in range(rank, count):
        for direction in range(2):
            line, target = values[i, direction, first:last], out[i, direction, first:last]
            part = rest[first:last]
            for j in range(last - first):
                target[j] = part[j] * line[j]
