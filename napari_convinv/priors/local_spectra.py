"""Spatially varying Gaussian priors on the spectrum, estimated from the current image.

Across an edge or a shadow the spectrum changes along one or two directions. High spatial
frequencies, which the optics separate well, reveal those directions. These then constrain the low
frequencies, which the optics mix.
"""

import numpy as np
from scipy import ndimage

from napari_convinv.compiled import in_parallel, twin
from napari_convinv.kernels import mixing
from napari_convinv.kernels.lanes import LANES
from napari_convinv.priors.components import Gradients
from napari_convinv.priors.filtering import Filtered
from napari_convinv.tuning import Fitted

REESTIMATE_AT: Fitted[tuple[int, ...]] = (0, 10)
"""Iterations at which the local models are estimated. Later ones would fit their own errors."""
COVARIANCE_RANK: Fitted[int] = 6
"""Leading components with a full covariance; the rest share one variance. Higher is slower."""
COVARIANCE_WINDOW_PX: Fitted[tuple[float, float]] = (1.0, 0.65)
"""Sigma of the covariance's Gaussian window, in pixels. Higher is steadier but less local. Here and
below, the second value is for a coded imager, whose estimate has the scene's finest detail."""
COVARIANCE_LOCAL_FLOOR: Fitted[tuple[float, float]] = (0.04, 0.08)
"""Diagonal loading, as a fraction of the local variance. Higher penalises unseen spectra less."""
COVARIANCE_GLOBAL_FLOOR: Fitted[float] = 0.006
"""Diagonal loading, as a fraction of the global variance. Higher smooths flat areas less."""
HALF_GAIN_VARIANCE: Fitted[tuple[float, float]] = (0.3, 0.5)
"""The variance at which the filter's gain is 1/2, over the global one. It sets the ADMM penalty:
higher makes strong edges converge sooner and weak ones later.
"""
BRIGHTNESS_FLOOR: Fitted[float] = 0.2
"""Added to the brightness, in the solver's units. Higher allows dark pixels more chroma."""
HALF_GAIN_BRIGHTNESS: Fitted[float] = 2.0
"""The brightness at which the chroma filter's gain is 1/2. It sets the ADMM penalty: higher makes
bright pixels converge sooner and dark ones later.
"""
BRIGHTNESS_WINDOW_PX: Fitted[float] = 1.0
"""Sigma of the brightness's Gaussian window, in pixels. Higher is steadier but blurs its edges."""


