"""Convolutional sparse coding and dictionary learning by ADMM in the Fourier domain.

The model is ``Px ~ sum_m d_m * z_m``, with circular convolution. The image is cut into K signals of
`span` bands that share the M filters: a span of 1 is the 2D case, and all the bands the 3D one. The
operator P is a spatial high-pass filter, or the identity. In shapes, P counts frequencies.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_convinv.compiled import in_parallel, twin
from napari_convinv.kernels import sparse_coding as fast
from napari_convinv.learning.atoms import unit_atoms
from napari_convinv.learning.codes import (
    CodingParameters,
    SparseCodes,
    balance_sigma,
    code_target,
    threshold_codes_and_update_dual,
)
from napari_convinv.learning.sherman_morrison import solve_codes, solve_filters
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.operators import crop, pad
from napari_convinv.model.terms import ResidualNorms

Array = np.ndarray
_DFT_BATCH = 2048


class SignalFourier:
    """The paper's F_3D: a 2D FFT of each band, then a DFT across the `span` bands of a signal.

    Signals are ``(..., span, rows, cols)``, and their spectra are flat, ``(..., P)``.
    """

    def __init__(self, fourier: Fourier, span: int) -> None:
        self._planes, self.shape = fourier, (span, *fourier.grid)
        self._dft = np.fft.fft(np.eye(span)).astype(fourier.empty(0).dtype)

    def empty(self, *count: int) -> Array:
        """An uninitialised stack of spectra."""
        return self._planes.empty(*count, len(self._dft)).reshape(*count, -1)

    def by_band(self, spectra: Array) -> Array:
        """A view with the three frequency axes apart."""
        return spectra.reshape(-1, len(self._dft), *self._planes.shape, copy=False)

    def forward(self, values: Array, out: Array) -> Array:
        """The spectra of `values`, whose signals may have any shape."""
        planes = self._planes.forward(values.reshape(-1, *self._planes.grid), self.by_band(out))
        self._band_dft(self._dft, planes, planes)
        return out

    def inverse(self, spectra: Array, out: Array) -> Array:
        """The signals of `spectra`, which are overwritten."""
        planes = self.by_band(spectra)
        self._band_dft(self._dft.conj() / len(self._dft), planes, planes)
        self._planes.inverse(planes, out.reshape(-1, *self._planes.grid, copy=False))
        return out

    def forward_padded(self, atoms: Array, out: Array) -> Array:
        """The spectra of `atoms` that are padded with zeros: the paper's Q, then the transform."""
        planes = self._planes.forward(pad(atoms, self._planes.grid))
        self._band_dft(self._dft[:, : atoms.shape[1]], planes, self.by_band(out))
        return out

    def inverse_cropped(self, spectra: Array, shape: tuple[int, ...]) -> Array:
        """The inverse transform, cropped to the filters' support `shape`: the paper's Q^T."""
        count, depth = shape[:2]
        planes = self._planes.empty(count, depth)
        self._band_dft(self._dft.conj()[:depth] / len(self._dft), self.by_band(spectra), planes)
        return crop(self._planes.inverse(planes), shape[2:])

    def energy(self, spectra: Array) -> float:
        """The sum of squares of the signals, by Parseval's theorem."""
        return self._planes.energy(self.by_band(spectra)) / len(self._dft)

    def laplacian(self) -> Array:
        """The eigenvalues of R^H R, for periodic differences R along all three axes."""
        across = 4 * np.sin(np.pi * np.arange(len(self._dft)) / len(self._dft)) ** 2
        return (self._planes.laplacian() + across[:, None, None]).ravel()

    def _band_dft(self, matrix: Array, spectra: Array, out: Array) -> None:
        """A DFT across the bands, which at this length is fastest as a matrix product."""
        if len(self._dft) > 1 or spectra is not out:
            count = math.prod(self._planes.shape)
            pair = (part.reshape(-1, part.shape[-3], count, copy=False) for part in (spectra, out))
            in_parallel(_multiply, count, matrix, *pair, size=out.size)


def _multiply(start: int, stop: int, matrix: Array, spectra: Array, out: Array) -> None:
    for source, target in zip(spectra, out, strict=True):
        for first in range(start, stop, _DFT_BATCH):
            batch = slice(first, min(first + _DFT_BATCH, stop))
            target[:, batch] = matrix @ source[:, batch]


class Filters(NamedTuple):
    """A convolutional dictionary in the Fourier domain."""

    fourier: SignalFourier
    spectra: Array
    """The paper's Theta, ``(M, P)``."""
    workspace: Array
    """Workspace for the spectra of the codes, ``(K, M, P)``."""


def code_step(
    signals: Array, codes: Array, filters: Filters, smoothing: Array, rho: float
) -> Array:
    """Line 5 of Algorithm 2: ``(rho I + mu R^H R + D^H D) z = D^H Px + rho (t - u)``.

    `signals` are the spectra of Px, and `smoothing` is mu R^H R. `codes` holds t - u, and is
    replaced by z. Returns the spectra of Dz - Px.
    """
    spectra, residuals = filters.fourier.forward(codes, filters.workspace), np.empty_like(signals)
    solve_codes(spectra, signals, filters.spectra, smoothing, rho, residuals)
    filters.fourier.inverse(spectra, codes)
    return residuals


