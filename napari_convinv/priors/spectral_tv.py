"""Total variation for bands that share their edges."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.model.terms import ResidualNorms, Term
from napari_convinv.options import option
from napari_convinv.priors.base import Prior, Scene, spreads
from napari_convinv.priors.components import Gradients
from napari_convinv.priors.shrinkage import Shrunk


@dataclass(frozen=True, eq=False)
class SpectralTV(Prior):
    """The length of the gradients of all spectral cosines at a pixel, each over its spread."""

    name = "spectral-tv"
    title = "Spectral total variation"
    searchable = True

    decay: float | Literal["auto"] = option(
        "auto",
        "How smooth spectra are: the j-th cosine is expected at (1 + j)^-decay. Auto fits it.",
        minimum=0,
        maximum=3,
        advanced=True,
    )

    def guess_weight(self, scene: Scene) -> float:
        return len(scene.image) ** 0.5 * scene.weight_from(tuning.SPECTRAL_TV_WEIGHT)

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        bands, decay = len(scene.image), self.decay
        if decay == "auto":
            decay = min(scene.statistics().decay, tuning.STEEPEST_DECAY)
        return [_Joint(scene, weight, cosine_basis(bands) / spreads(bands, decay)[:, None])]

    def ignores_means(self, scene: Scene) -> bool:
        return True

    def footprint(self, bands: int) -> tuple[float, float]:
        return 7.0, 2.0

    @property
    def couples_bands(self) -> bool:
        return True


class _Joint(Shrunk):
    """The split t = G B x, shrunk a whole pixel at a time."""

    def __init__(self, scene: Scene, weight: float, basis: np.ndarray) -> None:
        self._transform = Gradients(scene.image, basis)
        share = tuning.SPECTRAL_TV_THRESHOLD * np.sqrt(len(basis))
        super().__init__(scene, weight, share, self._transform.apply(scene.image).copy())

    def curvature(self) -> Curvature:
        return self._transform.curvature() * self.penalty

    def update(self, image: np.ndarray, pull: np.ndarray, relaxation: float) -> ResidualNorms:
        field = self._transform.apply(image)
        norms = self.shrink(field, relaxation, 1, field.size // image[0].size)
        self._transform.add_adjoint(field, pull)
        return norms
