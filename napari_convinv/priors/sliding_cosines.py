"""Shrinkage of the cosines of every 8 x 8 patch: it keeps texture and fine lines."""

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import patches as fast
from napari_convinv.kernels.patches import PATCH
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.priors.filtering import Filtered


class SlidingCosines(Filtered):
    """Each coefficient c but the mean loses the share ``t^4 / (t^4 + c^4)``; patches average."""

    linear = False

    def __init__(
        self, image: np.ndarray, basis: np.ndarray | None, weight: float, variance: float, t: float
    ) -> None:
        super().__init__(image, basis, weight, variance / t**2)
        self._threshold = t

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        small_cosines(values, self._threshold, out)


class NimbleCosines(SlidingCosines):
    """The same term on the bands themselves, which lets broad shapes move sooner.

    Patches keep their means, so the filter removes at most ``r = 5.25 G^T G`` of a slow wave, and
    yet the plain penalty would hold that wave as hard as any other. The iteration has the same
    fixed points under any curvature, and is stable above ``1.5 r / (1 + r)`` times the penalty.
    """

    def curvature(self) -> Curvature:
        return Curvature(texture=self.penalty)


@twin(fast.small_cosines)
def small_cosines(images: np.ndarray, threshold: float, out: np.ndarray) -> None:
    """out = what the shrinkage removes from periodic slices of at least `PATCH` pixels a side."""
    xp, places = images.__array_namespace__(), list(np.ndindex(PATCH, PATCH))
    basis = xp.asarray(np.kron(cosine_basis(PATCH), cosine_basis(PATCH))[1:])
    patches = xp.stack([xp.roll(images, (-i, -j), axis=(1, 2)) for i, j in places], axis=-1)
    cosines = patches @ basis.T
    removed = xp.unstack(cosines / (1 + (cosines / threshold) ** 4) @ basis, axis=-1)
    parts = (xp.roll(part, place, axis=(1, 2)) for part, place in zip(removed, places, strict=True))
    out[...] = sum(parts) / PATCH**2
