"""Real Fourier transforms of images and volumes, into preallocated arrays.

The rows are the halved axis, and come last: the spectrum of ``(planes, rows, cols)`` is
``(planes, cols, rows // 2 + 1)``. That saves the compiled transform a transposition.
"""

import math

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from napari_convinv.compiled import thread_count, twin
from napari_convinv.kernels import fourier as fast
from napari_convinv.kernels.lanes import LANES

Array = np.ndarray


def fast_size(least: int) -> int:
    """The smallest size of at least `least` that transforms quickly."""
    if least <= 2 * LANES:
        return int(fft.next_fast_len(least, real=True))
    return LANES * int(fft.next_fast_len(-(-least // LANES), real=False))


class Fourier:
    """Transforms of stacks ``(..., *grid)`` of one size and precision.

    With `plain`, or a size that has a large prime factor, they are SciPy's.
    """

    def __init__(
        self,
        grid: tuple[int, ...],
        dtype: DTypeLike,
        plain: bool = False,
        scales: tuple[float, ...] | None = None,
    ) -> None:
        self.grid, self.dtype = grid, np.dtype(dtype)
        self._complex = np.result_type(self.dtype, np.complex64)
        self.scales = scales or (1.0,) * len(grid)
        """What the differences G along each axis are multiplied by, for unequal voxel sizes."""
        self.shape = (*grid[:-2], grid[-1], grid[-2] // 2 + 1)
        """The shape of one spectrum."""
        self._forward, self._inverse, self._axial_fft = _forward_planes, _inverse_planes, _axial_fft
        if not plain and fast.supports(grid):
            self._axial_fft = twin(fast.axial_fft)(_axial_fft)
            self._forward = twin(fast.forward)(_forward_planes)
            self._inverse = twin(fast.inverse)(_inverse_planes)

    def empty(self, *count: int) -> Array:
        """Room for a stack of spectra."""
        return np.empty((*count, *self.shape), self._complex)

    def forward(self, images: Array, out: Array | None = None) -> Array:
        """The spectra of `images`, unnormalised. `out` must be C-contiguous."""
        out = self.empty(*images.shape[: -len(self.grid)]) if out is None else out
        self._forward(np.require(images, self.dtype, ["C", "W"]), out)
        self._outer_axes(out, out, False)
        return out

    def inverse(self, spectra: Array, out: Array | None = None, spend: bool = False) -> Array:
        """The images of `spectra`, which may change only with `spend`. `out` is C-contiguous."""
        if out is None:
            out = np.empty((*spectra.shape[: -len(self.grid)], *self.grid), self.dtype)
        planes = spectra = np.require(spectra, self._complex, ["C", "W"])
        if len(self.grid) > 2:
            self._outer_axes(spectra, planes := spectra if spend else np.empty_like(spectra), True)
        self._inverse(planes, out)
        return out

    def _outer_axes(self, spectra: Array, out: Array, backwards: bool) -> None:
        """Transform along each axis of the grid before the last two."""
        for axis, size in enumerate(self.grid[:-2]):
            shape = (-1, size, math.prod(self.shape[axis + 1 : -1]), self.shape[-1])
            self._axial_fft(spectra.reshape(shape), out.reshape(shape, copy=False), backwards)
            spectra = out

    def frequencies(self) -> tuple[Array, ...]:
        """Cycles a pixel along each axis of the grid, each broadcastable to a spectrum."""
        *outer, rows, cols = self.grid
        *whole, along, down = np.ix_(*map(np.fft.fftfreq, (*outer, cols)), np.fft.rfftfreq(rows))
        return *whole, down, along

    def laplacian(self) -> Array:
        """The eigenvalues of G^T G, for periodic forward differences G."""
        axes = zip(self.scales, self.frequencies(), strict=True)
        return np.asarray(sum((2 * scale * np.sin(np.pi * cycles)) ** 2 for scale, cycles in axes))

    def energy(self, spectra: Array) -> float:
        """The sum of squares of the images, by Parseval's identity."""
        return _energy(spectra, self.grid[-2]) / math.prod(self.grid)


def zero_frequency(spectra: Array) -> Array:
    """A view of each image's sum."""
    return spectra.reshape(len(spectra), -1, copy=False)[:, 0]


def cosine_basis(size: int) -> Array:
    """The orthonormal DCT-II matrix."""
    return fft.dct(np.eye(size), axis=0, norm="ortho")


def _forward_planes(images: Array, spectra: Array) -> None:
    planes = fft.rfft2(images.swapaxes(-1, -2), workers=thread_count())
    spectra[...] = planes.reshape(spectra.shape)


def _inverse_planes(spectra: Array, images: Array) -> None:
    planes = fft.irfft2(spectra, images.shape[:-3:-1], workers=thread_count())
    images[...] = planes.swapaxes(-1, -2).reshape(images.shape)


def _axial_fft(spectra: Array, out: Array, backwards: bool) -> None:
    """The transform from plane to plane."""
    out[...] = (fft.ifft if backwards else fft.fft)(spectra, axis=-3, workers=thread_count())


@twin(fast.energy)
def _energy(spectra: Array, rows: int) -> float:
    """Each frequency but the first, and the last of an even size, stands for two."""
    power = np.abs(spectra) ** 2
    return float(power.sum(dtype=float) + power[..., 1 : (rows + 1) // 2].sum(dtype=float))
