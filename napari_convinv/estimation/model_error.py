"""Model error: what an inexact PSF, or a camera's processing, leaves unexplained beyond the noise.

With several frames it shows in the residual, as smooth structure or at bright sources. One image of
one slice can be fitted whatever its error, which then shows only where the MTF is zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from napari_convinv.model.convolution import Convolution
from napari_convinv.model.likelihood import BRIGHT_THRESHOLD, KNOTS, NoiseModel
from napari_convinv.model.operators import pad
from napari_convinv.tuning import Fitted, acceptance

Array = np.ndarray

ERROR_MARGIN: Fitted[float] = 2.2
"""A fit absorbs error, which gathers at edges, so what it leaves counts this much more."""
ERROR_CORRELATION: Fitted[float] = 0.5
"""0 if frames err independently, 1 if all alike. With more, many frames give a smoother image."""
ERROR_FREQUENCY: Fitted[float] = 0.125
"""In cycles a pixel: all finer detail is given the error found there. More is sharper."""
ERROR_RANGE: Fitted[float] = 30.0
"""The most smooth error, over the white noise's power. With more, non-negativity tells less."""
PSF_ERROR_THRESHOLD: Fitted[float] = 5.0
"""The residual's power at bright sources, over that elsewhere, from which it is the PSF's error."""
FEWEST_BRIGHT: Fitted[int] = 30
MOST_BRIGHT: Fitted[float] = 0.25
"""The number of bright pixels, and their fraction, between which that is tested."""
PSF_ERROR_MARGIN: Fitted[float] = 4.0
MOST_PSF_ERROR: Fitted[float] = 0.18
"""`ERROR_MARGIN` at bright sources, and a bound. More gives less ringing, and softer stars."""
SOURCE_WIDTH: Fitted[float] = 2.0
"""In pixels, of what counts as a compact source. With more, crowded fields are smoother."""
MTF_ZERO_THRESHOLD: Fitted[float] = 16.0
"""The likelihood-ratio statistic by which white noise must lose at the MTF's zeros."""
MTF_ZERO_CELL: Fitted[float] = 0.06
"""In cycles a pixel. More gives a steadier level, more often misled by the scene's slope."""
MTF_ZERO_RINGS: Fitted[tuple[tuple[float, float], ...]] = ((0.06, 0.25), (0.06, 0.35), (0.25, 0.45))
"""The bands of frequency that are tested. A narrow PSF has its zeros in the last."""
BOX = 4
"""The side of the boxes over which a residual is summed: a wrong model shows at that scale."""
_MOST_PLANES = 16
_MEDIAN_OF_SQUARE = 0.45  # Of a unit normal.
_SMALLEST_SIDE = 48
_MOST_SAMPLES = 6000
# Under a Hann window, this many neighbouring frequencies count as one independent sample.
_DEPENDENT = 4.0
_FACTORS = 2.0 ** np.arange(0, 6.1, 0.25)
_SCORING_STEPS = 8


