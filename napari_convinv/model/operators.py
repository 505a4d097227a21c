"""Linear operators on stacks ``(planes, *pixels)``, each with its adjoint. ``@`` composes them.

The forward model is ``y = detector(H(mask(x)))``. H is a `Convolution`; what stands on either side
of it is any composition of `PixelOperator`s.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import mixing
from napari_convinv.model.convolution import Convolution

Array = np.ndarray


class PixelOperator(ABC):
    """A linear map in which no two outputs share an input, so that ``A A^T`` is diagonal.

    That is all that a closed-form proximal step of the likelihood needs. Compositions have it too.
    """

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """``A x``, which may be a view of `x`."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """``A^T y``."""

    def squared(self) -> "PixelOperator":
        """The operator with each entry squared. Override it unless all entries are 0 or 1."""
        return self

    def __matmul__(self, first: "PixelOperator") -> "PixelOperator":
        return Composition(self, first)


@dataclass(frozen=True, eq=False)
class Composition(PixelOperator):
    """``outer @ inner``."""

    outer: PixelOperator
    inner: PixelOperator

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def squared(self) -> PixelOperator:
        return self.outer.squared() @ self.inner.squared()


@dataclass(frozen=True, eq=False)
class Crop(PixelOperator):
    """Keeps the `frame` at the first corner of the `grid`, and drops an open boundary's margins."""

    grid: tuple[int, ...]
    frame: tuple[int, ...]

    def apply(self, x: Array) -> Array:
        return crop(x, self.frame)

    def adjoint(self, y: Array) -> Array:
        return pad(y, self.grid)


@dataclass(frozen=True, eq=False)
class WeightedSum(PixelOperator):
    """``y_k = sum_m w_mk . x_mk``, from ``(M * K, *pixels)`` to ``(K, *pixels)``.

    The `weights` are ``(M, K or 1, *pixels)``. With M = 1 it is a mask. For blur that varies, m
    counts the PSFs' modes.
    """

    weights: Array

    def apply(self, x: Array) -> Array:
        terms = x.reshape(len(self.weights), -1, *x.shape[1:])
        return np.einsum("mk...,mk...->k...", terms, self.weights)

    def adjoint(self, y: Array) -> Array:
        return (self.weights * y).reshape(-1, *y.shape[1:])

    def squared(self) -> PixelOperator:
        return WeightedSum(self.weights**2)


@dataclass(frozen=True, eq=False)
class Bin(PixelOperator):
    """Coarse pixels: `weight` times the mean of each block of `factor` pixels a side."""

    factor: int
    weight: float = 1.0

    def apply(self, x: Array) -> Array:
        n = self.factor
        return self.weight * x.reshape(len(x), -1, n, x.shape[2] // n, n).mean((2, 4))

    def adjoint(self, y: Array) -> Array:
        return (y * (self.weight / self.factor**2)).repeat(self.factor, 1).repeat(self.factor, 2)

    def squared(self) -> PixelOperator:
        return Bin(self.factor, (self.weight / self.factor) ** 2)


@dataclass(frozen=True, eq=False)
class Modulate(PixelOperator):
    """A scene through each of its `masks` ``(M, S or 1, *pixels)``, as ``(M * S, *pixels)``.

    Here it is ``A^T A`` that is diagonal, so it can stand only before the blur.
    """

    masks: Array

    def apply(self, x: Array) -> Array:
        return (self.masks * x).reshape(-1, *x.shape[1:])

    def adjoint(self, y: Array) -> Array:
        return np.sum(self.masks * y.reshape(len(self.masks), -1, *y.shape[1:]), axis=0)

    def squared(self) -> PixelOperator:
        return Modulate(self.masks**2)


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """``y = detector(H(mask(x)))``, for an image ``(S, *grid)``."""

    convolution: Convolution
    detector: PixelOperator
    mask: PixelOperator | None = None
    """What acts on the scene before the blur, if anything. ``mask^T mask`` must be diagonal."""
    is_coded: bool = False
    """Whether it is a coded imager's, whose measurements are no blurred picture of the scene."""

    def apply(self, image: Array) -> Array:
        """The predicted measurements, ``(K, *pixels)``."""
        fourier = self.convolution.fourier
        masked = image if self.mask is None else self.mask.apply(image)
        spectra = self.convolution.apply(fourier.forward(masked))
        return self.detector.apply(fourier.inverse(spectra, spend=True))

    def adjoint(self, values: Array) -> Array:
        """The back-projection of `values`, ``(S, *grid)``."""
        fourier = self.convolution.fourier
        spectra = self.convolution.adjoint(fourier.forward(self.detector.adjoint(values)))
        image = fourier.inverse(spectra, spend=True)
        return image if self.mask is None else self.mask.adjoint(image)

    @property
    def grid(self) -> tuple[int, ...]:
        """The periodic grid of the convolution."""
        return self.convolution.fourier.grid

    @property
    def is_convolution(self) -> bool:
        """Whether it is H alone, as in the paper."""
        detector = self.detector
        return self.mask is None and type(detector) is Crop and detector.frame == detector.grid

    def detector_gram(self) -> Array | float:
        """The diagonal of ``D D^T`` for the detector D."""
        if type(self.detector) is Crop:
            return 1.0
        return self.detector.squared().apply(np.ones((self.convolution.frames, *self.grid)))


def frame_detector(
    grid: tuple[int, ...], frame: tuple[int, ...], maps: Array | None = None
) -> PixelOperator:
    """A camera that sees the `frame`; for blur that varies, with `maps` ``(modes, *frame)``."""
    return Crop(grid, frame) if maps is None else WeightedSum(maps[:, None]) @ Crop(grid, frame)


def mode_maps(detector: PixelOperator) -> Array | None:
    """The inverse of `frame_detector`: its maps, or a map of ones. None for any other operator."""
    if type(detector) is Crop:
        return np.ones((1, *detector.frame), np.float32)
    if type(detector) is Composition and type(detector.inner) is Crop:
        outer = detector.outer
        if type(outer) is WeightedSum and outer.weights.shape[1:] == (1, *detector.inner.frame):
            return outer.weights[:, 0]
    return None


def crop(images: Array, frame: tuple[int, ...]) -> Array:
    """A view of the first corner of `images`, whose last axes it cuts to `frame`."""
    return images[(slice(None),) * (images.ndim - len(frame)) + tuple(map(slice, frame))]


def pad(images: Array, grid: tuple[int, ...]) -> Array:
    """The adjoint of `crop`: `images` with margins of zeros."""
    padded = np.zeros((*images.shape[: -len(grid)], *grid), images.dtype)
    crop(padded, images.shape[-len(grid) :])[...] = images
    return padded


@twin(mixing.mix_bands)
def mix_bands(matrix: Array, images: Array, out: Array, add: bool = False) -> None:
    """Set `out`, which may be `images`, to `matrix` times each pixel's spectrum; or `add` that."""
    xp = images.__array_namespace__()
    mixed = xp.tensordot(xp.asarray(matrix, dtype=images.dtype), images, axes=1)
    out[...] = out + mixed if add else mixed
