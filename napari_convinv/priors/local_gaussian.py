"""A Gaussian model of the image's first and second derivatives, with variances that vary in space.

The variances are estimated again from the image at every iteration, which is iteratively reweighted
least squares. They follow two things:

- the local structure tensor, so that edges and fibres are smoothed only along themselves;
- the brightness above the background, since emission is rough where it is bright.

An estimate's derivatives hold only the fraction of the variance that the data determines. So the
tensor is divided by the mean Wiener gain (MacKay), and the model works at the PSF's scale.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_convinv.compiled import twin
from napari_convinv.kernels import laplacian, structure
from napari_convinv.kernels.differences import Scales
from napari_convinv.kernels.laplacian import LaplacianVariance, by_band
from napari_convinv.kernels.splits import Split
from napari_convinv.kernels.structure import GradientCovariance
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.operators import crop
from napari_convinv.model.terms import ResidualNorms, Term
from napari_convinv.priors.base import PriorContext
from napari_convinv.priors.components import gradient_adjoints, gradient_field
from napari_convinv.priors.filtering import filter_step
from napari_convinv.tuning import Fitted

Array = np.ndarray


class LogLinear(NamedTuple):
    """A factor, and a power of each of the scene's statistics: log-linear in all of them."""

    factor: float
    resolution: float = 0.0
    snr: float = 0.0
    sparsity: float = 0.0
    emission: float = 0.0
    """The logarithm's rise from a photograph to pure emission."""
    multiband: float = 1.0
    """A further factor, for bands that must be unmixed."""


# Raising a variance smooths less. Raising a penalty converges on faint detail sooner, and on bright
# detail later.
TENSOR_VARIANCE: Fitted[LogLinear] = LogLinear(4.6, 2.0, -0.5, 0.2, -2.1, multiband=3.0)
"""The gradient's covariance, over the structure tensor."""
BRIGHTNESS_GRADIENT: Fitted[LogLinear] = LogLinear(0.66, 1.0, emission=1.7)
"""The floor on its standard deviation at a typical brightness, in gradient scales."""
SKY_GRADIENT: Fitted[LogLinear] = LogLinear(0.1, -1.0)
"""A second floor, in noise levels. It keeps faint, broad emission from becoming terraces."""
LAPLACIAN_VARIANCE: Fitted[LogLinear] = LogLinear(9.0, snr=0.6, sparsity=0.45, multiband=2.5)
"""The Laplacian's variance, over the squared gradient."""
BRIGHTNESS_LAPLACIAN: Fitted[LogLinear] = LogLinear(0.95, -0.25)
"""The floor on its standard deviation at a typical brightness, in gradient scales."""
GRADIENT_PENALTY: Fitted[LogLinear] = LogLinear(0.56, -0.65, emission=-2.5, multiband=0.25)
LAPLACIAN_PENALTY: Fitted[LogLinear] = LogLinear(0.028, 2.0, emission=1.0)
NONNEGATIVE_PENALTY: Fitted[LogLinear] = LogLinear(0.47, -2.0, multiband=0.15)
"""The ADMM penalties, in units of ``weight / gradient_scale``."""
# It keeps each covariance well conditioned in float32.
_ISOTROPY = 0.002
_MOST_SAMPLES = 20_000


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The statistics of a scene that set the variances."""

    scales: Array
    """Each band's typical gradient magnitude."""
    brightness: Array
    """Each band's geometric mean, above the background and plus its gradient scale."""
    noise: float
    resolution: float
    """The side of a resolution element in pixels: ``wiener_gain^(-1 / 2)``."""
    gradient_rms: float
    emission: float
    """From 0 to 1: the squared correlation of log gradient and log brightness, if positive."""

    @classmethod
    def of(
        cls, context: PriorContext, image: Array, scales: Array, emission: float
    ) -> "LocalModel":
        above = _less_background(image, context.background)
        logs = np.log(np.maximum(sample_frame(above, context), 0) + scales[:, None])
        rms = context.sparsity * (context.gradient_scale or geometric_mean(scales))
        statistics = context.noise, _resolution(context), rms, emission
        return cls(scales, np.exp(logs.mean(1)), *statistics)

    def value(self, law: LogLinear) -> float:
        """`law` at this scene's statistics. At those of an ordinary image it is its `factor`."""
        scale = geometric_mean(self.scales)
        ratios = self.resolution / 2, scale / self.noise / 2, self.gradient_rms / scale / 3
        logs = *np.log(ratios), self.emission - 0.5
        factor = law.factor * law.multiband ** (len(self.scales) > 1)
        return factor * math.exp(np.dot(law[1:5], logs))

    def relative(self, law: LogLinear) -> Array:
        """For each band, a floor in gradient scales as a fraction of the brightness."""
        return self.value(law) * self.scales / self.brightness


