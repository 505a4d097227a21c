"""Products with a matrix across the bands: one for the whole image, or one for each pixel.

Per-pixel matrices are stored as ``(blocks, rank, rank, LANES)``. The last block overlaps the one
before when the pixels do not fill it.
"""

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.kernels.lanes import LANES, load, scratch, splat, store

_RUN = 4 * LANES


def mix_bands(matrix: np.ndarray, images: np.ndarray, out: np.ndarray, add: bool = False) -> None:
    source, target = images.reshape(len(images), -1), out.reshape(len(out), -1, copy=False)
    matrix = np.array(matrix, out.dtype, order="C")
    runs = -(-source.shape[1] // _RUN)
    in_parallel(_mix, runs, matrix, source, target, float(add), size=images.size)


@kernel
def _mix(
    start: int, stop: int, matrix: np.ndarray, source: np.ndarray, out: np.ndarray, keep: float
) -> None:
    bands, pixels = source.shape
    tile = scratch(bands * _RUN, source)
    for first in range(start * _RUN, stop * _RUN, _RUN):
        if first + _RUN > pixels:
            for j in range(first, pixels):
                for s in range(bands):
                    tile[s] = source[s, j]
                for i in range(len(out)):
                    value = out[i, j] if keep else 0.0
                    for s in range(bands):
                        value += matrix[i, s] * tile[s]
                    out[i, j] = value
            continue
        for s in range(bands):
            for lane in range(0, _RUN, LANES):
                store(tile, s * _RUN + lane, load(source, s * pixels + first + lane))
        for i in range(len(out)):
            a = b = c = d = splat(out, 0)
            for s in range(bands):
                factor = splat(out, matrix[i, s])
                a += factor * load(tile, s * _RUN)
                b += factor * load(tile, s * _RUN + LANES)
                c += factor * load(tile, s * _RUN + 2 * LANES)
                d += factor * load(tile, s * _RUN + 3 * LANES)
            for lane, sums in enumerate((a, b, c, d)):
                at = i * pixels + first + lane * LANES
                store(out, at, sums + load(out, at) if keep else sums)


def block_pixels(pixels: int) -> np.ndarray:
    """The pixel index of each lane, ``(blocks, LANES)``."""
    return np.minimum(np.arange(0, pixels, LANES), pixels - LANES)[:, None] + np.arange(LANES)


def invert_shifted(triangles: np.ndarray, out: np.ndarray) -> None:
    in_parallel(_invert, len(out), triangles, out, size=triangles.size)


def apply_local_matrices(
    matrices: np.ndarray, rest: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    in_parallel(_apply_local_matrices, len(matrices), matrices, rest, values, out, size=values.size)


@kernel
def _invert(start: int, stop: int, triangles: np.ndarray, out: np.ndarray) -> None:
    """``(I + C)^-1`` by Gauss-Jordan elimination; it is positive definite, so needs no pivoting."""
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
def _apply_local_matrices(
    start: int,
    stop: int,
    matrices: np.ndarray,
    rest: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    rank, (count, _, pixels) = matrices.shape[1], values.shape
    tile = scratch(rank * LANES, values)
    for block in range(start, stop):
        for first in range(min(block * LANES, pixels - LANES), 2 * pixels - LANES + 1, pixels):
            for i in range(rank):
                store(tile, i * LANES, load(values, 2 * i * pixels + first))
            for i in range(rank):
                value = splat(out, 0)
                for j in range(rank):
                    entry = load(matrices, ((block * rank + i) * rank + j) * LANES)
                    value += entry * load(tile, j * LANES)
                store(out, 2 * i * pixels + first, value)
    first, last = min(start * LANES, pixels), min(stop * LANES, pixels)
    for i in range(rank, count):
        for direction in range(2):
            line, target = values[i, direction, first:last], out[i, direction, first:last]
            part = rest[first:last]
            for j in range(last - first):
                target[j] = part[j] * line[j]
