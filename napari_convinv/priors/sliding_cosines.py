"""Shrinkage of the cosines of every 8 x 8 patch: it keeps texture and fine lines."""

import numpy as np

from napari_convinv.compiled import in_parallel, twin
from napari_convinv.kernels import patches
from napari_convinv.kernels.patches import PATCH
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.priors.filtering import Filtered


class SlidingCosines(Filtered):
    """Each coefficient c but the mean loses the share ``t^4 / (t^4 + c^4)``; patches average."""

    linear = False

    def __init__(
        self, image: np.ndarray, basis: np.ndarray | None, weight: float, variance: float, t: float
    ) -> None:
        super().__init__(image, basis, weight, variance / t**2)
        self._threshold, self._cosines = t, cosine_basis(PATCH)

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        in_parallel(self._slices, len(values), values, out, size=8 * values.size)

    def _slices(self, start: int, stop: int, values: np.ndarray, out: np.ndarray) -> None:
        for index in range(start, stop):
            out[index] = small_cosines(values[index], self._cosines, self._threshold)


@twin(patches.small_cosines)
def small_cosines(image: np.ndarray, basis: np.ndarray, threshold: float) -> np.ndarray:
    """What the shrinkage removes from one periodic slice of at least `PATCH` pixels a side."""
    xp, places = image.__array_namespace__(), list(np.ndindex(PATCH, PATCH))
    basis = xp.asarray(np.kron(basis, basis)[1:])
    windows = xp.stack([xp.roll(image, (-i, -j), axis=(0, 1)) for i, j in places], axis=-1)
    cosines = windows @ basis.T
    removed = xp.unstack(cosines / (1 + (cosines / threshold) ** 4) @ basis, axis=-1)
    parts = (xp.roll(part, place, axis=(0, 1)) for part, place in zip(removed, places, strict=True))
    return sum(parts, xp.zeros_like(image)) / PATCH**2