class LocalGaussianTerm(Term):
    """``multiplier / 2 sum d^T C^-1 d`` over the pixels, through the split t = d = Dx."""

    saved = (*Term.saved, "variances")
    adaptive = False
    variances: Array
    """``(fields, bands)``: the kernel's model. The first field is proportional to the penalty."""

    def __init__(
        self, context: PriorContext, weight: float, model: LocalModel, law: LogLinear
    ) -> None:
        self._scales, self._background = context.fourier.scales, context.background
        scale = geometric_mean(model.scales)
        self.weight, self.penalty = weight, max(model.value(law) * weight / scale, 1e-12)
        self.fit(model, self.penalty / max(weight * scale, 1e-30))
        self.split = self._derivatives(self._above(context.image))
        self.dual = np.zeros_like(self.split)

    @abstractmethod
    def fit(self, model: LocalModel, penalty_ratio: float) -> None:
        """Take the variances of `model`, for a penalty that is so many times the multiplier."""

    def rescale(self, factor: float) -> None:
        super().rescale(factor)
        self.variances[0] *= factor

    @abstractmethod
    def _derivatives(self, image: Array) -> Array:
        """Dx."""

    def _above(self, image: Array) -> Array:
        return _less_background(image, self._background)


class GradientTerm(LocalGaussianTerm):
    """The gradient, with a covariance made from the structure tensor over 3 pixels a side."""

    def __init__(self, context: PriorContext, weight: float, model: LocalModel) -> None:
        super().__init__(context, weight, model, GRADIENT_PENALTY)
        self.constraint_ratio = model.value(NONNEGATIVE_PENALTY) / model.value(GRADIENT_PENALTY)

    def fit(self, model: LocalModel, penalty_ratio: float) -> None:
        gain = model.value(TENSOR_VARIANCE)
        floor = (model.value(SKY_GRADIENT) * model.noise) ** 2 / gain
        relative = model.relative(BRIGHTNESS_GRADIENT) / math.sqrt(gain)
        fields = penalty_ratio * gain, _ISOTROPY, floor, relative, -model.scales
        self.variances = by_band(fields, model.scales).T

    def curvature(self) -> Curvature:
        return Curvature(gradient=self.penalty)

    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        split, model = self.as_split(relaxation), GradientCovariance(*self.variances)
        return ResidualNorms(*structure_step(self._above(image), rhs, split, self._scales, model))

    def _derivatives(self, image: Array) -> Array:
        return gradient_field(image, self._scales)


class LaplacianTerm(LocalGaussianTerm):
    """The Laplacian. Under a uniform variance this is the Hessian's Frobenius norm, squared."""

    def __init__(self, context: PriorContext, weight: float, model: LocalModel) -> None:
        super().__init__(context, weight, model, LAPLACIAN_PENALTY)

    def fit(self, model: LocalModel, penalty_ratio: float) -> None:
        floor = model.relative(BRIGHTNESS_LAPLACIAN)
        fields = penalty_ratio, model.value(LAPLACIAN_VARIANCE), floor, model.scales
        self.variances = by_band(fields, model.scales).T

    def curvature(self) -> Curvature:
        return Curvature(second_order=self.penalty)

    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        split, model = self.as_split(relaxation), LaplacianVariance(*self.variances)
        return ResidualNorms(*laplacian_step(self._above(image), rhs, split, self._scales, model))

    def _derivatives(self, image: Array) -> Array:
        return negative_laplacian(image, self._scales)


def local_gaussian_terms(
    context: PriorContext, weight: float, model: LocalModel
) -> list[LocalGaussianTerm]:
    """Both terms. Their multiplier is the weight times the gradient scale."""
    return [GradientTerm(context, weight, model), LaplacianTerm(context, weight, model)]


