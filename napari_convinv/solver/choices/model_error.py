"""What a fit leaves unexplained beyond the noise: smooth error, and error at bright spots."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from napari_convinv import tuning
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.noise_model import KNOTS, NoiseModel

Array = np.ndarray
_BOX = 4
_MOST_PLANES = 16
_MEDIAN_OF_SQUARE = 0.45  # Of a unit normal.


@dataclass(frozen=True, eq=False)
class Misfit:
    """A fit's residual, against a noise model. The planes of all frames are one run."""

    light: Array
    residual: Array
    """Zero where nothing was measured, and without its stripes if the noise has any."""
    variance: Array
    """Of the noise that is independent at each pixel; zero where nothing was measured."""
    noise: NoiseModel

    @classmethod
    def of(
        cls, seen: Observations, light: Array, noise: NoiseModel, share: Array | float
    ) -> "Misfit":
        """`light` is the fit, and `share` what the measurements were divided by."""
        valid = seen.detector.valid
        variance = (noise.independent(light * share) if noise.gain else noise.read) / share**2
        glare = noise.at_bright_spots(light, np.mean(variance) ** 0.5)
        variance = np.multiply(variance + glare, valid, dtype=light.dtype)
        residual = seen.values - light
        residual *= valid
        for axis, stripes in zip((-1, -2), noise.stripes, strict=True):
            if stripes:
                residual -= residual.mean(axis, keepdims=True) * valid
        planes = (x.reshape(-1, *light.shape[-2:]) for x in (light, residual, variance))
        return cls(next(planes), next(planes), next(planes), noise)

    @property
    def is_narrow(self) -> bool:
        """Whether the frames are too small to tell smooth error from noise."""
        return min(self.light.shape[1:]) < 4 * _BOX

    def coarse(self) -> tuple[Array, Array]:
        """The squared sum of the residual in each small box, and what noise alone would give."""
        if self.is_narrow:
            return self.residual**2, self.variance
        count, rows, cols = (n // b for n, b in zip(self.light.shape, (1, _BOX, _BOX), strict=True))

        def summed(values: Array) -> Array:
            boxes = values[:, : rows * _BOX, : cols * _BOX].reshape(count, rows, _BOX, -1).sum(2)
            return np.einsum("nijk->nij", boxes.reshape(count, rows, cols, _BOX))

        variance = self.variance
        if self.noise.spectrum:
            variance = variance + _through_a_box(self.noise) * (variance > 0)
        return summed(self.residual) ** 2, summed(variance)

    def excess(self) -> float:
        """The residual over the noise, at the scales where a wrong model shows."""
        found, expected = self.coarse()
        return math.sqrt(found.sum() / (expected.sum() or np.inf))

    def glare(self) -> float:
        """The error at bright spots as a share of their light, if it stands out there alone."""
        above, squares = self.light - np.median(self.light[..., ::3, ::3]), self.residual**2
        variance = self.variance + max(self.noise.spectrum, default=0) / 4
        bright = (above**2 > tuning.BRIGHT**2 * np.median(variance[..., ::3, ::3])) & (
            self.variance > 0
        )
        bright[:, :2] = bright[:, -2:] = bright[..., :2] = bright[..., -2:] = False
        if not tuning.FEWEST_BRIGHT <= bright.sum() < tuning.MOST_BRIGHT * bright.size:
            return 0.0
        scores = squares / (variance + 1e-30)
        elsewhere = max(1, np.median(scores) / _MEDIAN_OF_SQUARE)
        if scores[bright].mean() < tuning.GLARE_DOUBT * elsewhere:
            return 0.0
        return math.sqrt(np.mean(squares[bright] / above[bright] ** 2))

    def as_noise(self, frames_a_band: float) -> NoiseModel:
        """The noise model, with this error counted in. A fit hides part of it, so more is taken.

        More frames do not average all of it out, as they would noise.
        """
        if glare := self.glare():
            return self._with_glare(min(tuning.GLARE_MARGIN * glare, tuning.MOST_GLARE))
        excess = _ring_powers(self.residual) - self.variance.mean() - self.noise.smooth(KNOTS)
        margin = tuning.ERROR_MARGIN**2 * frames_a_band**tuning.SHARED_ERROR
        spectrum = margin * np.maximum(excess, 0)
        # Error that all the frames share leaves no residual, so fine detail gets the middle's.
        white = float(np.interp(tuning.ERROR_MIDDLE, KNOTS, spectrum))
        most = tuning.SMOOTH_ERROR_RANGE * (white + self.variance.mean())
        noise = self.noise.with_more(np.clip(spectrum - white, 0, most))
        return replace(noise, read=noise.read + white)

    def _with_glare(self, glare: float) -> NoiseModel:
        """Spots too faint to count as bright have that error too: in a crowd, a noise floor."""
        light = self.light[:: -(-len(self.light) // _MOST_PLANES)]
        spots = np.abs(light - ndimage.gaussian_filter(light, tuning.SPOT_WIDTH, axes=(1, 2)))
        usual, floor = float(np.median(self.variance[self.variance > 0])), 0.0
        for _ in range(8):
            faint = np.minimum(spots, tuning.BRIGHT * math.sqrt(usual + floor))
            floor = glare**2 * float(np.mean(faint**2))
        return replace(self.noise, read=self.noise.read + floor, glare=glare)


def _through_a_box(noise: NoiseModel) -> float:
    """The variance of white noise whose sum over a box would be as large as that of `spectrum`."""
    cycles = fft.fftfreq(128)
    passed = np.abs(fft.fft(np.ones(_BOX), len(cycles))) ** 2
    power = noise.smooth(np.hypot(cycles[:, None], cycles))
    return float(np.average(power, weights=np.outer(passed, passed)))


def _ring_powers(planes: Array) -> Array:
    """The mean power spectrum at each of `KNOTS`."""
    planes = planes[:: -(-len(planes) // _MOST_PLANES)]
    taper = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in planes.shape[1:]))
    power = np.mean(np.abs(fft.rfft2(planes * taper)) ** 2, 0) / np.sum(taper**2)
    radius = np.hypot(fft.fftfreq(len(taper))[:, None], fft.rfftfreq(taper.shape[1]))
    rings = np.digitize(radius, (KNOTS[1:] + KNOTS[:-1]) / 2).ravel()
    counts = np.bincount(rings, minlength=len(KNOTS))
    sums = np.bincount(rings, power.ravel(), len(KNOTS))
    return np.asarray(np.interp(KNOTS, KNOTS[counts > 0], sums[counts > 0] / counts[counts > 0]))
