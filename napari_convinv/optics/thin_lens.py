"""The first order of a sieve as a thin lens, through the radial OTF of a defocused pupil.

The OTF is sampled on the window's frequencies, so light that falls outside the window wraps around
and none is lost. Pixels no larger than the sieve's Nyquist pixel are taken to alias nothing; for
larger ones, the frequencies beyond the detector's limit are folded in.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from napari_convinv.compiled import serial_blas
from napari_convinv.errors import ConvinvError
from napari_convinv.optics.aperture import Aperture
from napari_convinv.optics.sampling import Sampling, averaging_nodes

# Up to this phase in radians the OTF integral is summed; beyond it, its two ends give its value.
_LARGEST_SUMMED_PHASE = 24
_OFFSETS, _WEIGHTS = averaging_nodes(20)
_MOST_FREQUENCIES = 20_000_000


def pupil_otf(frequency: np.ndarray, defocus_waves: np.ndarray | float) -> np.ndarray:
    """The OTF of a defocused circular pupil, at fractions of its cutoff frequency.

    It is ``4/pi int_v^1 sqrt(1 - x^2) cos(a (x - v)) dx`` with ``a = 8 pi defocus v``, at a cost
    that does not grow with the defocus.
    """
    v, defocus = np.broadcast_arrays(np.minimum(frequency, 1.0), np.abs(defocus_waves))
    rate = 8 * np.pi * defocus * v
    phase = rate * (1 - v)
    integral = np.zeros(v.shape)

    slow = (phase <= _LARGEST_SUMMED_PHASE) & (v < 1)
    squares = (_OFFSETS + 0.5) ** 2  # x = 1 - (1 - v) t^2 removes the root's singularity
    span = 1 - v[slow]
    terms = np.sqrt(2 - span[:, None] * squares) * np.cos(phase[slow][:, None] * (1 - squares))
    integral[slow] = 2 * span**1.5 * np.einsum("nt,t->n", terms, _WEIGHTS * squares)

    fast = phase > _LARGEST_SUMMED_PHASE
    a, start, turn = rate[fast], v[fast], phase[fast] - 0.75 * np.pi
    rim = np.sqrt(np.pi / 2) / a**1.5 * (np.cos(turn) - 3 / (8 * a) * np.sin(turn))
    integral[fast] = rim + start / (a**2 * np.sqrt(1 - start**2))
    return 4 / np.pi * integral


def band_wavelengths(
    sieve: Aperture, centre_nm: float, width_nm: float
) -> Iterator[tuple[float, float]]:
    """Wavelengths in metres across a flat band, with weights; more where its focus spreads more."""
    spread_waves = sieve.zone_count * width_nm / centre_nm
    if spread_waves > 1000:
        raise ConvinvError(
            f"Across {width_nm:g} nm this sieve's focus moves by {spread_waves:.0f} waves, so it "
            "forms no image: give a narrower band."
        )
    offsets, weights = averaging_nodes(3 + math.ceil(2 * spread_waves) if width_nm else 1)
    return zip((centre_nm + width_nm * offsets) * 1e-9, weights, strict=True)


def lens_otf(
    sieve: Aperture,
    frequency_per_m: np.ndarray,
    distance_m: np.ndarray | float,
    wavelength_m: float,
) -> np.ndarray:
    """The OTF of one wavelength on a detector at `distance_m`; the arrays broadcast."""
    cutoff = sieve.diameter_m / (wavelength_m * distance_m)
    return pupil_otf(frequency_per_m / cutoff, defocus_waves(sieve, distance_m, wavelength_m))


def defocus_waves(sieve: Aperture, distance_m: Any, wavelength_m: Any) -> Any:
    """The wavefront error at the pupil's rim; the arrays broadcast."""
    focal = sieve.focal_length_m(wavelength_m * 1e9)
    return (1 / distance_m - 1 / focal) * sieve.diameter_m**2 / (8 * wavelength_m)


def thin_lens_quadrants(
    sieve: Aperture, sampling: Sampling, distances_m: np.ndarray
) -> Iterator[np.ndarray | None]:
    """One quadrant of each PSF, plane by plane; see `Sampling.assemble`."""
    shortest_m = (min(sampling.wavelengths_nm) - sampling.band_width_nm / 2) * 1e-9
    # A cutoff over twice the focused one belongs to a blur as wide as the sieve, with no detail.
    cutoff = min(sieve.diameter_m / (shortest_m * distances_m.min()), 2 / sieve.smallest_hole_m)
    undersampled = sieve.undersampled_by(sampling.pixel_size_m)
    reach = cutoff * sampling.pixel_size_m if undersampled else 0.5
    if reach > 1 and reach**2 * sampling.rows * sampling.cols > _MOST_FREQUENCIES:
        raise ConvinvError(
            f"The pixel is {sampling.pixel_size_m / sieve.nyquist_pixel_m:.3g} times the Nyquist "
            "pixel, too coarse for so large a window: check its unit, or shrink the window."
        )
    down, to_rows = _cosines(sampling.rows, reach, sampling.pixel_integration)
    across, to_cols = _cosines(sampling.cols, reach, sampling.pixel_integration)
    radii, where = np.unique(np.hypot(down[:, None], across), return_inverse=True)
    radii /= sampling.pixel_size_m
    for distance in distances_m:
        for centre in sampling.wavelengths_nm:
            otf = np.zeros(len(radii))
            for wavelength, weight in band_wavelengths(sieve, centre, sampling.band_width_nm):
                yield None
                otf += weight * _tabulated_otf(sieve, radii, distance, wavelength)
            with serial_blas():
                quadrant = to_rows @ otf[where] @ to_cols.T
            yield np.maximum(quadrant, 0, out=quadrant)


def _tabulated_otf(
    sieve: Aperture, radii: np.ndarray, distance_m: float, wavelength_m: float
) -> np.ndarray:
    """`lens_otf`, through a spline with 12 knots a ripple where that is less work."""
    knots = 256 + int(48 * np.abs(defocus_waves(sieve, distance_m, wavelength_m)))
    if knots >= len(radii):
        return lens_otf(sieve, radii, distance_m, wavelength_m)
    table = np.linspace(0, sieve.diameter_m / (wavelength_m * distance_m), knots)
    spline = CubicSpline(table, lens_otf(sieve, table, distance_m, wavelength_m))
    return spline(np.minimum(radii, table[-1]))


def _cosines(size: int, reach: float, integrate: bool) -> tuple[np.ndarray, np.ndarray]:
    """An axis' frequencies up to `reach` cycles a pixel, and the matrix from them to its pixels."""
    frequency = np.arange(math.floor(size * reach) + 1) / size
    weight = np.where((frequency > 0) & (frequency < reach), 2.0, 1.0)  # 2 stands for both signs
    if integrate:
        weight *= np.sinc(frequency)
    return frequency, weight * np.cos(2 * np.pi * np.arange(size // 2 + 1)[:, None] * frequency)
