"""A matrix across the bands, at every pixel."""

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
