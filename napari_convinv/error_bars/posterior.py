"""The posterior of a stationary Gaussian scene, solved exactly on a sample of frequencies.

The scene's cross-spectrum is ``power(f) C``, for a covariance ``C = R R^T`` between the bands. With
``R^T H^H H R / noise = U diag(gain) U^H``, its posterior covariance is

    R U diag(power / (1 + power gain)) U^H R^T

so one eigendecomposition at each frequency serves every power.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from napari_convinv.error_bars.field import Subbands

Array = np.ndarray

# Evenly spaced samples along an axis, and as many again in equal ratios: for one band, and several.
_SAMPLES_ALONE, _SAMPLES_MULTIBAND = 20, 10


@dataclass(frozen=True, eq=False)
class Frequencies:
    """A product grid of frequencies, in cycles a pixel, with quadrature weights that sum to 1."""

    axes: tuple[Array, ...]
    weights: Array

    @classmethod
    def sampling(cls, grid: tuple[int, ...], bands: int) -> "Frequencies":
        """Some of the `grid`'s, most densely near zero. The last axis has no negative ones."""
        count = _SAMPLES_ALONE if bands == 1 and len(grid) == 2 else _SAMPLES_MULTIBAND
        axes, weights = [], []
        for axis, size in enumerate(grid, 1 - len(grid)):
            top, every = size // 2, np.arange(size) - (size - 1) // 2
            steps = np.r_[np.linspace(0, top, count + 1), np.geomspace(1, max(top, 1), count)]
            steps = np.minimum(steps.round(), top)
            chosen = np.unique(np.r_[steps, -steps] if axis else steps)
            nearest = np.abs((every if axis else np.abs(every))[:, None] - chosen).argmin(1)
            axes.append(chosen / size)
            weights.append(np.bincount(nearest, minlength=len(chosen)) / size)
        return cls(tuple(axes), reduce(np.multiply.outer, weights).ravel())

    @property
    def points(self) -> list[Array]:
        """Each frequency's coordinate along each axis."""
        return [each.ravel() for each in np.meshgrid(*self.axes, indexing="ij")]

    def otfs(self, psfs: Array) -> Array:
        """The K x S matrices of a bank at each frequency, by a separable DFT."""
        rows = []
        for values in psfs:
            for cycles in self.axes:
                offsets = np.arange(values.shape[1]) - values.shape[1] // 2
                values = np.tensordot(
                    values, np.exp(-2j * np.pi * np.outer(offsets, cycles)), (1, 0)
                )
            rows.append(values.reshape(len(values), -1))
        return np.moveaxis(np.array(rows), -1, 0)

    def profiles(self, transfers: Array, grid: tuple[int, ...]) -> list[Array]:
        """Along each axis of the `grid`, the central lines ``(pixels, S)`` of even kernels.

        Their `transfers` are ``(frequencies, S)``. This is the projection-slice theorem.
        """
        shape, lines = [*map(len, self.axes)], []
        weights = self.weights.reshape(*shape, 1)
        for axis, (cycles, size) in enumerate(zip(self.axes, grid, strict=True)):
            others = tuple(other for other in range(len(grid)) if other != axis)
            sums = np.sum(weights * transfers.reshape(*shape, -1), others) / (
                weights.sum(others) + 1e-300
            )
            every = np.fft.fftfreq(size) if cycles[0] < 0 else np.abs(np.fft.fftfreq(size))
            spectra = [np.interp(every, cycles, band) for band in sums.T]
            lines.append(np.fft.fftshift(np.fft.ifft(spectra).real, axes=1).T)
        return lines


class Posterior:
    """The eigenmodes of ``H^H H / noise`` under the bands' covariance, at `frequencies`.

    A `power` is the scene's at each frequency, in the units of `noise`. Its `variances` and Wiener
    gains are those of each mode, ``(frequencies, S)``.
    """

    def __init__(
        self, frequencies: Frequencies, otfs: Array, noise: Array, band_covariance: Array
    ) -> None:
        self.frequencies, root = frequencies, np.linalg.cholesky(band_covariance)
        coloured = otfs @ root
        gains, vectors = np.linalg.eigh(coloured.conj().mT @ coloured)
        self.gains = np.maximum(gains, 0) / noise[:, None]
        self.modes = root @ vectors
        self._norms = np.mean(np.abs(self.modes) ** 2, axis=1)

    def wiener_gains(self, power: Array) -> Array:
        """The fraction of each mode that the data determines."""
        return 1 - 1 / (1 + power[:, None] * self.gains)

    def variances(self, power: Array, extra_noise: Array | float = 0.0) -> Array:
        """Each mode's posterior variance, if the noise is ``1 + extra_noise`` times as strong."""
        return power[:, None] / (1 + (power / (1 + extra_noise))[:, None] * self.gains)

    def band_mean(self, values: Array) -> Array:
        """The mean over the bands, at each frequency, of a covariance with these eigenvalues."""
        return np.sum(self._norms * values, axis=1)

    def by_subband(self, variances: Array, subbands: Subbands) -> Array:
        """The covariance with these eigenvalues, averaged over each subband: ``(B, S, S)``."""
        frequencies = self.frequencies
        weights = np.array([*subbands.powers(*frequencies.points[-2:])]) * frequencies.weights
        weights /= np.maximum(weights.sum(1, keepdims=True), 1e-300)
        covariances = (self.modes * variances[:, None]) @ self.modes.conj().mT
        return np.tensordot(weights, covariances.real, 1)

    def transfer(self, power: Array) -> Array:
        """The fraction of each band's variance that is recovered, ``(frequencies, S)``.

        It is the square of the Fourier ring correlation between the estimate and the truth.
        """
        shares = np.abs(self.modes) ** 2
        return np.einsum("fsj,fj->fs", shares, self.wiener_gains(power)) / shares.sum(2)
