"""What the detector sees of the blurred fields: a crop, blur that varies, and a mask."""

from dataclasses import dataclass

import numpy as np

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Detector:
    """A linear map from fields ``(modes * K, *grid)`` to measurements ``(K, *frame)``.

    The frame is the first corner of the grid; the rest is the margins of an open boundary.
    """

    grid: tuple[int, ...]
    valid: Array
    """``(K, *frame)`` booleans: which pixels were measured."""
    maps: Array | None = None
    """For blur that varies, the weight of each mode at each pixel of the frame."""

    @property
    def frame(self) -> tuple[int, ...]:
        return self.valid.shape[1:]

    @property
    def sees_everything(self) -> bool:
        """Whether this is the identity, as in the paper."""
        return self.maps is None and self.frame == self.grid and bool(self.valid.all())

    @property
    def norms(self) -> Array | float:
        """The squared length of each row. No two rows share a pixel, so they are orthogonal."""
        return 1.0 if self.maps is None else np.sum(self.maps**2, axis=0)

    def read(self, fields: Array) -> Array:
        """The light on every pixel of the frame, measured or not."""
        light = crop(fields, self.frame)
        if self.maps is None:
            return light
        return np.einsum("mk...,m...->k...", light.reshape(-1, *self.valid.shape), self.maps)

    def apply(self, fields: Array) -> Array:
        """The light on the measured pixels, and zero on the others."""
        return self.read(fields) * self.valid

    def adjoint(self, values: Array) -> Array:
        """The transpose of `apply`."""
        light = values * self.valid
        if self.maps is not None:
            light = (self.maps[:, None] * light).reshape(-1, *self.frame)
        return pad(light, self.grid)


def crop(fields: Array, frame: tuple[int, ...]) -> Array:
    """A view of the part of `fields` that lies on the frame."""
    return fields[(slice(None),) * (fields.ndim - len(frame)) + tuple(map(slice, frame))]


def pad(images: Array, grid: tuple[int, ...]) -> Array:
    """The adjoint of `crop`: `images` with margins of zeros."""
    fields = np.zeros((*images.shape[: -len(grid)], *grid), images.dtype)
    crop(fields, images.shape[-len(grid) :])[...] = images
    return fields
