"""The default prior: it finds out whether the bands are alike, then adapts to the scene."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.local_spectra import LocalEdges, Shade
from napari_convinv.priors.sliding_cosines import PATCH, SlidingCosines
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.priors.total_variation import TotalVariation

T = dict(edge=.11, ee=-.35, tex=1.3, te=-.15, th=2., the=0.3, nc=3, shade=6e-3, se=-.5, dim=2., q=.5, fl=.02,
         tv=.1, itex=2., ith=2., ithe=0., itve=0.)


@dataclass(frozen=True, eq=False)
class Automatic(Prior):
    """Local spectral models and shift-invariant cosine shrinkage, learned from a first estimate."""

    name = "auto"
    title = "Automatic"

    correlated_bands: bool | Literal["auto"] = option(
        "auto", "Whether neighbouring bands look alike. Auto finds out.", advanced=True
    )

    def pilot(self, scene: Scene) -> Prior:
        return SpectralTV() if self._correlated(scene) else TotalVariation()

    def guess_weight(self, scene: Scene) -> float:
        return scene.noise**2 / scene.statistics().roughness

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        image, roughness = scene.image, scene.statistics().roughness
        variance, r = weight * roughness, scene.noise / roughness / 0.1
        if not self._correlated(scene):
            terms = TotalVariation().terms(scene, T['tv'] * weight * r ** T['itve'])
            if min(scene.frame) >= PATCH:
                terms.append(SlidingCosines(image, None, weight, T['itex'] * variance, T['ith'] * roughness * r ** T['ithe']))
            return terms
        axes, whitened = _principal_axes(scene.seen)
        return [
            LocalEdges(image, whitened, weight, T['edge'] * variance * r ** T['ee']),
            SlidingCosines(image, axes[:T['nc']], weight, T['tex'] * variance * r ** T['te'], T['th'] * roughness * r ** T['the']),
            Shade(image, whitened[1:], weight, T['shade'] * variance * r ** T['se'], T['dim']),
        ]

    def _correlated(self, scene: Scene) -> bool:
        if len(scene.image) == 1 or min(scene.frame) < PATCH:
            return False
        if self.correlated_bands == "auto":
            return scene.statistics().decay > 0
        return self.correlated_bands


def _principal_axes(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectral axes of the gradients as rows, strongest first; and those over their spread."""
    steps = (np.diff(image, axis=axis).reshape(len(image), -1) for axis in (1, 2))
    values, vectors = np.linalg.eigh(sum((part @ part.T).astype(float) for part in steps))
    axes = vectors.T[::-1]
    variances = (np.maximum(values[::-1], 0) / (values[-1] or 1) + T['fl'] ** 2) ** T['q']
    return axes, axes / np.sqrt(variances / variances.mean())[:, None]
