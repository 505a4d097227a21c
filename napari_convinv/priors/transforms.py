"""l1 analysis priors, ``R(x) = |Tx|_1``, with ``T^T T = I``.

T is a periodic orthogonal wavelet transform or a DCT in space, and optionally a DCT across the
bands. For wavelets a slice is zero-padded to a multiple of ``2**levels``, so that T is an isometry
at any size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pywt
from scipy import fft

from napari_convinv.compiled import twin
from napari_convinv.errors import ConvinvError
from napari_convinv.kernels import wavelets
from napari_convinv.kernels.splits import Split, parallel_sum
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.model.operators import crop, pad
from napari_convinv.model.terms import ResidualNorms, Term
from napari_convinv.options import option
from napari_convinv.priors.base import MANY_BANDS_FIT_FACTOR, Prior, PriorContext
from napari_convinv.priors.components import Components
from napari_convinv.priors.shrinkage import Shrunk, threshold_and_update_dual
from napari_convinv.tuning import Fitted, PowerLaw

SPARSITY_WEIGHT: Fitted[PowerLaw] = PowerLaw(0.25, 1.5)
"""The default weight, for `PriorContext.weight_from`. A higher factor is smoother."""
SPARSITY_THRESHOLD: Fitted[float] = 2.5
"""The initial soft threshold, in units of the contrast. Higher lowers the ADMM penalty."""

Transform = Callable[[np.ndarray, np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class _Sparsity(Prior):
    searchable = True
    evens_bands = True

    correlated_bands: bool = option(
        True, "Also apply a DCT across the bands, which suits bands that are correlated."
    )

    def guess_weight(self, context: PriorContext) -> float:
        return context.weight_from(SPARSITY_WEIGHT)

    def footprint(self, bands: int) -> tuple[float, float]:
        return 3.0, 2.0


@dataclass(frozen=True, eq=False)
class Wavelet(_Sparsity):
    """Sparsity (l1 norm) of wavelet coefficients. The default is the paper's Symmlet-8 x DCT."""

    name = "wavelet"
    title = "Wavelets"

    family: str = option(
        "sym8",
        "The name of an orthogonal wavelet in PyWavelets, such as haar, db4 or coif2.",
        label="Wavelet family",
    )
    levels: int = option(
        4, "The number of decomposition levels. A small image gets fewer.", minimum=1, advanced=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        known = self.family in pywt.wavelist(kind="discrete")
        # PyWavelets calls "dmey" orthogonal, but its truncated filters are 0.2% away from that.
        if not known or self.family == "dmey" or not pywt.Wavelet(self.family).orthogonal:
            raise ConvinvError(
                f"{self.family!r} is not an exactly orthogonal wavelet family: choose haar, "
                "db1 to db38, sym2 to sym20 or coif1 to coif17."
            )

    @property
    def fit_factor(self) -> float:
        return MANY_BANDS_FIT_FACTOR

    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        levels = max(1, min(self.levels, min(context.fourier.grid).bit_length() - 2))
        pair = (
            lambda image, out: wavelet_analysis(image, self.family, levels, out),
            lambda values, out: wavelet_synthesis(values, self.family, levels, out),
        )
        shape = wavelet_shape(context.fourier.grid, levels)
        return [_Transformed(context, weight, self.correlated_bands, shape, *pair)]


@dataclass(frozen=True, eq=False)
class Cosine(_Sparsity):
    """Sparsity (l1 norm) of the 2D or 3D discrete cosine transform (DCT)."""

    name = "dct"
    title = "Cosine transform (DCT)"

    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        pair = (
            lambda image, out: np.copyto(out, fft.dctn(image, norm="ortho")),
            lambda values, out: np.copyto(out, fft.idctn(values, norm="ortho")),
        )
        return [_Transformed(context, weight, self.correlated_bands, context.fourier.grid, *pair)]


class _Transformed(Shrunk):
    """The paper's Algorithm 1 with the l1 norm: the split t = Tx, where T^T T = I."""

    def __init__(
        self,
        context: PriorContext,
        weight: float,
        across_bands: bool,
        shape: tuple[int, ...],
        analyse: Transform,
        synthesise: Transform,
    ) -> None:
        image = context.image
        split = np.empty((len(image), *shape), image.dtype)
        super().__init__(context, weight, SPARSITY_THRESHOLD, split)
        self._analyse, self._synthesise = analyse, synthesise
        self._band_transform = Components(image, cosine_basis(len(image)) if across_bands else None)
        for component, out in zip(self._band_transform.apply(image), split, strict=True):
            analyse(component, out)

    def curvature(self) -> Curvature:
        return Curvature(level=self.penalty)

    def update(self, image: np.ndarray, rhs: np.ndarray, relaxation: float) -> ResidualNorms:
        """Lines 5 and 6. T is the DCT across the bands, then the transform of each slice."""
        slices = self._band_transform.apply(image)
        norms = parallel_sum(self._step_slices, len(image), slices, relaxation, size=image.size)
        self._band_transform.add_adjoint(slices, rhs)
        return ResidualNorms(*norms)

    def _step_slices(
        self, start: int, stop: int, slices: np.ndarray, relaxation: float
    ) -> np.ndarray:
        """Replace each slice by its part of the rhs: one at a time, to stay in the cache."""
        values, norms = np.empty_like(self.split[0]), np.zeros(5)
        for s in range(start, stop):
            self._analyse(slices[s], values)
            tx, t, u = (x.reshape(1, 1, -1) for x in (values, self.split[s], self.dual[s]))
            norms += threshold_and_update_dual(
                tx, Split(t, u, self.penalty, relaxation), self.weight
            )
            self._synthesise(values, slices[s])
        return norms


def wavelet_shape(grid: tuple[int, ...], levels: int) -> tuple[int, int]:
    """The shape of one slice's wavelet coefficients: the padded grid, transposed."""
    multiple = 2**levels
    return -(-grid[1] // multiple) * multiple, -(-grid[0] // multiple) * multiple


@twin(wavelets.analyse)
def wavelet_analysis(image: np.ndarray, family: str, levels: int, out: np.ndarray) -> None:
    """out = the periodic 2D DWT of one slice, as the transpose of PyWavelets' nested layout."""
    out[...] = pad(image.T, out.shape)
    for level in range(levels):
        approximation = out[: len(out) >> level, : out.shape[1] >> level]
        for axis in (0, 1):
            approximation[...] = np.concatenate(
                pywt.dwt(approximation, family, "periodization", axis), axis
            )


@twin(wavelets.synthesise)
def wavelet_synthesis(coefficients: np.ndarray, family: str, levels: int, out: np.ndarray) -> None:
    """The adjoint, and left inverse, of `wavelet_analysis`."""
    plane = coefficients.copy()
    for level in reversed(range(levels)):
        approximation = plane[: len(plane) >> level, : plane.shape[1] >> level]
        for axis in (0, 1):
            approximation[...] = pywt.idwt(
                *np.split(approximation, 2, axis), family, "periodization", axis
            )
    out[...] = crop(plane.T, out.shape)