def emission_fraction(context: PriorContext) -> float:
    """How much of the variance of the log gradient the log brightness explains, by a rising line.

    It is near 0.8 for fluorescence and skies, and near 0 for photographs. A large frame is sampled.
    """
    image, width = context.image, _resolution(context)
    image = crop(_less_background(image, context.background), context.frame)
    step = max(1, min(round(width), min(context.frame[-2:]) // 16))
    step *= math.ceil(math.sqrt(math.prod(context.frame[-2:]) / step**2 / (16 * _MOST_SAMPLES)))
    planes = image.reshape(-1, *image.shape[-2:])
    planes = planes[:: 1 + planes.size // (step**2 * 32 * _MOST_SAMPLES), ::step, ::step]
    if min(planes.shape[1:]) < 4:
        return 0.0

    def smooth(values: Array, sigma: float) -> Array:
        return ndimage.gaussian_filter(values, max(sigma / step, 0.5), axes=(1, 2), truncate=2.5)

    slopes = np.hypot(*np.gradient(smooth(planes, width / 2), step, axis=(1, 2)))
    logs = [
        np.log(smooth(slopes, width) + 0.1 * context.noise),
        np.log(np.maximum(smooth(planes, width), 0) + context.noise),
    ]
    a, b = (x - x.mean((1, 2), keepdims=True) for x in logs)
    return max(float(np.vdot(a, b)), 0.0) ** 2 / (float(np.vdot(a, a) * np.vdot(b, b)) + 1e-30)


def gradient_magnitude(image: Array, context: PriorContext) -> Array:
    """``|Gx|`` on the frame, averaged over 2 x 2 pixels and subsampled to ``(bands, pixels)``."""
    field = gradient_field(image, context.fourier.scales)
    magnitudes = np.sqrt(np.einsum("...aij,...aij->...ij", field, field))
    magnitudes[..., 1:, :] += magnitudes[..., :-1, :].copy()
    magnitudes[..., 1:] += magnitudes[..., :-1].copy()
    return sample_frame(magnitudes, context) / 4


def sample_frame(images: Array, context: PriorContext) -> Array:
    """Subsample ``(bands, *grid)`` to ``(bands, pixels)``, within the frame and the support."""
    subsample = np.s_[..., :: 1 + math.prod(context.frame) // _MOST_SAMPLES]
    values = crop(images, context.frame).reshape(len(images), -1)[subsample]
    mask = context.illuminated
    illuminated = np.ones(1, bool) if mask is None else crop(mask, context.frame).ravel()[subsample]
    return values if illuminated.all() or not illuminated.any() else values[:, illuminated]


def geometric_mean(values: Array) -> float:
    return math.exp(np.log(values).mean())


def _less_background(image: Array, background: Array | None) -> Array:
    return image if background is None else image - background


def _resolution(context: PriorContext) -> float:
    return max(context.wiener_gain(), 1e-4) ** -0.5


def negative_laplacian(image: Array, scales: Scales) -> Array:
    """G^T G x, for images ``(bands, *grid)``."""
    out = image.__array_namespace__().empty_like(image)
    gradient_adjoints(gradient_field(image, scales), out, scales)
    return out


@twin(laplacian.laplacian_step)
def laplacian_step(
    image: Array, rhs: Array, split: Split, scales: Scales, model: LaplacianVariance
) -> Array:
    """`filter_step` with ``prox(v) = v - v / (1 + penalty_ratio variance)`` at each pixel.

    Adds ``rho L (t - u - Lx)`` to `rhs`, where L is the `negative_laplacian`.
    """
    xp, values = image.__array_namespace__(), negative_laplacian(image, scales)
    ratio, gain, relative, offset = _on_pixels(model, image)
    squares = gradient_field(image, scales) ** 2
    parts = {axis: squares[..., axis, :, :] for axis in range(-len(scales), 0)}
    energy = sum(part + xp.roll(part, 1, axis=axis) for axis, part in parts.items()) / 2
    variance = gain * energy + (relative * (xp.clip(image, min=0.0) + offset)) ** 2
    norms = filter_step(values, split, lambda v: v - v / (1 + ratio * variance))
    rhs += negative_laplacian(values, scales)
    return norms


@twin(structure.structure_step)
def structure_step(
    image: Array, rhs: Array, split: Split, scales: Scales, model: GradientCovariance
) -> Array:
    """`filter_step` with ``prox(v) = v - (I + penalty_ratio C)^-1 v`` at each pixel.

    `image` is ``(bands, *grid)``, in 2D or 3D. Adds ``rho G^T (t - u - Gx)`` to `rhs`.
    """
    xp, field, axes = image.__array_namespace__(), gradient_field(image, scales), len(scales)
    ratio, isotropy, floor, relative, background = _on_pixels(model, image)
    vectors, identity = xp.moveaxis(field, -3, -1)[..., None], xp.eye(axes, dtype=image.dtype)
    tensors = vectors * vectors.mT
    for axis in range(1, axes + 1):
        neighbours = xp.roll(tensors, 1, axis=axis) + xp.roll(tensors, -1, axis=axis)
        tensors = tensors / 2 + neighbours / 4
    isotropic = isotropy * xp.linalg.trace(tensors) / axes + floor
    isotropic += (relative * (xp.maximum(image, xp.clip(background, min=0.0)) - background)) ** 2
    matrices = (ratio * (1 - isotropy))[..., None, None] * tensors
    residual_gain = xp.linalg.inv(matrices + (1 + ratio * isotropic)[..., None, None] * identity)

    def prox(v: Array) -> Array:
        return v - xp.moveaxis((residual_gain @ xp.moveaxis(v, -3, -1)[..., None])[..., 0], -1, -3)

    norms, adjoint = filter_step(field, split, prox), xp.empty_like(image)
    gradient_adjoints(field, adjoint, scales)
    rhs += adjoint
    return norms


def _on_pixels(model: tuple, image: Array) -> list[Array]:
    """Each field of a model, shaped to broadcast over its band's pixels."""
    xp, shape = image.__array_namespace__(), (-1, *[1] * (image.ndim - 1))
    return [xp.reshape(xp.asarray(field, dtype=image.dtype), shape) for field in model]
