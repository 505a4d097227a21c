"""The convolution of a disperser, which only shifts each band."""

from typing import Any

import numpy as np
import scipy.linalg

from napari_convinv.compiled import twin
from napari_convinv.kernels import diagonal
from napari_convinv.model.convolution import Convolution, Curvature
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.operators import mix_bands

Array = np.ndarray


class Shifts(Convolution):
    """Each band shifted by whole pixels and scaled, apart from the others: a diagonal bank.

    ``H^H H`` is the same at every frequency, so one change of basis solves the normal equations.
    """

    def __init__(self, shifts: Array, fourier: Fourier, gains: Any = 1.0) -> None:
        self.fourier, self.frames, self.bands = fourier, len(shifts), len(shifts)
        self.sums = np.diag(np.broadcast_to(gains, len(shifts))).astype(float)
        cycles = np.array(np.broadcast_arrays(*fourier.frequencies()))
        phases = np.exp(-2j * np.pi * np.tensordot(shifts, cycles, 1))
        self.otfs = (phases.T * self.sums.diagonal()).T.astype(fourier.empty(0).dtype, order="C")

    def apply(self, spectra: Array) -> Array:
        return self.otfs * spectra

    def adjoint(self, spectra: Array) -> Array:
        return self.otfs.conj() * spectra

    def at(self, places: Array) -> Array:
        return self.otfs.reshape(self.bands, -1).T[places, None] * np.eye(self.bands)

    def power(self) -> Array:
        return np.full(self.fourier.shape, np.mean(self.sums.diagonal() ** 2))

    def factorise(self, curvature: Curvature, variance: Array | None = None) -> Any:
        assert variance is None, "A coded imager's noise is not correlated."
        level, gradient, table = curvature.by_frequency(self.fourier.laplacian(), self.bands)
        values, basis = scipy.linalg.eigh(gradient, level + self.sums**2)
        gains = 1 / (1 + np.multiply.outer(values, table))
        return basis, gains.astype(self.fourier.dtype, order="C").repeat(2, -1)

    def solve(self, factors: Any, scale: float, rhs: Array, residual: Array, keep: float) -> None:
        basis, gains = factors
        floats = rhs.view(self.fourier.dtype)
        multiply_add(rhs, scale, self.otfs, residual, True)
        mix_bands(basis.T, floats, floats)
        floats *= gains
        mix_bands(basis, floats, floats)
        multiply_add(residual, keep, self.otfs, rhs, False)


@twin(diagonal.multiply_add)
def multiply_add(out: Array, keep: float, otfs: Array, spectra: Array, adjoint: bool) -> None:
    """``out = keep out + H^H spectra`` for the `adjoint`, and else ``keep out - H spectra``."""
    out[...] = keep * out + (otfs.conj() if adjoint else -otfs) * spectra
