"""A camera's noise: a part that is independent at each pixel, and a part that neighbours share."""

from dataclasses import dataclass, replace

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.fourier import Fourier

Array = np.ndarray
KNOTS = np.r_[0, 1 / 128, 1 / 64, 1 / 32, np.arange(1, 12) / 16]
"""The radial frequencies, in cycles a pixel, at which a spectrum is tabulated."""


@dataclass(frozen=True)
class NoiseModel:
    """Variances, in the square of the data's unit. The parts add up."""

    read: float
    """Of white noise."""
    gain: float = 0.0
    """Of shot noise, for each unit of light above `zero`: the value of one photon."""
    zero: float = 0.0
    spectrum: tuple[float, ...] = ()
    """Of noise that neighbours share, and of the model's own error, at each of `KNOTS`."""
    stripes: tuple[float, ...] = (0.0, 0.0)
    """Of an offset of each whole row, and of each whole column."""
    glare: float = 0.0
    """The model's error at a bright spot, as a share of the light that makes it bright."""

    @property
    def is_coloured(self) -> bool:
        return any(self.spectrum) or any(self.stripes)

    def in_units_of(self, unit: float) -> "NoiseModel":
        """The same noise, of data that was divided by `unit`."""
        spectrum, stripes = (tuple(v / unit**2 for v in x) for x in (self.spectrum, self.stripes))
        white = self.read / unit**2, self.gain / unit, self.zero / unit
        return NoiseModel(*white, spectrum, stripes, self.glare)

    def with_more(self, spectrum: Array) -> "NoiseModel":
        """With `spectrum` added to its own."""
        return replace(self, spectrum=tuple((spectrum + (self.spectrum or 0)).tolist()))

    def independent(self, light: Array) -> Array:
        """The variance of read and shot noise at pixels that get this much `light`."""
        return self.read + self.gain * np.maximum(light - self.zero, 0)

    def at_bright_spots(self, light: Array, sigma: float) -> Array | float:
        """The variance that `glare` adds, where the typical noise is `sigma`."""
        if not self.glare:
            return 0.0
        return (self.glare * np.maximum(light - np.median(light) - tuning.BRIGHT * sigma, 0)) ** 2

    def smooth(self, radius: Array) -> Array:
        """`spectrum` at any radial frequency."""
        if not any(self.spectrum):
            return np.zeros_like(radius)
        logs = np.log(np.add(self.spectrum, 1e-3 * self.read + 1e-30))
        return np.exp(np.interp(radius, KNOTS, logs))

    def shared(self, fourier: Fourier) -> Array:
        """The power of `spectrum` and `stripes` at each frequency of a plane of the grid."""
        (rows, cols), (down, along) = fourier.grid[-2:], fourier.frequencies()[-2:]
        stripes = self.stripes[0] * cols * (along == 0) + self.stripes[1] * rows * (down == 0)
        return self.smooth(np.hypot(down, along)) + stripes
