"""The l1 norm under an orthogonal transform: wavelets or cosines in space, cosines across bands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pywt
from scipy import fft

from napari_convinv import tuning
from napari_convinv.errors import ConvinvError
from napari_convinv.kernels.splits import Split, summed
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.model.terms import ResidualNorms, Term
from napari_convinv.options import option
from napari_convinv.priors import wavelet_transform
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.components import Components
from napari_convinv.priors.shrinkage import Shrunk, threshold_and_update_dual

Transform = Callable[[np.ndarray, np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class _Sparsity(Prior):
    searchable = True
    evens_bands = True

    correlated_bands: bool = option(
        True, "Neighbouring bands look alike: transform across the bands too, by a DCT."
    )

    def guess_weight(self, scene: Scene) -> float:
        return scene.weight_from(tuning.SPARSITY_WEIGHT)

    def footprint(self, bands: int) -> tuple[float, float]:
        return 3.0, 2.0


@dataclass(frozen=True, eq=False)
class Wavelet(_Sparsity):
    """Few large wavelet coefficients. The defaults are the paper's Symmlet-8 x DCT."""

    name = "wavelet"
    title = "Wavelets"

    family: str = option("sym8", "An orthogonal PyWavelets family, such as haar, db4 or coif2.")
    levels: int = option(
        4, "Levels of the transform; a small image gets fewer.", minimum=1, advanced=True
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
        return tuning.MANY_BANDS_FIT_FACTOR

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        levels = max(1, min(self.levels, min(scene.fourier.grid).bit_length() - 2))
        pair = (
            lambda image, out: wavelet_transform.analyse(image, self.family, levels, out),
            lambda values, out: wavelet_transform.synthesise(values, self.family, levels, out),
        )
        shape = wavelet_transform.coefficient_shape(scene.fourier.grid, levels)
        return [_Transformed(scene, weight, self.correlated_bands, shape, *pair)]


@dataclass(frozen=True, eq=False)
class Cosine(_Sparsity):
    """Few large coefficients under the 2D or 3D discrete cosine transform."""

    name = "dct"
    title = "Cosines (DCT)"

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        pair = (
            lambda image, out: np.copyto(out, fft.dctn(image, norm="ortho")),
            lambda values, out: np.copyto(out, fft.idctn(values, norm="ortho")),
        )
        return [_Transformed(scene, weight, self.correlated_bands, scene.fourier.grid, *pair)]


class _Transformed(Shrunk):
    """The paper's Algorithm 1 with the l1 norm: the split t = Tx, where T^T T = I."""

    def __init__(
        self,
        scene: Scene,
        weight: float,
        across_bands: bool,
        shape: tuple[int, ...],
        analyse: Transform,
        synthesise: Transform,
    ) -> None:
        image = scene.image
        split = np.empty((len(image), *shape), image.dtype)
        super().__init__(scene, weight, tuning.SPARSITY_THRESHOLD, split)
        self._analyse, self._synthesise = analyse, synthesise
        self._across = Components(image, cosine_basis(len(image)) if across_bands else None)
        for component, out in zip(self._across.apply(image), split, strict=True):
            analyse(component, out)

    def curvature(self) -> Curvature:
        return Curvature(level=self.penalty)

    def update(self, image: np.ndarray, pull: np.ndarray, relaxation: float) -> ResidualNorms:
        """Lines 5 and 6. T is the DCT across the bands, then the transform of each slice."""
        slices = self._across.apply(image)
        norms = summed(self._step_slices, len(image), slices, relaxation, size=image.size)
        self._across.add_adjoint(slices, pull)
        return ResidualNorms(*norms)

    def _step_slices(
        self, start: int, stop: int, slices: np.ndarray, relaxation: float
    ) -> np.ndarray:
        """Replace each slice by its pull: one at a time, so that its coefficients stay cached."""
        values, norms = np.empty_like(self.split[0]), np.zeros(5)
        for s in range(start, stop):
            self._analyse(slices[s], values)
            tx, t, u = (x.reshape(1, 1, -1) for x in (values, self.split[s], self.dual[s]))
            norms += threshold_and_update_dual(
                tx, Split(t, u, self.penalty, relaxation), self.weight
            )
            self._synthesise(values, slices[s])
        return norms
