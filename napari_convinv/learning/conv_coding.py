"""Sparse codes under a convolutional dictionary: ``Px ~ sum_m d_m * z_m``, with wrap-around.

The image is cut into signals of `span` bands that share the filters: a span of 1 is the 2D case,
and all the bands the 3D one. P is a spatial high-pass filter, or the identity.
"""

import math

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.kernels.splits import summed
from napari_convinv.learning.atoms import unit_atoms
from napari_convinv.learning.codes import (
    Plan,
    SparseCodes,
    balanced,
    reflect,
    rows,
    threshold_and_update_dual,
)
from napari_convinv.learning.sherman_morrison import solve_codes, solve_filters
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.terms import ResidualNorms

_RUN = 2048


class ConvolutionalCodes(SparseCodes):
    """The convolutional term. `tikhonov` is the paper's mu, on the gradients of the codes."""

    saved = (*SparseCodes.saved, "atoms", "atom_dual", "sigmas")
    atoms: np.ndarray

    def __init__(
        self,
        fourier: Fourier,
        bands: int,
        span: int,
        atoms: np.ndarray,
        plan: Plan,
        tikhonov: float = 0.0,
        highpass: float = 0.0,
    ) -> None:
        super().__init__(plan)
        self._fourier, self._span, self._tikhonov = fourier, span, tikhonov
        self.atoms = unit_atoms(atoms.astype(fourier.dtype))
        shape = (bands // span, len(atoms), span)
        self.state = np.zeros((*shape, math.prod(fourier.grid)), fourier.dtype)
        self.thresholds = np.array([plan.threshold])
        self._codes, self._spectra = np.empty_like(self.state), fourier.empty(*shape)
        self._signals, self._misfits = (fourier.empty(shape[0], span) for _ in range(2))
        self._filters = fourier.empty(len(atoms), span)
        self.atom_dual = np.zeros_like(self._filters[: len(atoms) if plan.update_every else 0])
        """The spectra of the filters' scaled dual e."""
        self.sigmas = np.full(2, plan.atom_penalty)
        """Sigma: now, and at first."""
        self._dft = np.fft.fft(np.eye(span)).astype(self._filters.dtype)
        laplacian = fourier.laplacian()
        across = 4 * np.sin(np.pi * np.arange(span) / span)[:, None, None] ** 2
        self._roughness = (tikhonov * (laplacian + across)).astype(fourier.dtype).ravel()
        passed = highpass * laplacian / (1 + highpass * laplacian)
        self._passed = passed.astype(fourier.dtype) if highpass else None
        self._transform_atoms()

    def restored(self) -> None:
        self._transform_atoms()

    def _transform_atoms(self) -> None:
        """Set `_filters`, the paper's Theta, to the spectra of the zero-padded atoms."""
        _, depth, height, width = self.atoms.shape
        padded = np.zeros((len(self.atoms), depth, *self._fourier.grid), self.atoms.dtype)
        padded[..., :height, :width] = self.atoms
        self._mix(self._dft[:, :depth], self._fourier.forward(padded), self._filters)

    def step(self, image: np.ndarray, pull: np.ndarray | None, relaxation: float) -> ResidualNorms:
        cost, state = self.code_step(image), rows(self.state)
        split = (rows(self._codes), state, self.limits(), (float(relaxation), float(self.rho)))
        norms = summed(threshold_and_update_dual, len(state), *split, size=state.size)
        norms[0] += cost
        if pull is not None:
            gain = self.coupling if self._passed is None else self.coupling * self._passed
            self._misfits *= gain
            pull += self._inverse(self._misfits, np.empty_like(pull))
        if self.due:
            self.dictionary_step()
        return ResidualNorms(*norms)

    def code_step(self, image: np.ndarray) -> float:
        """Line 5 of Algorithm 2: ``(rho I + mu R^H R + D^H D) z = D^H Px + rho (t - u)``.

        Leaves z in `_codes` and the spectra of Dz - Px in `_misfits`, and returns their cost.
        """
        fourier, size, limits = self._fourier, self.state.size, self.limits()
        state, codes = rows(self.state), rows(self._codes)
        self._forward(image, self._signals)
        if self._passed is not None:
            self._signals *= self._passed
        in_parallel(reflect, len(state), state, limits, codes, size=size)
        self._forward(codes, self._spectra)
        spectra, signals, filters, misfits = (
            _flat(part).view(fourier.dtype)
            for part in (self._spectra, self._signals, self._filters, self._misfits)
        )
        arguments = (spectra, signals, filters, self._roughness, self.rho, misfits)
        in_parallel(solve_codes, len(self._roughness), *arguments, size=size)
        cost = fourier.energy(self._misfits) / self._span / 2
        self._inverse(self._spectra, codes)
        if self._tikhonov:
            volumes = self._codes.reshape(-1, self._span, *fourier.grid)
            squares = in_parallel(_gradient_squares, len(volumes), volumes, size=size)
            cost += self._tikhonov * sum(squares) / 2
        return cost

    def cost_of_nothing(self) -> float:
        """``1/2 |Px|^2`` for the last image."""
        return self._fourier.energy(self._signals) / self._span / 2

    def dictionary_step(self) -> None:
        """The paper's "Convolutional dictionary update", with the sign of its last line corrected.

        ``(sigma I + Z^H Z) d = Z^H Px + sigma (g - e)``; g is d + e, cropped and of unit length;
        ``e = e + d - g``.
        """
        # Here `free` is d, `atoms` is g, `dual` is e, and Z is made of the thresholded codes t.
        fourier, before, dual = self._fourier, self.atoms, self.atom_dual
        count, depth, height, width = before.shape
        if not self.sigmas[0]:
            self.sigmas[:] = np.vdot(self._codes, self._codes) / count
            if not self.sigmas[0]:
                return
        self._forward(self._codes, self._spectra)
        free = self._filters - dual
        arguments = (_flat(free), _flat(self._spectra), _flat(self._signals), self.sigmas[0])
        in_parallel(solve_filters, len(self._roughness), *arguments, size=self.state.size)
        dual += free
        planes = fourier.empty(count, depth)
        self._mix(self._dft.conj()[:depth] / self._span, dual, planes)
        self.atoms = unit_atoms(fourier.inverse(planes)[..., :height, :width])
        self._transform_atoms()
        dual -= self._filters
        free -= self._filters
        primal, dual_scale = (fourier.energy(part) / self._span for part in (free, dual))
        moved = float(np.sum((self.atoms - before) ** 2))
        norms = ResidualNorms(primal=primal, primal_scale=count, dual=moved, dual_scale=dual_scale)
        sigma = balanced(self.sigmas[0], self.sigmas[1], norms)
        if sigma != self.sigmas[0]:
            dual *= float(self.sigmas[0] / sigma)
            self.sigmas[0] = sigma

    def _forward(self, values: np.ndarray, spectra: np.ndarray) -> None:
        self._fourier.forward(values.reshape(-1, *self._fourier.grid), spectra)
        self._mix(self._dft, spectra, spectra)

    def _inverse(self, spectra: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._mix(self._dft.conj() / self._span, spectra, spectra)
        self._fourier.inverse(spectra, out.reshape(-1, *self._fourier.grid, copy=False))
        return out

    def _mix(self, matrix: np.ndarray, spectra: np.ndarray, out: np.ndarray) -> None:
        """A DFT across the bands, which for so few is quickest as a matrix product."""
        if self._span > 1 or spectra is not out:
            count = math.prod(self._fourier.shape)
            pair = (part.reshape(-1, part.shape[-3], count, copy=False) for part in (spectra, out))
            in_parallel(_multiply, count, matrix, *pair, size=out.size)


def _flat(spectra: np.ndarray) -> np.ndarray:
    """A view with all three frequency axes as one."""
    return spectra.reshape(*spectra.shape[:-3], -1, copy=False)


def _multiply(
    start: int, stop: int, matrix: np.ndarray, spectra: np.ndarray, out: np.ndarray
) -> None:
    for source, target in zip(spectra, out, strict=True):
        for first in range(start, stop, _RUN):
            run = slice(first, min(first + _RUN, stop))
            target[:, run] = matrix @ source[:, run]


@kernel
def _gradient_squares(start: int, stop: int, volumes: np.ndarray) -> float:
    """The sum of squares of the periodic differences along all three axes."""
    squares = 0.0
    for volume in volumes[start:stop]:
        for band in range(len(volume)):
            for i in range(volume.shape[1]):
                line, above, behind = volume[band, i], volume[band, i - 1], volume[band - 1, i]
                part = (line[0] - line[-1]) * (line[0] - line[-1])
                for j in range(len(line)):
                    down, across = line[j] - above[j], line[j] - behind[j]
                    part += down * down + across * across
                for j in range(len(line) - 1):
                    part += (line[j + 1] - line[j]) * (line[j + 1] - line[j])
                squares += part
    return squares
