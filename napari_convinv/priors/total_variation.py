"""Total variation, with periodic forward differences."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv import tuning
from napari_convinv.compiled import in_parallel, twin
from napari_convinv.errors import ConvinvError
from napari_convinv.kernels import differences
from napari_convinv.kernels.differences import Scales
from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.terms import ResidualNorms, Term, split_step
from napari_convinv.options import option
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.components import Gradients, gradient_adjoints, gradient_field, gradients
from napari_convinv.priors.shrinkage import Shrunk, threshold_and_update_dual

Array = np.ndarray
# Chambolle proves a step of 1/8, and finds that up to 1/4 converges.
_CHAMBOLLE_STEP = 0.24


@dataclass(frozen=True, eq=False)
class TotalVariation(Prior):
    """The sum over pixels of the gradient's length. It keeps edges and flattens the rest."""

    name = "tv"
    title = "Total variation"
    searchable = True
    evens_bands = True
    solves_volumes = True

    isotropic: bool = option(
        True, "Use the gradient's length. Off, use the sum of its components' magnitudes."
    )
    band_smoothness: float = option(
        0.0,
        "Weight of differences between neighbouring bands: 0 is slice by slice, 1 is 3D TV.",
        minimum=0,
    )
    method: Literal["gradient", "chambolle"] = option(
        "gradient",
        "Split on the gradient, or denoise by Chambolle's algorithm as the paper does. "
        "Both reach the same image.",
        advanced=True,
    )
    inner_iterations: int = option(
        10, "Steps of Chambolle's algorithm in each iteration.", minimum=1, advanced=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "chambolle" and (self.band_smoothness or not self.isotropic):
            raise ConvinvError(
                "Chambolle's algorithm here is for isotropic TV slice by slice: "
                "use method 'gradient' for anisotropic or 3D TV."
            )

    @property
    def fit_factor(self) -> float:
        return tuning.MANY_BANDS_FIT_FACTOR

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        if len(frame) == 3 and (self.method == "chambolle" or self.band_smoothness):
            raise ConvinvError(
                "Chambolle's algorithm and band_smoothness are for 2D images. A volume's TV runs "
                "through its planes already: use method 'gradient' and band_smoothness 0."
            )

    def guess_weight(self, scene: Scene) -> float:
        return scene.highlight_allowance * scene.weight_from(tuning.TV_WEIGHT)

    def weight_near_reference(self, nearest: float, scene: Scene) -> float:
        # That of independent bands has softer edges than TV's, which a heavier weight imitates.
        return nearest * (tuning.TV_REFERENCE_SHARE if scene.detail else 1.0)

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        if self.method == "chambolle":
            return [_Chambolle(scene, weight, self.inner_iterations)]
        if self.band_smoothness:
            return [_AcrossBands(scene, weight, self.isotropic, self.band_smoothness)]
        return [Variation(scene, weight, self.isotropic)]

    def ignores_means(self, scene: Scene) -> bool:
        return not self.band_smoothness

    def footprint(self, bands: int) -> tuple[float, float]:
        if self.method == "chambolle":
            return 4.0, 1.0 + 0.5 * self.inner_iterations
        return (7.0, 2.0) if self.band_smoothness else (4.0, 1.0)

    @property
    def couples_bands(self) -> bool:
        return self.band_smoothness > 0


class Variation(Shrunk):
    """The split t = Gx."""

    local: Array | None = None
    """What multiplies the weight at each pixel, as ``(planes of all bands, pixels)``."""

    def __init__(self, scene: Scene, weight: float, isotropic: bool) -> None:
        self._scales = scene.fourier.scales
        super().__init__(
            scene, weight, tuning.TV_THRESHOLD, gradient_field(scene.image, self._scales)
        )
        self._members = len(self._scales) if isotropic else 1

    def curvature(self) -> Curvature:
        return Curvature(gradient=self.penalty)

    def update(self, image: Array, pull: Array, relaxation: float) -> ResidualNorms:
        split = self.as_split(relaxation)
        rest = self._members, self.weight, self._scales, self.local
        return ResidualNorms(*variation_step(image, pull, split, *rest))


@twin(differences.variation_step)
def variation_step(
    image: Array,
    pull: Array,
    split: Split,
    members: int,
    weight: float,
    scales: Scales,
    local: Array | None = None,
) -> Array:
    """Threshold the gradient, `members` of its components at a time, and add to the pull."""
    xp, groups = image.__array_namespace__(), (math.prod(image.shape[:-2]), members, -1)
    field, back = gradient_field(image, scales), xp.empty_like(image)
    a, t, u = (xp.reshape(x, groups, copy=False) for x in (field, split.auxiliary, split.dual))
    norms = threshold_and_update_dual(a, split._replace(auxiliary=t, dual=u), weight, local)
    gradient_adjoints(field, back, scales)
    pull += back
    return norms


class _AcrossBands(Shrunk):
    """The split t = Gx, with one more component: the step to the next band, times `across`."""

    def __init__(self, scene: Scene, weight: float, isotropic: bool, across: float) -> None:
        self._slopes, bands = Gradients(scene.image, None), len(scene.image)
        self._steps = across * np.diff(np.eye(bands), axis=0, append=np.eye(bands)[-1:])
        super().__init__(scene, weight, tuning.TV_THRESHOLD, self._analyse(scene.image))
        self._members = self.split.shape[1] if isotropic else 1

    def curvature(self) -> Curvature:
        return Curvature(self._steps.T @ self._steps, 1.0) * self.penalty

    def update(self, image: Array, pull: Array, relaxation: float) -> ResidualNorms:
        field = self._analyse(image)
        norms = self.shrink(field, relaxation, len(image), self._members)
        self._slopes.add_adjoint(np.ascontiguousarray(field[:, :-1]), pull)
        pull += np.tensordot(self._steps.T.astype(pull.dtype), field[:, -1], 1)
        return norms

    def _analyse(self, image: Array) -> Array:
        steps = np.tensordot(self._steps.astype(image.dtype), image, 1)
        return np.concatenate([self._slopes.apply(image), steps[:, None]], axis=1)


class _Chambolle(Shrunk):
    """The paper's split t = x. Its prox is TV denoising by Chambolle's projection, warm-started."""

    saved = (*Term.saved, "field")

    def __init__(self, scene: Scene, weight: float, steps: int) -> None:
        super().__init__(scene, weight, tuning.TV_THRESHOLD, scene.image.copy())
        self._steps, self._slopes = steps, Gradients(scene.image, None)
        self.field = np.zeros_like(self._slopes.apply(scene.image))

    def curvature(self) -> Curvature:
        return Curvature(level=self.penalty)

    def update(self, image: Array, pull: Array, relaxation: float) -> ResidualNorms:
        cost = self.weight * float(_lengths(self._slopes.apply(image)).sum())
        norms = split_step(values := image.copy(), self.as_split(relaxation), self._denoised, cost)
        pull += values
        return ResidualNorms(*norms)

    def _denoised(self, aim: Array) -> Array:
        out = np.empty_like(aim)
        in_parallel(self._denoise_slices, len(aim), aim, out, size=aim.size)
        return out

    def _denoise_slices(self, start: int, stop: int, aim: Array, out: Array) -> None:
        threshold, slope = max(self.weight / self.penalty, 1e-12), np.empty_like(self.field[:1])
        for band in range(start, stop):
            field, denoised = self.field[band, None], out[band, None]
            for step in range(self._steps + 1):
                gradient_adjoints(field, denoised)
                denoised += aim[band] / threshold
                if step < self._steps:
                    gradients(denoised, slope)
                    slope *= _CHAMBOLLE_STEP
                    field -= slope
                    field /= 1 + _lengths(slope)
            denoised *= threshold


def _lengths(field: Array) -> Array:
    return np.sqrt(np.einsum("sa...,sa...->s...", field, field))
