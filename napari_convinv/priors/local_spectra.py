"""Gaussian models of a spectrum that change from pixel to pixel, learned from the image itself.

Across an edge or a shadow the spectrum changes along one or two directions. Fine detail, which
the optics separate well, reveals those directions; they then settle the coarse detail, which the
optics mix.
"""

import numpy as np
from scipy import ndimage

from napari_convinv import tuning
from napari_convinv.compiled import in_parallel, twin
from napari_convinv.kernels import local_matrices
from napari_convinv.kernels.lanes import LANES
from napari_convinv.priors.components import Gradients
from napari_convinv.priors.filtering import Filtered


def _smoothed(plane: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(plane, width, mode="wrap", truncate=2.5)


class LocalEdges(Filtered):
    """``variance / 2 sum_p g^T C_p^-1 g``, where C_p is the nearby gradients' covariance."""

    saved = (*Filtered.saved, "age", "shares", "rest", "scale")
    acts_on = Gradients

    def __init__(
        self, image: np.ndarray, basis: np.ndarray, weight: float, variance: float
    ) -> None:
        super().__init__(image, basis, weight, 1.0)
        self.scale = max(float(np.mean(self.split**2)), 1e-8)
        self.penalty = max(variance / (tuning.EDGE_FILTER * self.scale), 1e-10)
        rank, pixels = min(len(basis), tuning.EDGE_RANK), image[0].size
        self.shares = np.empty((-(-pixels // LANES), rank, rank, LANES), image.dtype)
        self.rest, self.age = np.empty(pixels, image.dtype), 0

    def observe(self, image: np.ndarray, values: np.ndarray) -> None:
        if self.age in tuning.LEARN_AT:
            self._learn(values)
        self.age += 1

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        values, out = (part.reshape(len(part), 2, -1) for part in (values, out))
        apply_shares(self.shares, self.rest, values, out)

    def _learn(self, field: np.ndarray) -> None:
        rank = self.shares.shape[1]
        down, along = np.tril_indices(rank)
        moments = np.empty((len(down), *field.shape[2:]), field.dtype)

        def mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            products = np.einsum("scij,scij->ij", first, second)
            return _smoothed(products, tuning.EDGE_WINDOW) / (2 * max(len(first), 1) * self.scale)

        def fill(start: int, stop: int) -> None:
            for n in range(start, stop):
                moments[n] = mean_product(field[down[n], None], field[along[n], None])

        in_parallel(fill, len(moments), size=moments.size)
        rest = mean_product(field[rank:], field[rank:])
        mean = (moments[down == along].sum(0) + (len(field) - rank) * rest) / len(field)
        floor = tuning.EDGE_LOCAL_FLOOR * mean + tuning.EDGE_GLOBAL_FLOOR
        moments[down == along] += floor
        moments /= tuning.EDGE_FILTER
        self.rest[:] = (1 / (1 + (rest + floor) / tuning.EDGE_FILTER)).ravel()
        invert_shifted(moments.reshape(len(moments), -1), self.shares)


class Shade(Filtered):
    """A dim pixel cannot be very colourful: its colour components shrink as 1 / brightness^2.

    This ties the band means, which the data cannot see, to the darker parts of the scene.
    """

    saved = (*Filtered.saved, "age", "shares")

    def __init__(
        self, image: np.ndarray, basis: np.ndarray, weight: float, variance: float
    ) -> None:
        super().__init__(image, basis, weight, variance / tuning.SHADE_DIM**2)
        self.shares, self.age = np.empty_like(image[0]), 0

    def observe(self, image: np.ndarray, values: np.ndarray) -> None:
        if self.age in tuning.LEARN_AT:
            brightness = _smoothed(np.maximum(image.mean(0), 0), tuning.SHADE_WINDOW)
            brightness += tuning.SHADE_DARKEST
            self.shares[...] = 1 / (1 + (brightness / tuning.SHADE_DIM) ** 2)
        self.age += 1

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        np.multiply(values, self.shares, out=out)


@twin(local_matrices.invert_shifted)
def invert_shifted(triangles: np.ndarray, out: np.ndarray) -> None:
    """out = (I + C)^-1 at each pixel, in blocks; C is given as ``(lower triangle, pixels)``."""
    rank, pixels = out.shape[1], triangles.shape[1]
    down, along = np.tril_indices(rank)
    matrices = np.empty((pixels, rank, rank))
    matrices[:, down, along] = matrices[:, along, down] = triangles.T
    inverses = np.linalg.inv(matrices + np.eye(rank))
    out[...] = np.moveaxis(inverses[local_matrices.block_pixels(pixels)], 1, -1)


@twin(local_matrices.apply_shares)
def apply_shares(shares: np.ndarray, rest: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """out = `shares` times the leading components of `values`, and `rest` times the others."""
    rank, places = shares.shape[1], local_matrices.block_pixels(values.shape[-1])
    out[:rank, :, places] = np.einsum("bijl,jdbl->idbl", shares, values[:rank, :, places])
    out[rank:] = rest * values[rank:]
