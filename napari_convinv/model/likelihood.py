"""The noise: likelihoods with their proximal operators, and a camera's noise model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_convinv.compat import renamed
from napari_convinv.model.fourier import Fourier
from napari_convinv.tuning import Fitted

Array = np.ndarray

KNOTS = np.r_[0, 1 / 128, 1 / 64, 1 / 32, np.arange(1, 12) / 16]
"""The radial frequencies, in cycles a pixel, at which a noise spectrum is tabulated."""
BRIGHT_THRESHOLD: Fitted[float] = 30.0
"""In noise levels above the median, from where the PSF's error counts. With more, fainter sources
are fitted more closely."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood(ABC):
    """A negative log likelihood at each pixel, scaled to a curvature of 1 at a typical one.

    A regularisation weight therefore means about the same under every noise model.
    """

    precision: Array | float = 1.0
    """Each pixel's weight: its inverse variance, relative to a typical pixel's."""

    @abstractmethod
    def draw(self, mean: Array, random: np.random.Generator) -> Array:
        """Noisy measurements of `mean`."""

    @abstractmethod
    def cost(self, measured: Array, mean: Array) -> Array:
        """The negative log likelihood, less its minimum."""

    @abstractmethod
    def prox(self, measured: Array, v: Array, step: Array | float) -> Array:
        """The proximal operator: the mean that minimises ``cost + (mean - v)^2 / (2 step)``."""


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """Weighted least squares, for noise of the variance ``sigma^2 / precision``."""

    sigma: float

    def draw(self, mean: Array, random: np.random.Generator) -> Array:
        return mean + self.sigma / np.sqrt(self.precision) * random.standard_normal(mean.shape)

    def cost(self, measured: Array, mean: Array) -> Array:
        return self.precision * (measured - mean) ** 2 / 2

    def prox(self, measured: Array, v: Array, step: Array | float) -> Array:
        return v + (measured - v) / (1 + 1 / (self.precision * step))


@dataclass(frozen=True, eq=False)
class Poisson(Likelihood):
    """The Kullback-Leibler divergence, for photons that are each worth ``gain / precision``."""

    gain: float
    level: float = 1.0
    """The typical intensity, at which its curvature is 1."""

    def draw(self, mean: Array, random: np.random.Generator) -> Array:
        photon = self.gain / self.precision
        return photon * random.poisson(np.maximum(mean, 0) / photon)

    def cost(self, measured: Array, mean: Array) -> Array:
        xp, tiny = mean.__array_namespace__(), 1e-6 * self.level
        count, mean = xp.clip(measured, min=0.0), xp.clip(mean, min=tiny)
        deviance = mean - count + count * xp.log(xp.clip(count, min=tiny) / mean)
        return self.level * self.precision * deviance

    def prox(self, measured: Array, v: Array, step: Array | float) -> Array:
        xp, step = v.__array_namespace__(), self.level * self.precision * step
        middle = (xp.astype(v, xp.float64) - step) / 2
        return middle + xp.sqrt(middle**2 + step * xp.clip(measured, min=0.0))


@dataclass(frozen=True)
class NoiseModel:
    """Read, shot and correlated noise, as variances that add, in the square of the data's unit."""

    read: float
    """Of white noise."""
    gain: float = 0.0
    """Of shot noise, for each unit of intensity above `zero`: the value of one photon."""
    zero: float = 0.0
    spectrum: tuple[float, ...] = ()
    """The power of correlated noise and of model error, at each of `KNOTS`."""
    stripes: tuple[float, ...] = (0.0, 0.0)
    """Of an offset of each whole row, and of each whole column."""
    psf_error_fraction: float = 0.0
    """The standard deviation of the model error at a bright source, over its intensity."""

    glare, is_coloured = renamed("psf_error_fraction"), renamed("is_correlated")
    independent, at_bright_spots = renamed("pixel_variance"), renamed("psf_error_variance")
    smooth, shared = renamed("radial_power"), renamed("correlated_power")

    @property
    def is_correlated(self) -> bool:
        return any(self.spectrum) or any(self.stripes)

    def in_units_of(self, unit: float) -> "NoiseModel":
        """The same noise, of data that was divided by `unit`."""
        spectrum, stripes = (tuple(v / unit**2 for v in x) for x in (self.spectrum, self.stripes))
        white = self.read / unit**2, self.gain / unit, self.zero / unit
        return NoiseModel(*white, spectrum, stripes, self.psf_error_fraction)

    def plus_spectrum(self, spectrum: Array) -> "NoiseModel":
        """With `spectrum` added to its own."""
        return replace(self, spectrum=tuple((spectrum + (self.spectrum or 0)).tolist()))

    def pixel_variance(self, intensity: Array) -> Array:
        """The variance of read and shot noise at pixels of this `intensity`."""
        return self.read + self.gain * np.maximum(intensity - self.zero, 0)

    def psf_error_variance(self, intensity: Array, sigma: float) -> Array | float:
        """The variance that the PSF's error adds at bright sources, for typical noise `sigma`."""
        if not self.psf_error_fraction:
            return 0.0
        excess = np.maximum(intensity - np.median(intensity) - BRIGHT_THRESHOLD * sigma, 0)
        return (self.psf_error_fraction * excess) ** 2

    def radial_power(self, frequency: Array) -> Array:
        """`spectrum` at any radial frequency, interpolated in its logarithm."""
        if not any(self.spectrum):
            return np.zeros_like(frequency)
        logs = np.log(np.add(self.spectrum, 1e-3 * self.read + 1e-30))
        return np.exp(np.interp(frequency, KNOTS, logs))

    def correlated_power(self, fourier: Fourier) -> Array:
        """The power of `spectrum` and `stripes` at each frequency of a plane of the grid."""
        return self.correlated_power_at(fourier.frequencies()[-2:], fourier.grid)

    def correlated_power_at(self, cycles: Sequence[Array], grid: tuple[int, ...]) -> Array:
        """The same, at some of the `grid`'s frequencies down and along its rows."""
        (rows, cols), (down, along) = grid[-2:], cycles
        stripes = self.stripes[0] * cols * (along == 0) + self.stripes[1] * rows * (down == 0)
        return self.radial_power(np.hypot(down, along)) + stripes
