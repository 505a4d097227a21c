"""The focus of an aberrated objective, by Fourier transform of its vectorial pupil.

A ray at the angle t in the immersion (index n) and s in the sample (index m) has the optical path
``d m cos s - f n cos t`` to a point at the depth d, with the nominal focus at the depth f (Gibson
and Lanni). It is weighted by Fresnel's transmission coefficients (Torok and others). Beyond the
critical angle ``cos s`` is imaginary, so those rays decay within a wavelength of the coverslip.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polygrid2d, polyval2d
from scipy import fft, optimize

from napari_convinv.optics.wavefront import zernike_polynomial

Array = np.ndarray

_MARGINAL_RAY = 0.9
"""The part of the aperture whose rays measure the longitudinal aberration."""
_FARTHEST = 200
"""The most steps that best focus is sought from the paraxial focus, beside which it stays."""
_SUBSAMPLES, _FILTER_REACH = 32, 4
"""Of the anti-aliasing filter, in the pupil's samples."""


@dataclass(frozen=True)
class Objective:
    """An aplanatic objective, and a point `depth_m` behind the coverslip."""

    aperture: float
    index: float
    sample_index: float
    depth_m: float
    zernike_m: tuple[float, ...]
    apodisation: float

    def longitudinal_aberration_m(self) -> float:
        """The distance between the paraxial focus and that of a ray near the margin."""
        return abs(np.subtract(*self._ray_foci()))

    def transverse_aberration_m(self) -> float:
        """The RMS distance of the rays from the axis at best focus, roughly."""
        polynomial, axis = zernike_polynomial(self.zernike_m), np.linspace(-1, 1, 16)
        slopes = [polygrid2d(axis, axis, polyder(polynomial, axis=each)) for each in (0, 1)]
        slope = np.sqrt(np.mean(np.hypot(*slopes)[np.hypot(axis[:, None], axis) <= 1] ** 2))
        tangent = math.tan(math.asin(self._marginal_ray / self.index))
        return math.hypot(slope / self.aperture, self.longitudinal_aberration_m() * tangent / 2)

    def best_focus_m(self, wavelengths_m: Sequence[float]) -> float:
        """Where the product of these beams' intensities on the axis peaks, with no Zernike term."""
        if not self.depth_m:
            return 0.0
        step = min(wavelengths_m) * self.index / (4 * self.aperture**2)
        paraxial, marginal = self._ray_foci()
        low, high = sorted([0, np.clip((marginal - paraxial) / step, -_FARTHEST, _FARTHEST)])
        foci = paraxial + step * np.arange(low - 8, high + 8)
        count = 2048 * (1 + int(self.depth_m / min(wavelengths_m) / 32))
        heights = self.aperture * np.sqrt((np.arange(count) + 0.5) / count)
        pupils = [self._harmonics(heights, each)[0] for each in wavelengths_m]
        paths = -2j * np.pi * np.sqrt(self.index**2 - heights**2)

        def darkness(focus: float) -> float:
            beams = zip(pupils, wavelengths_m, strict=True)
            return -math.prod(abs(pupil @ np.exp(paths * focus / each)) for pupil, each in beams)

        best = min(foci, key=darkness)
        found = optimize.minimize_scalar(
            lambda x: darkness(best + x * step), bounds=(-1, 1), options={"xatol": 1e-7}
        )
        return float(best + found.x * step)

    def focus(self, wavelength_m: float, period_m: float, size: int) -> Callable[[float], Array]:
        """The intensity of unpolarised light as a function of the nominal focus.

        It is periodic across the axis, and is given on ``(size, size)`` points from the origin.
        """
        step, is_matched = wavelength_m / period_m, self.index == self.sample_index
        reach = math.ceil(self.aperture / step + 0.5) + (0 if is_matched else _FILTER_REACH)
        axis = step * np.arange(-reach, reach + 1)
        height, azimuth = np.hypot(axis[:, None], axis), np.arctan2(axis[:, None], axis)
        y, x = np.array([np.sin(azimuth), np.cos(azimuth)]) * np.minimum(height / self.aperture, 1)
        error = polyval2d(y, x, zernike_polynomial(self.zernike_m))
        turns = [turn(order * azimuth) for order in (1, 2) for turn in (np.cos, np.sin)]
        angular = np.array([np.ones_like(x), *turns]) * np.exp(2j * np.pi * error / wavelength_m)
        angular = angular.astype("c8")
        radial = (self._sampled if is_matched else self._filtered)(height, step, wavelength_m)

        def intensity(focus_m: float) -> Array:
            field = fft.ifft(angular * radial(focus_m)[[0, 1, 1, 2, 2]], size, 1)
            parts = fft.ifft(field, size, 2, overwrite_x=True).view("f4")
            squares = np.einsum("cij,cij->ij", parts, parts)
            return squares[:, ::2] + squares[:, 1::2]

        return intensity

    def _sampled(self, height: Array, step: float, wavelength_m: float) -> Callable[[float], Array]:
        """`_harmonics` as a function of the nominal focus, with a rim that is one `step` wide."""
        rim = np.clip((self.aperture - height) / step + 0.5, 0, 1)
        height = np.minimum(height, self.aperture)
        pupil = (rim * self._harmonics(height, wavelength_m)).astype("c8")
        cycles = -np.sqrt(self.index**2 - height**2) / wavelength_m

        def defocused(focus_m: float) -> Array:
            waves = cycles * focus_m
            phase = (2 * np.pi * (waves - np.rint(waves))).astype("f4")
            return pupil * (np.cos(phase) + 1j * np.sin(phase))

        return defocused

    def _filtered(
        self, height: Array, step: float, wavelength_m: float
    ) -> Callable[[float], Array]:
        """`_sampled`, after an anti-aliasing filter along the radius.

        Rays near the critical angle land arbitrarily far from the axis, so no period holds them.
        """
        fine, places = step / _SUBSAMPLES, height * _SUBSAMPLES / step
        count = fft.next_fast_len(int(places.max()) + 2)
        pupil = self._sampled(fine * np.abs(fft.fftfreq(2 * count) * 2 * count), fine, wavelength_m)
        periods = np.abs(fft.fftfreq(2 * count, 1 / _SUBSAMPLES))
        passed = (np.sin(np.pi / 2 * np.clip(2.5 - 3 * periods, 0, 1)) ** 2).astype("f4")
        below, beyond = places.astype(int), (places % 1).astype("f4")

        def defocused(focus_m: float) -> Array:
            profile = fft.ifft(fft.fft(pupil(focus_m)) * passed)
            return profile.take(below, 1) + beyond * np.diff(profile).take(below, 1)

        return defocused

    @property
    def _marginal_ray(self) -> float:
        return _MARGINAL_RAY * min(self.aperture, self.sample_index)

    def _ray_foci(self) -> Array:
        """The nominal foci at which a paraxial and a marginal ray meet the point."""
        squares = np.array([0, self._marginal_ray**2])
        return self.depth_m * np.sqrt((self.index**2 - squares) / (self.sample_index**2 - squares))

    def _harmonics(self, height: Array, wavelength_m: float) -> Array:
        """The pupil's azimuthal orders 0, 1 and 2, for rays with ``n sin t = height``."""
        n, m = self.index, self.sample_index
        outer, inner = np.sqrt(1 - (height / n) ** 2), np.sqrt(1 - (height / m) ** 2 + 0j)
        s_wave, p_wave = 1 / (n * outer + m * inner), 1 / (m * outer + n * inner)
        path = 2j * np.pi * self.depth_m * m * inner / wavelength_m
        falloff = self.apodisation * (height / self.aperture) ** 2
        axial = math.sqrt(2) * p_wave * height / m
        gains = [s_wave + p_wave * inner, axial, s_wave - p_wave * inner]
        return np.array(gains) * n * np.sqrt(outer) * np.exp(path - falloff)
