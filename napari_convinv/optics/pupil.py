"""The OTFs of an aberrated sieve's first order, as the autocorrelation of its sampled pupil.

Sampling the pupil errs by about 1%. So only the *change* that an aberration makes is taken from
here, and is added to the exact PSFs of the perfect sieve.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import fft

from napari_convinv.compiled import in_parallel
from napari_convinv.optics.aperture import Aperture
from napari_convinv.optics.sampling import Sampling
from napari_convinv.optics.thin_lens import band_wavelengths, defocus_waves
from napari_convinv.optics.wavefront import zernike_polynomial

Array = np.ndarray

_FEWEST_SAMPLES = 24
"""Along the pupil's radius."""
_NEGLIGIBLE_BLUR = 4.0
"""In periods of the grid: a blur so wide that no aberration shows on it."""


class FrequencyGrid(NamedTuple):
    """The spatial frequencies ``cycles / period``, in cycles per pixel, along each axis."""

    cycles: tuple[Array, ...]
    period: tuple[int, ...]

    @classmethod
    def of_window(cls, rows: int, cols: int) -> "FrequencyGrid":
        """Those of `scipy.fft.rfft2`."""
        return cls(
            (fft.ifftshift(np.arange(rows) - rows // 2), np.arange(cols // 2 + 1)), (rows, cols)
        )

    @property
    def axes(self) -> list[Array]:
        return [cycles / period for cycles, period in zip(self.cycles, self.period, strict=True)]


class SampledPupil:
    """The pupil as each band sees it from one plane, whose frames are shrunk by `scale`.

    It is sampled so finely that the `widest_blur` fills this fraction of the field's period. With
    more it is quicker, and aliases the finest detail of the PSFs that are farthest from focus.
    """

    def __init__(
        self,
        sieve: Aperture,
        sampling: Sampling,
        distance_m: float,
        grid: FrequencyGrid,
        scale: float = 1.0,
        widest_blur: float = 0.6,
    ) -> None:
        pixel_m, self._grid = sampling.pixel_size_m * scale, grid
        bands, wavelengths, weights = np.transpose(
            [
                (band, *each)
                for band, centre in enumerate(sampling.wavelengths_nm)
                for each in band_wavelengths(sieve, centre, sampling.band_width_nm)
            ]
        )
        defocus = defocus_waves(sieve, distance_m, wavelengths)
        radii = sieve.diameter_m * pixel_m / (2 * wavelengths * distance_m)
        blurs = 4 * np.abs(defocus) / radii / min(grid.period)
        kept = blurs <= max(_NEGLIGIBLE_BLUR, blurs.min())
        self._mixing = (
            np.eye(len(sampling.wavelengths_nm))[bands[kept].astype(int)].T * weights[kept]
        )
        self._defocus, radii = defocus[kept], radii[kept]
        self._defocus_per_m = -(sieve.diameter_m**2) / (8 * wavelengths[kept] * distance_m**2)
        fewest = _FEWEST_SAMPLES / (radii.min() * min(grid.period))
        finer = math.ceil(max(min(blurs[kept].max(), _NEGLIGIBLE_BLUR) / widest_blur, fewest))
        self._axes, self._shape, self._lags = [], [], []
        for cycles, period in zip(grid.cycles, grid.period, strict=True):
            reach = math.ceil(radii.max() * period * finer + 0.5)
            self._axes.append(np.arange(-reach, reach + 1) / (radii[:, None] * period * finer))
            folds = math.ceil(2 * radii.max() - 0.5) * sieve.undersampled_by(sampling.pixel_size_m)
            aliases = [cycles + fold * period for fold in range(-folds, folds + 1)]
            lags = [(lag * finer, np.abs(lag) * finer <= 2 * reach) for lag in aliases]
            farthest = max(np.abs(lag[inside]).max(initial=0) for lag, inside in lags)
            self._shape.append(size := fft.next_fast_len(int(2 * reach + farthest + 1)))
            pixel = sampling.pixel_integration / (period * finer * scale)
            self._lags.append([(lag % size, inside * np.sinc(lag * pixel)) for lag, inside in lags])
        down, across = self._axes
        samples = 1 / np.sqrt(np.diff(down[:, :2]) * np.diff(across[:, :2]))[..., None]
        rim = (1 - np.hypot(down[..., None], across[:, None])) * samples + 0.5
        amplitude = np.clip(rim, 0, 1)
        self._amplitude = (
            amplitude / np.linalg.norm(amplitude, axis=(1, 2), keepdims=True)
        ).astype("f4")

    def change(self, zernike_waves: tuple[float, ...]) -> Array:
        """What this wavefront error adds to the OTFs."""
        both = (zernike_waves, ())
        shares = in_parallel(lambda first, last: [*map(self.otfs, both[first:last])], 2)
        aberrated, perfect = itertools.chain(*shares)
        return aberrated - perfect

    def otfs(self, zernike_waves: tuple[float, ...] | Array = (), offset_m: float = 0.0) -> Array:
        """``(S, *grid)``, with this wavefront error and the plane moved by `offset_m`."""
        polynomial = np.tile(zernike_polynomial(zernike_waves), (len(self._defocus), 1, 1))
        polynomial[:, (0, 2), (2, 0)] += (self._defocus + self._defocus_per_m * offset_m)[:, None]
        down, across = (polyvander(axis, polynomial.shape[1] - 1) for axis in self._axes)
        phase = (2 * np.pi * down @ polynomial).astype("f4") @ across.mT.astype("f4")
        pupil = np.empty(phase.shape, np.complex64)
        pupil.real, pupil.imag = self._amplitude * np.cos(phase), self._amplitude * np.sin(phase)
        field = fft.ifft(fft.ifft(pupil, self._shape[0], 1, "ortho"), self._shape[1], 2, "ortho")
        intensity = field.real**2 + field.imag**2
        half = (fft.fft if len(self._lags[1]) > 1 else fft.rfft)(intensity)
        half = sum(
            half[..., np.minimum(lag, half.shape[-1] - 1)] * gain.astype("f4")
            for lag, gain in self._lags[1]
        )
        whole = fft.fft(half, axis=1, overwrite_x=True)
        otfs = sum(whole[:, lag] * gain[:, None].astype("f4") for lag, gain in self._lags[0])
        return np.tensordot(self._mixing.astype("f4"), otfs, 1)
