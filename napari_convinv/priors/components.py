"""Analysis operators T of the priors: a basis across the bands, and the spatial gradient G."""

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import differences
from napari_convinv.kernels.differences import UNIT_SCALES, Scales
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.operators import mix_bands

Array = np.ndarray


class Components:
    """``Tx = basis @ x`` at each pixel, for images like the given one. No basis is the identity."""

    def __init__(self, image: Array, basis: Array | None) -> None:
        self.basis = np.empty((0, 0)) if basis is None else basis
        self.buffer = np.empty_like(image[: len(self.basis) or None])

    def apply(self, image: Array) -> Array:
        """Tx, in an array that the caller may overwrite."""
        if self.basis.size:
            mix_bands(self.basis, image, self.buffer)
        else:
            self.buffer[...] = image
        return self.buffer

    def add_adjoint(self, values: Array, rhs: Array) -> None:
        """rhs += T^T values."""
        if self.basis.size:
            mix_bands(self.basis.T, values, rhs, add=True)
        else:
            rhs += values

    def curvature(self) -> Curvature:
        """T^T T."""
        return Curvature(self.basis.T @ self.basis if self.basis.size else 1.0)


class Gradients(Components):
    """The gradients of the components of 2D images, ``(components, 2, rows, cols)``."""

    def __init__(self, image: Array, basis: Array | None) -> None:
        super().__init__(image, basis)
        self._field = np.empty((len(self.buffer), 2, *image.shape[1:]), image.dtype)

    def apply(self, image: Array) -> Array:
        gradients(super().apply(image), self._field)
        return self._field

    def add_adjoint(self, values: Array, rhs: Array) -> None:
        gradient_adjoints(values, self.buffer)
        super().add_adjoint(self.buffer, rhs)

    def curvature(self) -> Curvature:
        return Curvature(gradient=super().curvature().level)


def gradient_field(images: Array, scales: Scales) -> Array:
    """`gradients`, in a new array."""
    shape = (*images.shape[:-2], len(scales), *images.shape[-2:])
    field = images.__array_namespace__().empty(shape, dtype=images.dtype)
    gradients(images, field, scales)
    return field


@twin(differences.gradients)
def gradients(images: Array, out: Array, scales: Scales = UNIT_SCALES) -> None:
    """``out[..., axis, :, :]`` = the periodic forward difference along each spatial axis.

    `images` is ``(bands, *grid)``, and `scales` holds one factor per axis of the grid.
    """
    xp = images.__array_namespace__()
    for axis in range(-len(scales), 0):
        out[..., axis, :, :] = scales[axis] * (xp.roll(images, -1, axis=axis) - images)


@twin(differences.gradient_adjoints)
def gradient_adjoints(fields: Array, out: Array, scales: Scales = UNIT_SCALES) -> None:
    """out = G^T fields."""
    xp = fields.__array_namespace__()
    parts = {axis: scales[axis] * fields[..., axis, :, :] for axis in range(-len(scales), 0)}
    out[...] = sum(xp.roll(part, 1, axis=axis) - part for axis, part in parts.items())