def _smoothed(plane: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(plane, sigma, mode="wrap", truncate=2.5)


class LocalSpectralCovariance(Filtered):
    """``variance / 2 sum_p g^T C_p^-1 g``, for g a spatial difference of the components at pixel p.

    C_p is the covariance of g in a window around p. The prox is a Wiener filter at each pixel, with
    residual ``(I + C_p penalty / variance)^-1 v``. `shares` holds that matrix for the leading
    components, `rest` its scalar form for the others, and `scale` the global variance of g.
    """

    saved = (*Filtered.saved, "age", "shares", "rest", "scale")
    acts_on = Gradients

    def __init__(
        self,
        image: np.ndarray,
        basis: np.ndarray,
        weight: float,
        variance: float,
        is_coded: bool = False,
    ) -> None:
        super().__init__(image, basis, weight, 1.0)
        self._window, self._floor = COVARIANCE_WINDOW_PX[is_coded], COVARIANCE_LOCAL_FLOOR[is_coded]
        self._half_gain = HALF_GAIN_VARIANCE[is_coded]
        self.scale = max(float(np.mean(self.split**2)), 1e-8)
        self.penalty = max(variance / (self._half_gain * self.scale), 1e-10)
        rank, pixels = min(len(basis), COVARIANCE_RANK), image[0].size
        self.shares = np.empty((-(-pixels // LANES), rank, rank, LANES), image.dtype)
        self.rest, self.age = np.empty(pixels, image.dtype), 0

    def observe(self, image: np.ndarray, values: np.ndarray) -> None:
        if self.age in REESTIMATE_AT:
            self._estimate(values)
        self.age += 1

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        values, out = (part.reshape(len(part), 2, -1) for part in (values, out))
        apply_local_matrices(self.shares, self.rest, values, out)

    def _estimate(self, field: np.ndarray) -> None:
        """Estimate C_p from the gradients, ``(components, 2, rows, cols)``, and invert it."""
        rank = self.shares.shape[1]
        rows, cols = np.tril_indices(rank)
        moments = np.empty((len(rows), *field.shape[2:]), field.dtype)

        def mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            products = np.einsum("scij,scij->ij", first, second)
            return _smoothed(products, self._window) / (2 * max(len(first), 1) * self.scale)

        def fill(start: int, stop: int) -> None:
            for n in range(start, stop):
                moments[n] = mean_product(field[rows[n], None], field[cols[n], None])

        in_parallel(fill, len(moments), size=moments.size)
        rest = mean_product(field[rank:], field[rank:])
        mean = (moments[rows == cols].sum(0) + (len(field) - rank) * rest) / len(field)
        floor = self._floor * mean + COVARIANCE_GLOBAL_FLOOR
        moments[rows == cols] += floor
        moments /= self._half_gain
        self.rest[:] = (1 / (1 + (rest + floor) / self._half_gain)).ravel()
        invert_shifted(moments.reshape(len(moments), -1), self.shares)


class ChromaPenalty(Filtered):
    """``variance / 2 sum_p |c_p|^2 / b_p^2``, for chroma ``c = basis @ x`` and local brightness b.

    Dark pixels thus have little chroma, which constrains the band means that lie in the null space
    of H. `shares` is the fraction of c that the prox removes at each pixel.
    """

    saved = (*Filtered.saved, "age", "shares")

    def __init__(
        self, image: np.ndarray, basis: np.ndarray, weight: float, variance: float
    ) -> None:
        super().__init__(image, basis, weight, variance / HALF_GAIN_BRIGHTNESS**2)
        self.shares, self.age = np.empty_like(image[0]), 0

    def observe(self, image: np.ndarray, values: np.ndarray) -> None:
        if self.age in REESTIMATE_AT:
            brightness = _smoothed(np.maximum(image.mean(0), 0), BRIGHTNESS_WINDOW_PX)
            brightness += BRIGHTNESS_FLOOR
            self.shares[...] = 1 / (1 + (brightness / HALF_GAIN_BRIGHTNESS) ** 2)
        self.age += 1

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        np.multiply(values, self.shares, out=out)


@twin(mixing.invert_shifted)
def invert_shifted(triangles: np.ndarray, out: np.ndarray) -> None:
    """``out = (I + C)^-1`` at each pixel.

    C is given as ``(packed lower triangle, pixels)``; `out` is ``(blocks, rank, rank, LANES)``.
    """
    rank, pixels = out.shape[1], triangles.shape[1]
    rows, cols = np.tril_indices(rank)
    matrices = np.empty((pixels, rank, rank))
    matrices[:, rows, cols] = matrices[:, cols, rows] = triangles.T
    inverses = np.linalg.inv(matrices + np.eye(rank))
    out[...] = np.moveaxis(inverses[mixing.block_pixels(pixels)], 1, -1)


@twin(mixing.apply_local_matrices)
def apply_local_matrices(
    matrices: np.ndarray, rest: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Multiply ``(components, 2, pixels)`` by a matrix at each pixel.

    `matrices`, from `invert_shifted`, acts on the leading components, and `rest` scales the others.
    """
    rank, pixels = matrices.shape[1], mixing.block_pixels(values.shape[-1])
    out[:rank, :, pixels] = np.einsum("bijl,jdbl->idbl", matrices, values[:rank, :, pixels])
    out[rank:] = rest * values[rank:]
