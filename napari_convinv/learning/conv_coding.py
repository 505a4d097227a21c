"""Sparse codes under a convolutional dictionary: ``Px ~ sum_m d_m * z_m``, with wrap-around.

The image is cut into signals of `span` bands that share the filters: a span of 1 is the 2D case,
and all the bands the 3D one. P is a spatial high-pass filter, or the identity.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import sherman_morrison
from napari_convinv.learning.atoms import unit_atoms
from napari_convinv.learning.codes import (
    Plan,
    SparseCodes,
    aim_of_codes,
    balanced,
    threshold_codes_and_update_dual,
)
from napari_convinv.learning.sherman_morrison import solve_codes, solve_filters
from napari_convinv.learning.signal_fourier import SignalFourier
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.terms import ResidualNorms

Array = np.ndarray


class Filters(NamedTuple):
    """A convolutional dictionary on its grid."""

    fourier: SignalFourier
    spectra: Array
    """The paper's Theta, ``(M, P)``."""
    room: Array
    """For the spectra of the codes, ``(K, M, P)``."""


def code_step(
    signals: Array, codes: Array, filters: Filters, roughness: Array, rho: float
) -> Array:
    """Line 5 of Algorithm 2: ``(rho I + mu R^H R + D^H D) z = D^H Px + rho (t - u)``.

    `signals` are the spectra of Px, and `roughness` is mu R^H R. `codes` holds t - u, and is
    replaced by z. Returns the spectra of Dz - Px.
    """
    spectra, misfits = filters.fourier.forward(codes, filters.room), np.empty_like(signals)
    solve_codes(spectra, signals, filters.spectra, roughness, rho, misfits)
    filters.fourier.inverse(spectra, codes)
    return misfits


def dictionary_step(
    atoms: Array, dual: Array, sigma: float, signals: Array, codes: Array, filters: Filters
) -> tuple[Array, ResidualNorms]:
    """The paper's "Convolutional dictionary update" from g (`atoms`); returns the next g.

        (sigma I + Z^H Z) d = Z^H Px + sigma (g - e)
        g = Q Q^T (d + e), at unit length
        e = e + d - g

    Z is made of the thresholded `codes`. The spectra of e (`dual`) and of g (in `filters`) are
    updated in place. The paper misprints the signs of the last line.
    """
    fourier, free = filters.fourier, filters.spectra - dual
    solve_filters(free, fourier.forward(codes, filters.room), signals, sigma)
    dual += free
    after = unit_atoms(fourier.inverse_cropped(dual, atoms.shape))
    dual -= fourier.forward_padded(after, filters.spectra)
    free -= filters.spectra
    moved = float(np.sum((after - atoms) ** 2))
    return after, ResidualNorms(0, fourier.energy(free), len(atoms), moved, fourier.energy(dual))


class ConvolutionalCodes(SparseCodes):
    """The convolutional term. `tikhonov` is the paper's mu, on the gradients of the codes."""

    saved = (*SparseCodes.saved, "atoms", "atom_dual", "sigmas")
    atoms: Array

    def __init__(
        self,
        fourier: Fourier,
        bands: int,
        span: int,
        atoms: Array,
        plan: Plan,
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
        """Sigma: now, and at first."""
        self._roughness = (tikhonov * self._fourier.laplacian()).astype(fourier.dtype)
        stiffness = highpass * fourier.laplacian()
        self._passed = (stiffness / (1 + stiffness)).astype(fourier.dtype) if highpass else 1.0
        """P at each spatial frequency."""
        self.restored()

    def restored(self) -> None:
        self._fourier.forward_padded(self.atoms, self._filters.spectra)

    def step(self, image: Array, pull: Array | None, relaxation: float) -> ResidualNorms:
        fourier, codes, limits = self._fourier, self._codes, self.limits()
        fourier.by_band(fourier.forward(image, self._signals))[...] *= self._passed
        aim_of_codes(self.state, limits, codes)
        misfits = code_step(self._signals, codes, self._filters, self._roughness, self.rho)
        cost = fourier.energy(misfits) / 2
        if self._tikhonov:
            cost += self._tikhonov * _gradient_squares(codes.reshape(-1, *fourier.shape)) / 2
        norms = threshold_codes_and_update_dual(codes, self.state, limits, self.rho, relaxation)
        norms[0] += cost
        if pull is not None:
            fourier.by_band(misfits)[...] *= self.coupling * self._passed
            pull += fourier.inverse(misfits, np.empty_like(pull))
        if self.due:
            self._learn()
        return ResidualNorms(*norms)

    def cost_of_nothing(self) -> float:
        """``1/2 |Px|^2`` for the last image."""
        return self._fourier.energy(self._signals) / 2

    def _learn(self) -> None:
        """One `dictionary_step`, once there are codes to learn from."""
        sigmas, codes = self.sigmas, self._codes
        if not sigmas[0]:
            sigmas[:] = np.vdot(codes, codes) / len(self.atoms)
        if sigmas[0]:
            dual = self.atom_dual.reshape(len(self.atoms), -1, copy=False)
            given = self._signals, codes, self._filters
            self.atoms, norms = dictionary_step(self.atoms, dual, sigmas[0], *given)
            if (sigma := balanced(sigmas[0], sigmas[1], norms)) != sigmas[0]:
                dual *= float(sigmas[0] / sigma)
                sigmas[0] = sigma


@twin(sherman_morrison.gradient_squares)
def _gradient_squares(volumes: Array) -> float:
    """``|Rz|^2``: the sum of squares of the periodic differences along all three axes."""
    xp = volumes.__array_namespace__()
    return sum(float(xp.sum((xp.roll(volumes, 1, axis=a) - volumes) ** 2)) for a in (1, 2, 3))
