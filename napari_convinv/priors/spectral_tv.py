"""Vectorial total variation on whitened spectral components, for bands that share edges.

``R(x) = sum_p |G B x|_p``, where B is the DCT across the bands with each component divided by its
expected standard deviation. The norm at pixel p runs over all components and both axes.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv.model.convolution import Curvature
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.model.terms import ResidualNorms, Term
from napari_convinv.options import option
from napari_convinv.priors.base import Prior, PriorContext, spectral_std
from napari_convinv.priors.components import Gradients
from napari_convinv.priors.shrinkage import Shrunk
from napari_convinv.tuning import Fitted, PowerLaw

MAX_SPECTRAL_DECAY: Fitted[float] = 1.2
"""Cap on the fitted spectral decay exponent. Higher smooths the spectra more."""
SPECTRAL_TV_WEIGHT: Fitted[PowerLaw] = PowerLaw(0.115, 1.5)
"""The default weight over ``sqrt(bands)``, for `PriorContext.weight_from`. Higher is smoother."""
SPECTRAL_TV_THRESHOLD: Fitted[float] = 0.25
"""The initial soft threshold, in units of ``contrast * sqrt(bands)``. Higher lowers the penalty."""


@dataclass(frozen=True, eq=False)
class SpectralTV(Prior):
    """Vectorial total variation across the bands. For bands that share their edges."""

    name = "spectral-tv"
    title = "Spectral total variation"
    searchable = True

    decay: float | Literal["auto"] = option(
        "auto",
        "The smoothness of the spectra: the j-th DCT coefficient across the bands has a standard "
        "deviation proportional to (1 + j)^-decay. Auto estimates it.",
        label="Spectral decay",
        minimum=0,
        maximum=3,
        advanced=True,
    )

    def guess_weight(self, context: PriorContext) -> float:
        return len(context.image) ** 0.5 * context.weight_from(SPECTRAL_TV_WEIGHT)

    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        bands, decay = len(context.image), self.decay
        if decay == "auto":
            decay = min(context.statistics().decay, MAX_SPECTRAL_DECAY)
        return [
            _VectorialTVTerm(
                context, weight, cosine_basis(bands) / spectral_std(bands, decay)[:, None]
            )
        ]

    def ignores_means(self, context: PriorContext) -> bool:
        return True

    def footprint(self, bands: int) -> tuple[float, float]:
        return 7.0, 2.0

    @property
    def couples_bands(self) -> bool:
        return True


class _VectorialTVTerm(Shrunk):
    """The split t = G B x, with one group of the soft threshold per pixel."""

    def __init__(self, context: PriorContext, weight: float, basis: np.ndarray) -> None:
        self._transform = Gradients(context.image, basis)
        threshold = SPECTRAL_TV_THRESHOLD * np.sqrt(len(basis))
        super().__init__(context, weight, threshold, self._transform.apply(context.image).copy())

    def curvature(self) -> Curvature:
        return self._transform.curvature() * self.penalty

    def update(self, image: np.ndarray, rhs: np.ndarray, relaxation: float) -> ResidualNorms:
        field = self._transform.apply(image)
        norms = self.shrink(field, relaxation, 1, field.size // image[0].size)
        self._transform.add_adjoint(field, rhs)
        return norms