@dataclass(frozen=True, eq=False)
class ResidualAnalysis:
    """A fit's residual against a noise model. Its arrays are ``(all planes, rows, cols)``."""

    predicted: Array
    residual: Array
    """Zero where nothing was measured, and without its stripes if the noise has any."""
    variance: Array
    """Of the noise that is independent at each pixel; zero where nothing was measured."""
    noise: NoiseModel

    @classmethod
    def of(
        cls,
        values: Array,
        valid: Array,
        predicted: Array,
        noise: NoiseModel,
        sensitivity: Array | float = 1.0,
    ) -> "ResidualAnalysis":
        """For measured `values` that were divided by `sensitivity`."""
        variance = noise.pixel_variance(predicted * sensitivity) if noise.gain else noise.read
        variance = variance / sensitivity**2
        psf_error = noise.psf_error_variance(predicted, np.mean(variance) ** 0.5)
        variance = np.multiply(variance + psf_error, valid, dtype=predicted.dtype)
        residual = values - predicted
        residual *= valid
        for axis, stripes in zip((-1, -2), noise.stripes, strict=True):
            if stripes:
                residual -= residual.mean(axis, keepdims=True) * valid
        planes = (x.reshape(-1, *predicted.shape[-2:]) for x in (predicted, residual, variance))
        return cls(next(planes), next(planes), next(planes), noise)

    @property
    def is_narrow(self) -> bool:
        """Whether the frames are too small to tell smooth error from noise."""
        return min(self.predicted.shape[1:]) < 4 * BOX

    def box_powers(self) -> tuple[Array, Array]:
        """The squared sum of the residual in each box, and its expectation under the noise."""
        if self.is_narrow:
            return self.residual**2, self.variance
        count, rows, cols = (
            n // b for n, b in zip(self.residual.shape, (1, BOX, BOX), strict=True)
        )

        def summed(values: Array) -> Array:
            boxes = values[:, : rows * BOX, : cols * BOX].reshape(count, rows, BOX, -1).sum(2)
            return np.einsum("nijk->nij", boxes.reshape(count, rows, cols, BOX))

        variance = self.variance
        if self.noise.spectrum:
            variance = variance + _equivalent_white_variance(self.noise) * (variance > 0)
        return summed(self.residual) ** 2, summed(variance)

    def excess(self) -> float:
        """The root of the reduced chi-square of the box sums: 1 for pure noise."""
        found, expected = self.box_powers()
        return math.sqrt(found.sum() / (expected.sum() or np.inf))

    def psf_error_fraction(self) -> float:
        """The RMS relative residual at bright sources; 0 unless it stands out there alone."""
        above = self.predicted - np.median(self.predicted[..., ::3, ::3])
        squares, variance = (
            self.residual**2,
            self.variance + max(self.noise.spectrum, default=0) / 4,
        )
        bright = above**2 > BRIGHT_THRESHOLD**2 * np.median(variance[..., ::3, ::3])
        bright &= self.variance > 0
        bright[:, :2] = bright[:, -2:] = bright[..., :2] = bright[..., -2:] = False
        if not FEWEST_BRIGHT <= bright.sum() < MOST_BRIGHT * bright.size:
            return 0.0
        scores = squares / (variance + 1e-30)
        elsewhere = max(1, np.median(scores) / _MEDIAN_OF_SQUARE)
        share = acceptance(float(scores[bright].mean() / elsewhere), PSF_ERROR_THRESHOLD)
        return share * math.sqrt(np.mean(squares[bright] / above[bright] ** 2))

    def as_noise(self, frames_per_band: float) -> NoiseModel:
        """The noise model with this error added, either at bright sources or as a spectrum.

        More frames do not average all of it out, as they would noise.
        """
        if fraction := self.psf_error_fraction():
            return self._with_psf_error(min(PSF_ERROR_MARGIN * fraction, MOST_PSF_ERROR))
        excess = (
            _radial_power(self.residual) - self.variance.mean() - self.noise.radial_power(KNOTS)
        )
        spectrum = ERROR_MARGIN**2 * frames_per_band**ERROR_CORRELATION * np.maximum(excess, 0)
        # Error that all the frames share leaves no residual, so fine detail gets the middle's.
        white = float(np.interp(ERROR_FREQUENCY, KNOTS, spectrum))
        most = ERROR_RANGE * (white + self.variance.mean())
        noise = self.noise.plus_spectrum(np.clip(spectrum - white, 0, most))
        return replace(noise, read=noise.read + white)

    def _with_psf_error(self, fraction: float) -> NoiseModel:
        """Sources too faint to count as bright have that error too: in a crowd, a noise floor."""
        planes = _some(self.predicted)
        sources = np.abs(planes - ndimage.gaussian_filter(planes, SOURCE_WIDTH, axes=(1, 2)))
        usual, floor = float(np.median(self.variance[self.variance > 0])), 0.0
        for _ in range(8):
            faint = np.minimum(sources, BRIGHT_THRESHOLD * math.sqrt(usual + floor))
            floor = fraction**2 * float(np.mean(faint**2))
        return replace(self.noise, read=self.noise.read + floor, psf_error_fraction=fraction)


