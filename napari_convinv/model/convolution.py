"""The convolution H, a K x S matrix of OTFs at each frequency (the paper's Lambda); and the
block-diagonal normal equations of the image update, which it lets one solve exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.model.fourier import Fourier, zero_frequency
from napari_convinv.model.psf import wrap

Array = np.ndarray


@dataclass(frozen=True)
class Curvature:
    """The Hessian that terms add to the image update, a function of the negative Laplacian L.

        level + gradient L + texture B + second_order L^2

    L is G^T G, for the forward-difference gradient G. `level` and `gradient` are numbers, or S x S
    matrices that act across the bands. B is the high-pass filter ``10.5 L / (1 + 10.5 L)``: see
    `PreconditionedBlockDCT`.
    """

    level: Any = 0.0
    gradient: Any = 0.0
    texture: float = 0.0
    second_order: float = 0.0

    def __add__(self, other: "Curvature") -> "Curvature":
        return Curvature(*map(_add, vars(self).values(), vars(other).values()))

    def __mul__(self, factor: float) -> "Curvature":
        return Curvature(*(part * factor for part in vars(self).values()))

    @property
    def typical(self) -> float:
        """One number for its size: the harmonic mean over the bands, at a period of 20 pixels."""
        level = _add(self.level, self.texture + self.second_order / 12**2)
        values = np.linalg.eigvalsh(np.atleast_2d(_add(level, self.gradient / 12)))
        return 1 / float(np.mean(1 / values))

    def by_frequency(self, laplacian: Array, bands: int) -> tuple[Array, Array, Array]:
        """Matrices a and b, and a table t, such that this is ``a + t b`` at each frequency."""
        gradient, table = self.gradient, laplacian
        if self.texture or self.second_order:
            assert np.ndim(gradient) == 0, "Neither of those terms couples the bands."
            table = gradient + self.texture / (laplacian + 1 / 10.5) + self.second_order * laplacian
            gradient, table = 1.0, table * laplacian
        return as_matrix(self.level, bands), as_matrix(gradient, bands), table

    def numbers(self) -> list:
        """Its coefficients, as a key for caching a factorisation."""
        return [np.asarray(part).tolist() for part in vars(self).values()]

    @property
    def is_scalar(self) -> bool:
        return np.ndim(self.level) == np.ndim(self.gradient) == 0


def as_matrix(part: Any, size: int) -> np.ndarray:
    """A part of a `Curvature` as a matrix across the bands."""
    return np.array(part, float, order="C") if np.ndim(part) else part * np.eye(size)


def _add(first: Any, second: Any) -> Any:
    if isinstance(first, float) and isinstance(second, float):
        return first + second
    size = max(np.shape(first) + np.shape(second), default=0)
    return as_matrix(first, size) + as_matrix(second, size) if size else first + second


class Convolution:
    """Periodic convolution with a bank ``(K, S, ...)``, over any number of axes, on spectra.

    `gains` scale its K x S entries. This is the plain form; `packed` has its fast twin.
    """

    def __init__(self, bank: Array, fourier: Fourier, gains: Any = 1.0) -> None:
        self.fourier, (self.frames, self.bands) = fourier, bank.shape[:2]
        bank = (bank.T * np.broadcast_to(gains, bank.shape[:2]).T).T
        self.sums = bank.reshape(self.frames, self.bands, -1).sum(-1, float)
        """H at zero frequency, in float64."""
        self.matrices = fourier.forward(wrap(bank, fourier.grid, fourier.dtype))

    def apply(self, spectra: Array) -> Array:
        """The spectra of Hx from those of x."""
        return _matvec(self.matrices, spectra)

    def adjoint(self, spectra: Array) -> Array:
        """The spectra of H^T y from those of y."""
        xp = spectra.__array_namespace__()
        return xp.conj(_matvec(xp.moveaxis(self.matrices, 0, 1), xp.conj(spectra)))

    def at(self, places: Array) -> Array:
        """The K x S matrices at flat indices into a spectrum, in double precision."""
        flat = self.matrices.reshape(self.frames, self.bands, -1)
        return np.moveaxis(flat[..., places], -1, 0).astype(complex)

    def power(self) -> Array:
        """The mean over k of ``sum_s |H_ks|^2`` at each frequency."""
        return np.sum(np.abs(self.matrices) ** 2, axis=(0, 1)) / self.frames

    def typical_power(self) -> float:
        """The diagonal of ``H^H H``: between its value at zero frequency and its mean."""
        mean = float(self.power().mean()) * self.frames
        return (float(np.sum(self.sums**2)) or mean) ** 0.6 * mean**0.4 / self.bands

    def factorise(self, curvature: Curvature, variance: Array | None = None) -> Any:
        """What `solve` needs of ``H^H H + D``: the paper's Psi^-1, in line 2 of Algorithm 1.

        D is the `curvature`, times any `variance` at each frequency.
        """
        blocks = self.at(np.arange(np.prod(self.fourier.shape)))
        laplacian = self.fourier.laplacian().reshape(-1, 1, 1)
        level, gradient, table = curvature.by_frequency(laplacian, self.bands)
        scale = np.broadcast_to(1 if variance is None else variance, self.fourier.shape).reshape(
            -1, 1, 1
        )
        normal = blocks.conj().mT @ blocks + scale * (level + table * gradient)
        normal[0] = np.eye(self.bands)
        inverses = np.moveaxis(np.linalg.inv(normal), 0, -1)
        return inverses.reshape(self.bands, self.bands, *self.fourier.shape).copy()

    def solve(self, factors: Any, scale: float, rhs: Array, residual: Array, keep: float) -> None:
        """In place, and with no meaning at zero frequency:

        step = (H^H H + D)^-1 (H^H residual + scale rhs) replaces `rhs`;
        keep residual - H step replaces `residual`.
        """
        rhs[...] = _matvec(factors, self.adjoint(residual) + scale * rhs)
        residual[...] = keep * residual - self.apply(rhs)


def _matvec(matrices: Array, spectra: Array) -> Array:
    """The product at each frequency, a column at a time."""
    columns = range(1, spectra.shape[0])
    first = matrices[:, 0, ...] * spectra[0, ...]
    return sum((matrices[:, s, ...] * spectra[s, ...] for s in columns), first)


class NormalEquations:
    """Solves ``(H^T W H + D) step = H^T W residual + rhs`` exactly; W is ``penalty / variance``.

    Solving for the step, not the image, keeps float32 accurate where H is nearly singular.
    Zero frequency is solved apart in float64. A direction there that neither the data nor D
    sees does not move, and neither does any when `fixed_means` is set.
    """

    def __init__(
        self,
        operator: Convolution,
        curvature: Curvature,
        penalty: float = 1.0,
        null_threshold: float = 1e-6,
        fixed_means: bool = False,
        variance: Array | None = None,
    ) -> None:
        self._operator, self._scale = operator, 1 / penalty
        self.fourier, self.workspace = operator.fourier, operator.fourier.empty(operator.bands)
        curvature = curvature * self._scale
        self._factors, self._variance = operator.factorise(curvature, variance), variance
        curvature *= 1.0 if variance is None else float(variance.flat[0])
        gram = operator.sums.T @ operator.sums
        values, vectors = np.linalg.eigh(gram + as_matrix(curvature.level, operator.bands))
        floor = 1e-14 * values[-1] if np.any(curvature.level) else null_threshold**2 * values[-1]
        determined = (values > max(floor, 1e-14)) & (not fixed_means)
        self._mean_inverse = vectors[:, determined] / values[determined] @ vectors[:, determined].T

    def solve(self, rhs: Array, residual: Array, keep: float) -> None:
        """Spectra in place: `rhs` becomes the step, and `residual` keep residual - H step."""
        if self._variance is not None:
            rhs *= self._variance
        sums, zeros = self._operator.sums, (zero_frequency(rhs), zero_frequency(residual))
        mean_rhs, mean_residual = (part.real.astype(float) for part in zeros)
        self._operator.solve(self._factors, self._scale, rhs, residual, keep)
        step = self._mean_inverse @ (sums.T @ mean_residual + self._scale * mean_rhs)
        zeros[0][:], zeros[1][:] = step, keep * mean_residual - sums @ step
