"""Total variation, ``R(x) = sum_p |Gx|_p``, with periodic forward differences G.

It is minimised by splitting on the gradient (as in split Bregman), or by splitting on the image
with Chambolle's projection algorithm as the prox.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv.compiled import in_parallel, twin
from napari_convinv.errors import ConvinvError
from napari_convinv.kernels import differences
from napari_convinv.kernels.differences import Scales
from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.terms import ResidualNorms, Term, split_step
from napari_convinv.options import option
from napari_convinv.priors.base import MANY_BANDS_FIT_FACTOR, Prior, PriorContext
from napari_convinv.priors.components import Gradients, gradient_adjoints, gradient_field, gradients
from napari_convinv.priors.shrinkage import Shrunk, threshold_and_update_dual
from napari_convinv.tuning import Fitted, PowerLaw

TV_WEIGHT: Fitted[PowerLaw] = PowerLaw(0.38, 1.75)
"""The default weight, for `PriorContext.weight_from`. A higher factor is smoother."""
TV_REFERENCE_FACTOR: Fitted[float] = 0.6
"""The factor on the weight that best matches the reference image. Higher is smoother."""
TV_THRESHOLD: Fitted[float] = 0.4
"""The initial soft threshold, in units of the contrast. Higher lowers the ADMM penalty."""

Array = np.ndarray
# Chambolle proves convergence for tau <= 1/8, and observes it up to 1/4.
_CHAMBOLLE_STEP = 0.24


@dataclass(frozen=True, eq=False)
class TotalVariation(Prior):
    """Total variation (TV), the sum of the gradient magnitudes. It favours flat areas and edges."""

    name = "tv"
    title = "Total variation"
    searchable = True
    evens_bands = True
    solves_volumes = True

    isotropic: bool = option(
        True,
        "On: isotropic TV, the l2 norm of the gradient at each pixel. Off: anisotropic TV, its l1 "
        "norm.",
    )
    band_smoothness: float = option(
        0.0,
        "The relative weight of differences between neighbouring bands: 0 is 2D TV on each band, "
        "and 1 is 3D TV.",
        minimum=0,
    )
    method: Literal["gradient", "chambolle"] = option(
        "gradient",
        "Split ADMM on the gradient, or denoise by Chambolle's algorithm as in the paper. Both "
        "converge to the same image.",
        advanced=True,
    )
    inner_iterations: int = option(
        10,
        "The number of steps of Chambolle's algorithm in each ADMM iteration.",
        minimum=1,
        advanced=True,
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
        return MANY_BANDS_FIT_FACTOR

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        if len(frame) == 3 and (self.method == "chambolle" or self.band_smoothness):
            raise ConvinvError(
                "Chambolle's algorithm and band_smoothness are for 2D images. A volume's TV runs "
                "through its planes already: use method 'gradient' and band_smoothness 0."
            )

    def guess_weight(self, context: PriorContext) -> float:
        return context.shot_noise_factor * context.weight_from(TV_WEIGHT)

    def weight_near_reference(self, nearest: float, context: PriorContext) -> float:
        # The reference of independent bands has softer edges than TV's, which biases the match up.
        return nearest * (TV_REFERENCE_FACTOR if context.gradient_scale else 1.0)

    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        if self.method == "chambolle":
            return [_Chambolle(context, weight, self.inner_iterations)]
        if self.band_smoothness:
            return [_SpatioSpectralTVTerm(context, weight, self.isotropic, self.band_smoothness)]
        return [TVTerm(context, weight, self.isotropic)]

    def ignores_means(self, context: PriorContext) -> bool:
        return not self.band_smoothness

    def footprint(self, bands: int) -> tuple[float, float]:
        if self.method == "chambolle":
            return 4.0, 1.0 + 0.5 * self.inner_iterations
        return (7.0, 2.0) if self.band_smoothness else (4.0, 1.0)

    @property
    def couples_bands(self) -> bool:
        return self.band_smoothness > 0


class TVTerm(Shrunk):
    """Isotropic or anisotropic TV of each band, through the split t = Gx."""

    def __init__(self, context: PriorContext, weight: float, isotropic: bool) -> None:
        self._scales = context.fourier.scales
        super().__init__(context, weight, TV_THRESHOLD, gradient_field(context.image, self._scales))
        self._group_size = len(self._scales) if isotropic else 1

    def curvature(self) -> Curvature:
        return Curvature(gradient=self.penalty)

    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        split = self.as_split(relaxation)
        rest = self._group_size, self.weight, self._scales
        return ResidualNorms(*tv_step(image, rhs, split, *rest))


@twin(differences.tv_step)
def tv_step(
    image: Array, rhs: Array, split: Split, group_size: int, weight: float, scales: Scales
) -> Array:
    """Soft-threshold ``Gx + u``, update u, and add ``rho G^T (t - u - Gx)`` to `rhs`.

    `group_size` is the number of spatial axes for isotropic TV, and 1 for anisotropic TV.
    """
    xp, groups = image.__array_namespace__(), (math.prod(image.shape[:-2]), group_size, -1)
    field, adjoint = gradient_field(image, scales), xp.empty_like(image)
    a, t, u = (xp.reshape(x, groups, copy=False) for x in (field, split.auxiliary, split.dual))
    norms = threshold_and_update_dual(a, split._replace(auxiliary=t, dual=u), weight)
    gradient_adjoints(field, adjoint, scales)
    rhs += adjoint
    return norms


class _SpatioSpectralTVTerm(Shrunk):
    """Spatio-spectral TV: the gradient also holds `across` times the difference between bands."""

    def __init__(
        self, context: PriorContext, weight: float, isotropic: bool, across: float
    ) -> None:
        self._gradients, bands = Gradients(context.image, None), len(context.image)
        self._band_differences = across * np.diff(np.eye(bands), axis=0, append=np.eye(bands)[-1:])
        super().__init__(context, weight, TV_THRESHOLD, self._analyse(context.image))
        self._group_size = self.split.shape[1] if isotropic else 1

    def curvature(self) -> Curvature:
        return Curvature(self._band_differences.T @ self._band_differences, 1.0) * self.penalty

    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        field = self._analyse(image)
        norms = self.shrink(field, relaxation, len(image), self._group_size)
        self._gradients.add_adjoint(np.ascontiguousarray(field[:, :-1]), rhs)
        rhs += np.tensordot(self._band_differences.T.astype(rhs.dtype), field[:, -1], 1)
        return norms

    def _analyse(self, image: Array) -> Array:
        spectral = np.tensordot(self._band_differences.astype(image.dtype), image, 1)
        return np.concatenate([self._gradients.apply(image), spectral[:, None]], axis=1)


class _Chambolle(Shrunk):
    """The paper's split t = x. Its prox is TV (ROF) denoising by Chambolle's projection algorithm.

    The dual variable p, `field`, is kept between calls as a warm start.
    """

    saved = (*Term.saved, "field")

    def __init__(self, context: PriorContext, weight: float, steps: int) -> None:
        super().__init__(context, weight, TV_THRESHOLD, context.image.copy())
        self._steps, self._gradients = steps, Gradients(context.image, None)
        self.field = np.zeros_like(self._gradients.apply(context.image))

    def curvature(self) -> Curvature:
        return Curvature(level=self.penalty)

    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        cost = self.weight * float(_magnitudes(self._gradients.apply(image)).sum())
        norms = split_step(values := image.copy(), self.as_split(relaxation), self._denoised, cost)
        rhs += values
        return ResidualNorms(*norms)

    def _denoised(self, v: Array) -> Array:
        out = np.empty_like(v)
        in_parallel(self._denoise_slices, len(v), v, out, size=v.size)
        return out

    def _denoise_slices(self, start: int, stop: int, v: Array, out: Array) -> None:
        """Iterate ``p = (p - tau g) / (1 + tau |g|)``, where ``g = G (G^T p + v / threshold)``."""
        threshold, gradient = max(self.weight / self.penalty, 1e-12), np.empty_like(self.field[:1])
        for band in range(start, stop):
            field, denoised = self.field[band, None], out[band, None]
            for step in range(self._steps + 1):
                gradient_adjoints(field, denoised)
                denoised += v[band] / threshold
                if step < self._steps:
                    gradients(denoised, gradient)
                    gradient *= _CHAMBOLLE_STEP
                    field -= gradient
                    field /= 1 + _magnitudes(gradient)
            denoised *= threshold


def _magnitudes(field: Array) -> Array:
    return np.sqrt(np.einsum("sa...,sa...->s...", field, field))