def _some(planes: Array) -> Array:
    return planes[:: -(-len(planes) // _MOST_PLANES)]


def _equivalent_white_variance(noise: NoiseModel) -> float:
    """The variance of white noise whose sum over a box would be as large as that of `spectrum`."""
    cycles = fft.fftfreq(128)
    box = np.abs(fft.fft(np.ones(BOX), len(cycles))) ** 2
    power = noise.radial_power(np.hypot(cycles[:, None], cycles))
    return float(np.average(power, weights=np.outer(box, box)))


def _radial_power(planes: Array) -> Array:
    """The radially averaged periodogram at each of `KNOTS`."""
    planes = _some(planes)
    taper = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in planes.shape[1:]))
    power = np.mean(np.abs(fft.rfft2(planes * taper)) ** 2, 0) / np.sum(taper**2)
    radius = np.hypot(fft.fftfreq(len(taper))[:, None], fft.rfftfreq(taper.shape[1]))
    rings = np.digitize(radius, (KNOTS[1:] + KNOTS[:-1]) / 2).ravel()
    counts = np.bincount(rings, minlength=len(KNOTS))
    sums = np.bincount(rings, power.ravel(), len(KNOTS))
    return np.asarray(np.interp(KNOTS, KNOTS[counts > 0], sums[counts > 0] / counts[counts > 0]))


def error_at_mtf_zeros(image: Array, convolution: Convolution, noise: float) -> float:
    """The error's standard deviation in one `image` if it clearly exceeds `noise`, or else that."""
    rings = _floor_deviances(image, convolution, noise)
    best = (_FACTORS[ring.argmin()] for ring in rings if ring[0] > MTF_ZERO_THRESHOLD)
    return noise * float(max(best, default=1.0))


def least_error_at_mtf_zeros(image: Array, convolution: Convolution, noise: float) -> float:
    """A lower confidence bound on the same, which varies continuously with the data."""
    factors = [1.0]
    for ring in _floor_deviances(image, convolution, noise):
        falling = np.minimum.accumulate(ring)[: ring.argmin() + 1]
        factors.append(np.interp(MTF_ZERO_THRESHOLD, falling[::-1], _FACTORS[: len(falling)][::-1]))
    return noise * float(max(factors))


def _floor_deviances(image: Array, convolution: Convolution, noise: float) -> Iterator[Array]:
    """For each ring of frequencies, the deviance of a white floor of each of `_FACTORS` x `noise`.

    A scene's power changes slowly with frequency, so within a small cell of the spectrum the
    periodogram is ``scene |H|^2 + error^2``. The error is fitted by Whittle's likelihood, with each
    cell's `scene` profiled out.
    """
    fourier, (rows, cols) = convolution.fourier, image.shape
    if min(rows, cols) < _SMALLEST_SIDE:
        return
    taper = np.outer(np.hanning(rows), np.hanning(cols))
    padded = pad((image - np.average(image, weights=taper)) * taper, fourier.grid)
    power = np.abs(fourier.forward(padded)) ** 2 / np.sum(taper**2)
    # The taper spreads each frequency over its neighbours, which partly fills the zeros.
    leakage = 0.65 * np.array([fourier.grid[1] / cols, fourier.grid[0] / rows])
    mtf2 = ndimage.gaussian_filter(
        convolution.power(), leakage, output=float, mode=("wrap", "mirror")
    )

    down, along = np.broadcast_arrays(*fourier.frequencies())
    places = down // MTF_ZERO_CELL + 1j * (along // MTF_ZERO_CELL)
    radius = np.hypot(down, along)
    for inner, outer in MTF_ZERO_RINGS:
        ring = np.flatnonzero((radius > inner) & (radius < outer))
        count = min(len(ring), _MOST_SAMPLES)
        independent = min(count, len(ring) * image.size / padded.size / _DEPENDENT)
        chosen = np.random.default_rng(0).choice(ring, count, replace=False)
        cells = np.unique(places.flat[chosen], return_inverse=True)[1]
        samples = power.flat[chosen] / noise**2, mtf2.flat[chosen] + 1e-30, cells
        costs = np.array([_whittle_cost(*samples, floor) for floor in _FACTORS**2])
        yield 2 * independent * (costs - costs.min())


def _whittle_cost(power: Array, mtf2: Array, cells: Array, floor: float) -> float:
    """The mean negative log likelihood, with each cell's scene fitted by Fisher scoring."""
    scene = np.bincount(cells, power) / np.bincount(cells, mtf2)
    for _ in range(_SCORING_STEPS):
        weights = mtf2 / (scene[cells] * mtf2 + floor) ** 2
        best = np.bincount(cells, weights * (power - floor)) / np.bincount(cells, weights * mtf2)
        scene = np.maximum(best, 0.1 * scene)  # A whole step could go below zero.
    expected = scene[cells] * mtf2 + floor
    return float(np.mean(np.log(expected) + power / expected))