def dictionary_step(
    atoms: Array, dual: Array, sigma: float, signals: Array, codes: Array, filters: Filters
) -> tuple[Array, ResidualNorms]:
    """The paper's "Convolutional dictionary update" from g (`atoms`); returns the next g.

        (sigma I + Z^H Z) d = Z^H Px + sigma (g - e)
        g = Q Q^T (d + e), at unit norm
        e = e + d - g

    Z is made of the thresholded `codes`. The spectra of e (`dual`) and of g (in `filters`) are
    updated in place. The paper misprints the signs of the last line.
    """
    fourier, unconstrained = filters.fourier, filters.spectra - dual
    solve_filters(unconstrained, fourier.forward(codes, filters.workspace), signals, sigma)
    dual += unconstrained
    projected = unit_atoms(fourier.inverse_cropped(dual, atoms.shape))
    dual -= fourier.forward_padded(projected, filters.spectra)
    unconstrained -= filters.spectra
    change = float(np.sum((projected - atoms) ** 2))
    primal = fourier.energy(unconstrained)
    return projected, ResidualNorms(0, primal, len(atoms), change, fourier.energy(dual))


class ConvolutionalCodes(SparseCodes):
    """Convolutional basis pursuit denoising, with optional online learning of the filters.

    `tikhonov` is the paper's mu, on the gradients of the codes. With h = `highpass`, P is the
    complement of a Tikhonov low-pass filter: ``h G^T G / (I + h G^T G)``.
    """

    saved = (*SparseCodes.saved, "atoms", "atom_dual", "sigmas")
    atoms: Array

    def __init__(
        self,
        fourier: Fourier,
        bands: int,
        span: int,
        atoms: Array,
        plan: CodingParameters,
        tikhonov: float = 0.0,
        highpass: float = 0.0,
    ) -> None:
        super().__init__(plan)
        self._fourier, self._tikhonov = SignalFourier(fourier, span), tikhonov
        self.atoms = unit_atoms(atoms.astype(fourier.dtype))
        count, empty = len(atoms), self._fourier.empty
        self.state = np.zeros((bands // span, count, span, math.prod(fourier.grid)), fourier.dtype)
        self.thresholds = np.array([plan.threshold])
        self._codes, self._signals = np.empty_like(self.state), empty(bands // span)
        self._filters = Filters(self._fourier, empty(count), empty(bands // span, count))
        self.atom_dual = np.zeros_like(fourier.empty(count if plan.update_every else 0, span))
        """The spectra of the filters' scaled dual e."""
        self.sigmas = np.full(2, plan.atom_penalty)
        """The current and the initial sigma."""
        self._smoothing = (tikhonov * self._fourier.laplacian()).astype(fourier.dtype)
        scaled_laplacian = highpass * fourier.laplacian()
        self._highpass = (
            (scaled_laplacian / (1 + scaled_laplacian)).astype(fourier.dtype) if highpass else 1.0
        )
        """P at each spatial frequency."""
        self.restored()

    def restored(self) -> None:
        self._fourier.forward_padded(self.atoms, self._filters.spectra)

    def step(self, image: Array, rhs: Array | None, relaxation: float) -> ResidualNorms:
        fourier, codes, limits = self._fourier, self._codes, self.limits()
        fourier.by_band(fourier.forward(image, self._signals))[...] *= self._highpass
        code_target(self.state, limits, codes)
        residuals = code_step(self._signals, codes, self._filters, self._smoothing, self.rho)
        cost = fourier.energy(residuals) / 2
        if self._tikhonov:
            cost += self._tikhonov * _gradient_squares(codes.reshape(-1, *fourier.shape)) / 2
        norms = threshold_codes_and_update_dual(codes, self.state, limits, self.rho, relaxation)
        norms[0] += cost
        if rhs is not None:
            fourier.by_band(residuals)[...] *= self.coupling * self._highpass
            rhs += fourier.inverse(residuals, np.empty_like(rhs))
        if self.due:
            self._update_dictionary()
        return ResidualNorms(*norms)

    def zero_code_cost(self) -> float:
        """The cost at z = 0, ``1/2 |Px|^2``, for the last image."""
        return self._fourier.energy(self._signals) / 2

    def _update_dictionary(self) -> None:
        """One `dictionary_step`, once there are codes to learn from."""
        sigmas, codes = self.sigmas, self._codes
        if not sigmas[0]:
            sigmas[:] = np.vdot(codes, codes) / len(self.atoms)
        if sigmas[0]:
            dual = self.atom_dual.reshape(len(self.atoms), -1, copy=False)
            arguments = self._signals, codes, self._filters
            self.atoms, norms = dictionary_step(self.atoms, dual, sigmas[0], *arguments)
            if (sigma := balance_sigma(sigmas[0], sigmas[1], norms)) != sigmas[0]:
                dual *= float(sigmas[0] / sigma)
                sigmas[0] = sigma


@twin(fast.gradient_squares)
def _gradient_squares(volumes: Array) -> float:
    """``|Rz|^2``: the sum of squares of the periodic differences along all three axes."""
    xp = volumes.__array_namespace__()
    return sum(float(xp.sum((xp.roll(volumes, 1, axis=a) - volumes) ** 2)) for a in (1, 2, 3))
