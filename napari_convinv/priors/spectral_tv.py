"""Total variation for bands that share their edges."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv.compiled import in_parallel
from napari_convinv.model.band_mixing import mix_bands
from napari_convinv.model.statistics import cosine_basis, spreads
from napari_convinv.model.terms import Sums, Term, total
from napari_convinv.model.transfer import Curvature
from napari_convinv.options import option
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.differences import gradient_adjoints, gradients
from napari_convinv.priors.shrinkage import Shrunk, shrink

# The norm already squares the ratios, so less than the fitted decay serves best.
_STEEPEST = 1.2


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
        return 0.115 * len(scene.image) ** 0.5 * scene.weight_for(1.5)

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        bands = len(scene.image)
        decay = min(scene.statistics().decay, _STEEPEST) if self.decay == "auto" else self.decay
        return [_Joint(scene, weight, cosine_basis(bands) / spreads(bands, decay)[:, None])]

    def ignores_means(self, scene: Scene) -> bool:
        return True

    def footprint(self, bands: int) -> tuple[float, float]:
        return 7.0, 2.0

    @property
    def couples_bands(self) -> bool:
        return True


class _Joint(Shrunk):
    """The split z = G B x, shrunk a whole pixel at a time."""

    def __init__(self, scene: Scene, weight: float, basis: np.ndarray) -> None:
        image = scene.image
        self._basis, self._components = basis, np.empty_like(image)
        self._field = np.empty((len(image), 2, *image.shape[1:]), image.dtype)
        super().__init__(scene, weight, 0.25 * np.sqrt(len(image)), self._analyse(image).copy())

    def curvature(self) -> Curvature:
        return Curvature(gradient=self.penalty * self._basis.T @ self._basis)

    def update(self, image: np.ndarray, pull: np.ndarray, relaxation: float) -> Sums:
        field, size = self._analyse(image), image.size
        flat = [part.reshape(2 * len(image), -1) for part in (field, self.split, self.dual)]
        sums = total(in_parallel(shrink, image[0].size, *flat, self.numbers(relaxation), size=size))
        in_parallel(gradient_adjoints, len(image), field, self._components, size=size)
        mix_bands(self._basis.T, self._components, pull, add=True)
        return sums

    def _analyse(self, image: np.ndarray) -> np.ndarray:
        mix_bands(self._basis, image, self._components)
        in_parallel(gradients, len(image), self._components, self._field, size=image.size)
        return self._field
