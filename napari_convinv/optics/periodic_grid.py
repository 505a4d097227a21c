"""Band-limited periodic images: exact convolution with discs, and resampling to pixels."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

Array = np.ndarray


class PeriodicGrid(NamedTuple):
    """``(size, size)`` points over one period, from the origin."""

    period_m: float
    size: int

    def disc_transfer(self, radius_m: float) -> Array:
        """The transfer function of a uniform disc, as `scipy.fft.rfft2` orders it."""
        step = self.period_m / self.size
        frequency = np.hypot(fft.fftfreq(self.size, step)[:, None], fft.rfftfreq(self.size, step))
        angle = np.maximum(2 * np.pi * radius_m * frequency, 1e-9)
        return (2 * special.j1(angle) / angle).astype("f4")

    def sampler(self, positions_m: Array, pixel_m: float) -> Array:
        """The matrix that gives an axis's means over pixels of this width at these positions."""
        frequency = fft.rfftfreq(self.size, self.period_m / self.size)
        shifts = np.exp(-2j * np.pi * np.outer(positions_m, frequency))
        return fft.irfft(shifts * np.sinc(frequency * pixel_m), self.size).astype("f4")


def filtered(image: Array, transfer: Array) -> Array:
    """Periodic convolution."""
    return fft.irfft2(fft.rfft2(image) * transfer, image.shape)


def ball_slices(diameter_m: float, count: int) -> list[tuple[float, float, float]]:
    """A uniform ball as `count` discs, by Gauss-Jacobi quadrature: depth, radius and weight."""
    nodes, weights = special.roots_jacobi(count, 1, 1)
    depths, radii = diameter_m / 2 * nodes, diameter_m / 2 * np.sqrt(1 - nodes**2)
    return list(zip(depths.tolist(), radii.tolist(), weights.tolist(), strict=True))
