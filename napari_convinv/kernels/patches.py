"""Shrinkage of the cosines of every patch of a slice."""

import numpy as np

from napari_convinv.compiled import kernel
from napari_convinv.kernels.lanes import LANES, load, scratch, splat, store

PATCH = 8


def small_cosines(image: np.ndarray, basis: np.ndarray, threshold: float) -> np.ndarray:
    rows, cols = image.shape
    padded = np.pad(image, ((0, PATCH - 1), (0, -cols % LANES + 2 * LANES)), mode="wrap")
    out = np.zeros_like(padded)
    _shrink_patches(padded, cols, basis.astype(image.dtype), threshold, out)
    out[: PATCH - 1] += out[rows:]
    out[:, : PATCH - 1] += out[:, cols : cols + PATCH - 1]
    return out[:rows, :cols] / PATCH**2


@kernel
def _shrink_patches(
    padded: np.ndarray, cols: int, basis: np.ndarray, threshold: float, out: np.ndarray
) -> None:
    """The transform is separable, so a row of patches shares each vertical cosine."""
    pitch = padded.shape[1]
    width = pitch - 2 * LANES
    line, removed = scratch(pitch, padded), scratch(PATCH * pitch, padded)
    zero, one, scale = splat(line, 0), splat(line, 1), splat(line, 1 / threshold)
    for top in range(len(padded) - PATCH + 1):
        for down in range(PATCH):
            for j in range(0, width + LANES, LANES):
                value = zero
                for m in range(PATCH):
                    value += splat(line, basis[down, m]) * load(padded, (top + m) * pitch + j)
                store(line, j, value)
            for along in range(0 if down else 1, PATCH):
                for j in range(0, width, LANES):
                    value = zero
                    for m in range(PATCH):
                        value += splat(line, basis[along, m]) * load(line, j + m)
                    square = (value * scale) * (value * scale)
                    store(removed, along * pitch + LANES + j, value / (one + square * square))
                store(removed, along * pitch + LANES + cols, zero)
            for j in range(0, width + LANES, LANES):
                value = zero
                for along in range(0 if down else 1, PATCH):
                    part = zero
                    for m in range(PATCH):
                        at = along * pitch + LANES + j - m
                        part += splat(line, basis[along, m]) * load(removed, at)
                    value += part
                for m in range(PATCH):
                    at = (top + m) * pitch + j
                    store(out, at, load(out, at) + splat(line, basis[down, m]) * value)
