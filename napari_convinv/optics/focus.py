"""The light near the focus of an objective, as a table over depth and radius.

An aplanatic objective of half-angle a brings unpolarised light to the intensity
``|I0|^2 + 2 |I1|^2 + |I2|^2`` (Richards and Wolf), where, with ``k = 2 pi n / wavelength``,

    In(z, r) = integral over t from 0 to a of
               sqrt(cos t) sin t  gn(t)  Jn(k r sin t)  exp(i k z cos t),

and ``g0, g1, g2 = 1 + cos t, sin t, 1 - cos t``.
"""

import math

import numpy as np
from scipy import interpolate, special

from napari_convinv.optics.sampling import averaging_nodes

OVERSAMPLING = 4
"""The radii that a table needs for each Nyquist step."""


def focal_intensity(
    depths: np.ndarray, radii: np.ndarray, index: float, angle: float, wavelength_nm: float
) -> np.ndarray:
    """As ``(depths, radii)``, both in metres, under an objective of half-angle `angle`."""
    k = 2e9 * np.pi * index / wavelength_nm
    phase = k * angle * (radii[-1] + depths[-1] * math.sin(angle))
    offsets, weights = averaging_nodes(32 + math.ceil(phase / 3))
    sin, cos = np.sin(angle * (offsets + 0.5)), np.cos(angle * (offsets + 0.5))
    waves = weights * np.sqrt(cos) * sin * np.exp(1j * k * np.outer(depths, cos))
    across, gains = k * np.outer(sin, radii), (1 + cos, math.sqrt(2) * sin, 1 - cos)
    fields = [(waves * gain) @ special.jv(order, across) for order, gain in enumerate(gains)]
    return np.sum(np.abs(fields) ** 2, 0)


def radial_spline(radii: np.ndarray, values: np.ndarray) -> interpolate.CubicSpline:
    """A smooth curve through `values`, level on the axis."""
    return interpolate.CubicSpline(radii, values, bc_type=("clamped", "not-a-knot"))


def over_disc(radii: np.ndarray, table: np.ndarray, size: float) -> np.ndarray:
    """Each row of `table`, summed over a disc of radius `size` that is centred at each radius."""
    offsets, weights = averaging_nodes(6 + math.ceil(size / radii[OVERSAMPLING]))
    spline, total = radial_spline(radii, table.T), np.zeros(table.T.shape)
    for ring, weight in zip(size * (offsets + 0.5), weights, strict=True):
        for turn in np.pi * (np.arange(2 * len(weights)) + 0.5) / (2 * len(weights)):
            distance = np.abs(radii - ring * np.exp(1j * turn))
            total += weight * ring / size * spline(np.minimum(distance, radii[-1]))
    return total.T
