"""Gaussian models of a spectrum that change from pixel to pixel, learned from the image itself.

Across an edge or a shadow the spectrum changes along one or two directions. Fine detail, which
the optics separate well, reveals those directions; they then settle the coarse detail, which the
optics mix.
"""

import numpy as np
from scipy import ndimage

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.lanes import LANES, load, scratch, splat, store
from napari_convinv.model.transfer import Curvature
from napari_convinv.priors.differences import gradient_adjoints, gradients
from napari_convinv.priors.filtering import Filtered

# The models are learned at these steps only: going on would teach them their own errors.
_LEARN_AT = (0, 10)
# The leading components get a full covariance at each pixel; the rest share one variance.
_RANK = 6
_WINDOW = 1.0
# Covariances are raised by these shares of their own mean variance and of the whole scene's.
_LOCAL_FLOOR, _GLOBAL_FLOOR = 0.04, 0.006
# The variance, relative to the scene's, that the filter of a step halves.
_FILTER_VARIANCE = 0.3
# The brightness added to every pixel, and that at which a step halves the colour.
_DARKEST, _DIM = 0.2, 2.0


def _smoothed(plane: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(plane, width, mode="wrap", truncate=2.5)


class LocalEdges(Filtered):
    """``variance / 2 sum_p g^T C_p^-1 g``, where C_p is the nearby gradients' covariance."""

    saved = (*Filtered.saved, "age", "shares", "rest", "scale")

    def __init__(
        self, image: np.ndarray, basis: np.ndarray, weight: float, variance: float
    ) -> None:
        self._field = np.empty((len(basis), 2, *image.shape[1:]), image.dtype)
        super().__init__(image, basis, weight, 1.0)
        self.scale = max(float(np.mean(self.split**2)), 1e-8)
        self.penalty = max(variance / (_FILTER_VARIANCE * self.scale), 1e-10)
        rank, pixels = min(len(basis), _RANK), image[0].size
        self.shares = np.empty((-(-pixels // LANES), rank, rank, LANES), image.dtype)
        self.rest, self.age = np.empty(pixels, image.dtype), 0

    def curvature(self) -> Curvature:
        return Curvature(gradient=super().curvature().level)

    def analyse(self, image: np.ndarray) -> np.ndarray:
        components = super().analyse(image)
        in_parallel(gradients, len(components), components, self._field, size=image.size)
        return self._field

    def add_adjoint(self, values: np.ndarray, pull: np.ndarray) -> None:
        in_parallel(gradient_adjoints, len(values), values, self._components, size=pull.size)
        super().add_adjoint(self._components, pull)

    def observe(self, image: np.ndarray, values: np.ndarray) -> None:
        if self.age in _LEARN_AT:
            self._learn(values)
        self.age += 1

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        flat = [part.reshape(len(part), 2, -1) for part in (values, out)]
        in_parallel(_apply, len(self.shares), self.shares, self.rest, *flat, size=values.size)

    def _learn(self, field: np.ndarray) -> None:
        rank = self.shares.shape[1]
        down, along = np.tril_indices(rank)
        moments = np.empty((len(down), *field.shape[2:]), field.dtype)

        def mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            products = np.einsum("scij,scij->ij", first, second)
            return _smoothed(products, _WINDOW) / (2 * max(len(first), 1) * self.scale)

        def fill(start: int, stop: int) -> None:
            for n in range(start, stop):
                moments[n] = mean_product(field[down[n], None], field[along[n], None])

        in_parallel(fill, len(moments), size=moments.size)
        rest = mean_product(field[rank:], field[rank:])
        mean = (moments[down == along].sum(0) + (len(field) - rank) * rest) / len(field)
        floor = _LOCAL_FLOOR * mean + _GLOBAL_FLOOR
        moments[down == along] += floor
        moments /= _FILTER_VARIANCE
        self.rest[:] = (1 / (1 + (rest + floor) / _FILTER_VARIANCE)).ravel()
        flat = moments.reshape(len(moments), -1)
        in_parallel(invert_shifted, len(self.shares), flat, self.shares, size=moments.size)


class Shade(Filtered):
    """A dim pixel cannot be very colourful: its colour components shrink as 1 / brightness^2.

    This ties the band means, which the data cannot see, to the darker parts of the scene.
    """

    saved = (*Filtered.saved, "age", "shares")

    def __init__(
        self, image: np.ndarray, basis: np.ndarray, weight: float, variance: float
    ) -> None:
        super().__init__(image, basis, weight, variance / _DIM**2)
        self.shares, self.age = np.empty_like(image[0]), 0

    def observe(self, image: np.ndarray, values: np.ndarray) -> None:
        if self.age in _LEARN_AT:
            brightness = _smoothed(np.maximum(image.mean(0), 0), 1.0) + _DARKEST
            self.shares[...] = 1 / (1 + (brightness / _DIM) ** 2)
        self.age += 1

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        np.multiply(values, self.shares, out=out)


@kernel
def invert_shifted(start: int, stop: int, triangles: np.ndarray, out: np.ndarray) -> None:
    """(I + C)^-1 by Gauss-Jordan, from ``(lower triangle, pixels)`` to blocks of `LANES` pixels.

    The last block overlaps the one before when the pixels do not fill it.
    """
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
