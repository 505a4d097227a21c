"""Shrinkage of the cosines of every 8 x 8 patch: it keeps texture and fine lines."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
    windows = sliding_window_view(np.pad(image, (0, PATCH - 1), "wrap"), (PATCH, PATCH))
    cosines = basis @ windows @ basis.T
    cosines[..., 0, 0] = 0
    removed = basis.T @ (cosines / (1 + (cosines / threshold) ** 4)) @ basis
    places = np.ndindex(PATCH, PATCH)
    return np.mean([np.roll(removed[..., i, j], (i, j), (0, 1)) for i, j in places], axis=0)
