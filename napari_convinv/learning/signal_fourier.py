"""The paper's F_3D: the Fourier transform of each band, and then one across a signal's bands."""

import math

import numpy as np

from napari_convinv.compiled import in_parallel
from napari_convinv.model.detector import crop, pad
from napari_convinv.model.fourier import Fourier

Array = np.ndarray
_RUN = 2048


class SignalFourier:
    """Transforms of signals ``(..., span, rows, cols)``. A spectrum is flat: ``(..., P)``."""

    def __init__(self, fourier: Fourier, span: int) -> None:
        self._planes, self.shape = fourier, (span, *fourier.grid)
        self._dft = np.fft.fft(np.eye(span)).astype(fourier.empty(0).dtype)

    def empty(self, *count: int) -> Array:
        """Room for a stack of spectra."""
        return self._planes.empty(*count, len(self._dft)).reshape(*count, -1)

    def by_band(self, spectra: Array) -> Array:
        """A view with the three frequency axes apart."""
        return spectra.reshape(-1, len(self._dft), *self._planes.shape, copy=False)

    def forward(self, values: Array, out: Array) -> Array:
        """The spectra of `values`, whose signals may have any shape."""
        planes = self._planes.forward(values.reshape(-1, *self._planes.grid), self.by_band(out))
        self._mix(self._dft, planes, planes)
        return out

    def inverse(self, spectra: Array, out: Array) -> Array:
        """The signals of `spectra`, which are spent."""
        planes = self.by_band(spectra)
        self._mix(self._dft.conj() / len(self._dft), planes, planes)
        self._planes.inverse(planes, out.reshape(-1, *self._planes.grid, copy=False))
        return out

    def forward_padded(self, atoms: Array, out: Array) -> Array:
        """The spectra of `atoms` that are padded with zeros: the paper's Q, then the transform."""
        planes = self._planes.forward(pad(atoms, self._planes.grid))
        self._mix(self._dft[:, : atoms.shape[1]], planes, self.by_band(out))
        return out

    def inverse_cropped(self, spectra: Array, shape: tuple[int, ...]) -> Array:
        """The corner of this `shape` of each signal: the inverse, then the paper's Q^T."""
        count, depth = shape[:2]
        planes = self._planes.empty(count, depth)
        self._mix(self._dft.conj()[:depth] / len(self._dft), self.by_band(spectra), planes)
        return crop(self._planes.inverse(planes), shape[2:])

    def energy(self, spectra: Array) -> float:
        """The sum of squares of the signals."""
        return self._planes.energy(self.by_band(spectra)) / len(self._dft)

    def laplacian(self) -> Array:
        """The eigenvalues of R^H R, for periodic differences R along all three axes."""
        across = 4 * np.sin(np.pi * np.arange(len(self._dft)) / len(self._dft)) ** 2
        return (self._planes.laplacian() + across[:, None, None]).ravel()

    def _mix(self, matrix: Array, spectra: Array, out: Array) -> None:
        """A DFT across the bands, which for so few is quickest as a matrix product."""
        if len(self._dft) > 1 or spectra is not out:
            count = math.prod(self._planes.shape)
            pair = (part.reshape(-1, part.shape[-3], count, copy=False) for part in (spectra, out))
            in_parallel(_multiply, count, matrix, *pair, size=out.size)


def _multiply(start: int, stop: int, matrix: Array, spectra: Array, out: Array) -> None:
    for source, target in zip(spectra, out, strict=True):
        for first in range(start, stop, _RUN):
            run = slice(first, min(first + _RUN, stop))
            target[:, run] = matrix @ source[:, run]
