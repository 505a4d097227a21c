"""The default prior: it finds out whether the bands are alike, then adapts to the scene.

Correlated bands get local spectral models, and cosine shrinkage of their leading principal
components. Independent bands get light total variation, which in an adaptive run follows the
scene from place to place, and cosine shrinkage of each. A volume gets `local_structure`.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.local_spectra import LocalEdges, Shade
from napari_convinv.priors.local_structure import LocalStructure, structure_weight
from napari_convinv.priors.local_variation import LocalVariation, local_slopes
from napari_convinv.priors.sliding_cosines import PATCH, NimbleCosines, SlidingCosines
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.priors.total_variation import TotalVariation


@dataclass(frozen=True, eq=False)
class Automatic(Prior):
    """Keeps edges and texture, and learns from a first estimate how the bands go together."""

    name = "auto"
    title = "Automatic"
    solves_volumes = True
    evens_bands = True

    correlated_bands: bool | Literal["auto"] = option(
        "auto", "Whether neighbouring bands look alike. Auto finds out.", advanced=True
    )

    def pilot(self, scene: Scene) -> Prior | None:
        if scene.is_volume and len(scene.image) == 1:
            return None
        return SpectralTV() if self.correlated(scene) else TotalVariation()

    def guess_weight(self, scene: Scene) -> float:
        if scene.is_volume:
            return structure_weight(scene)
        if scene.detail:
            return scene.highlight_allowance * scene.noise**2 / scene.detail
        # The local models of correlated bands spare the highlights by themselves.
        return (1.0 if self.correlated(scene) else scene.highlight_allowance) * scene.weight_for(2)

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        if scene.is_volume:
            return [LocalStructure(scene, weight)]
        if scene.detail:
            return _following(scene, weight, scene.detail)
        image, roughness = scene.image, scene.statistics().roughness
        # Each term is a Gaussian model: `variance` stands where the noise variance would.
        variance = weight * roughness
        # Near 1 in ordinary data, so that a `Formula`'s factor and power can be fitted apart.
        noisiness = 10 * scene.noise / roughness
        if not self.correlated(scene):
            edges = TotalVariation().terms(scene, tuning.SLICE_EDGES * weight)
            if min(scene.frame) < PATCH:
                return edges
            texture = tuning.SLICE_TEXTURE * variance
            return [*edges, SlidingCosines(image, None, weight, texture, roughness)]
        axes, whitened = _principal_axes(scene.seen)
        leading, texture = axes[: tuning.TEXTURED_COMPONENTS], tuning.TEXTURE.at(noisiness)
        threshold = roughness * tuning.TEXTURE_THRESHOLD.at(noisiness)
        return [
            LocalEdges(image, whitened, weight, variance * tuning.EDGES.at(noisiness)),
            SlidingCosines(image, leading, weight, variance * texture, threshold),
            Shade(image, whitened[1:], weight, variance * tuning.SHADE.at(noisiness)),
        ]

    def settled_motion(self, scene: Scene) -> float:
        if scene.is_volume:
            return tuning.SETTLED_VOLUME * scene.statistics().roughness
        if not scene.detail:
            if not self.correlated(scene):
                return 0.0
            # Broad colours go on improving for long, unless unseen margins limit them.
            is_open = scene.frame != scene.fourier.grid
            return scene.noise * (tuning.SETTLED_OPEN if is_open else tuning.SETTLED_PERIODIC)
        # Light moves between bands far more slowly than within one.
        share = tuning.SETTLED_MIXED if len(scene.image) > 1 else tuning.SETTLED_ALONE
        noise = min(scene.noise, tuning.SETTLED_NOISINESS * scene.detail)
        return share * (scene.detail * noise) ** 0.5

    def ignores_means(self, scene: Scene) -> bool:
        return not self.correlated(scene)

    def footprint(self, bands: int) -> tuple[float, float]:
        return 15.0 + 70 / max(bands, 6), 5.0

    def expected_steps(self, max_iterations: int) -> float:
        return max_iterations + 25

    @property
    def couples_bands(self) -> bool:
        return self.correlated_bands is not False

    def correlated(self, scene: Scene) -> bool:
        """Whether the bands are treated together."""
        if len(scene.image) == 1 or scene.is_volume or min(scene.frame) < PATCH:
            return False
        if self.correlated_bands == "auto":
            return scene.statistics().correlated
        return self.correlated_bands


def _following(scene: Scene, weight: float, detail: float) -> list[Term]:
    """The terms for independent bands in an adaptive run."""
    edges = LocalVariation(scene, weight, weight / (tuning.LOCAL_THRESHOLD * detail))
    level = tuning.LOCAL_EDGES / tuning.LOCAL_CALM
    edges.learn(local_slopes(scene.image, scene), tuning.LOCAL_CALM * detail, level)
    if min(scene.frame) < PATCH:
        return [edges]
    variance, threshold = tuning.LOCAL_TEXTURE * weight * detail, tuning.LOCAL_COSINES * detail
    return [edges, NimbleCosines(scene.image, None, weight, variance, threshold)]


def _principal_axes(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spectral axes of the gradients as rows, strongest first; and those half whitened."""
    steps = (np.diff(image, axis=axis).reshape(len(image), -1) for axis in (1, 2))
    values, vectors = np.linalg.eigh(sum((part @ part.T).astype(float) for part in steps))
    axes = vectors.T[::-1]
    spread = np.sqrt(np.maximum(values[::-1], 0) / (values[-1] or 1) + tuning.WEAKEST_SPREAD**2)
    return axes, axes / np.sqrt(spread / spread.mean())[:, None]
