"""A Gaussian model of the scene, fitted to its estimate: a spectrum, and its local level.

An estimate holds only the part of the scene's power that the data determines. So each of its
statistics is matched to that of a Wiener estimate, which extrapolates to the detail that was lost.
"""

import math

import numpy as np
from scipy import fft, ndimage

from napari_convinv.compiled import thread_count
from napari_convinv.error_bars.posterior import Posterior
from napari_convinv.tuning import Fitted

Array = np.ndarray
Scales = tuple[float, ...]

BAND_STD_FLOOR: Fitted[float] = 0.027
"""The least standard deviation of a spectral component, over the largest. More widens the errors of
narrow spectral features."""
USUAL_SLOPE: Fitted[float] = 3.45
SLOPE_STIFFNESS: Fitted[float] = 2.1
"""Where the data ends, the spectrum's exponent returns to the first, the faster for more of the
second. A steeper spectrum leaves less detail unseen."""
LEVEL_WINDOW_PX: Fitted[float] = 5.3
LEVEL_MEAN_POWER: Fitted[float] = 0.26
"""The window and the exponent of the power mean of the squared gradient. A sparse gradient has few
unknowns, and so is better determined than its mean square implies. More of the second counts that
less."""
LEVEL_GAIN: Fitted[float] = 0.78
"""A Wiener estimate's squared gradient over the adaptive prior's, which keeps edges sharper."""
LEVEL_FLOOR: Fitted[float] = 0.076
"""Added to the squared gradient, in its geometric mean. More widens the errors of flat areas."""

LEVELS = 3.0 ** np.arange(-14, 15)
"""The multiples of the scene's mean spectrum, over the noise, that are tabulated."""
_RINGS_AN_OCTAVE, _MOST_RING_WEIGHT, _ROUNDS = 2, 100, 6
_CURVATURE_STIFFNESS = 10.0


def laplacian(cycles: list[Array], scales: Scales) -> Array:
    """The squared response of forward differences, at frequencies given along each axis."""
    return np.asarray(
        sum((2 * a * np.sin(np.pi * f)) ** 2 for a, f in zip(scales, cycles, strict=True))
    )


def band_covariance(image: Array) -> Array:
    """The covariance across the bands of an image's differences, with a mean variance of 1."""
    parts = (np.diff(image, axis=axis).reshape(len(image), -1) for axis in (-2, -1))
    values, vectors = np.linalg.eigh(sum((part @ part.T).astype(float) for part in parts))
    values = np.maximum(values, 0) / (values[-1] or 1) + BAND_STD_FLOOR**2
    return vectors * (values / values.mean()) @ vectors.T


def scene_spectrum(image: Array, posterior: Posterior, scales: Scales, noise: float) -> Array:
    """The scene's radial power spectrum at the posterior's frequencies, over the `noise` variance.

    It is a smoothing spline of log power against log frequency. Each ring's periodogram is divided
    by its Wiener gain, and counts by the square of that gain.
    """
    cycles = np.ix_(*(np.arange(size) / (2 * size) for size in image.shape[1:]))
    squares, frequencies = laplacian([*cycles], scales), posterior.frequencies
    lowest = np.min(squares, where=squares > 0, initial=4.0)

    def ring_of(squares: Array) -> Array:
        return np.log2(np.maximum(squares, lowest) / lowest) * _RINGS_AN_OCTAVE / 2

    rings, places = (
        ring_of(squares).round().astype(int).ravel()[1:],
        ring_of(laplacian(frequencies.points, scales)),
    )
    count = max(int(places.max().round()), rings.max(initial=0), 2) + 1
    periodogram = sum(fft.dctn(band, norm="ortho", workers=thread_count()) ** 2 for band in image)
    counts = np.bincount(rings, minlength=count)
    measured = np.bincount(rings, np.ravel(periodogram)[1:], count) / np.maximum(counts, 1)
    measured = measured / (len(image) * noise) + 1e-6

    first, second = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    stiffness = _CURVATURE_STIFFNESS * second.T @ second + SLOPE_STIFFNESS * first.T @ first
    pull = -SLOPE_STIFFNESS * USUAL_SLOPE * math.log(2) / _RINGS_AN_OCTAVE * first.sum(0)
    nearest, gains = places.round().astype(int), np.ones(count)
    shares = np.bincount(nearest, frequencies.weights, count)
    for _ in range(_ROUNDS):
        weights = np.minimum(counts, _MOST_RING_WEIGHT) * gains**2 + 1e-9
        logs = np.linalg.solve(
            np.diag(weights) + stiffness, weights * np.log(measured / gains) + pull
        )
        power = np.exp(np.interp(places, np.arange(count), logs))
        kept = posterior.band_mean(posterior.wiener_gains(power)) * frequencies.weights
        gains = (np.bincount(nearest, kept, count) + 1e-12) / (shares + 1e-12)
        gains = np.maximum(gains, 1e-3)
    return power


def gradient_energy(image: Array, scales: Scales) -> Array:
    """The squared gradient at each pixel, as a mean over the bands and over both sides."""
    energy = np.zeros(image.shape[1:])
    for band in image:
        for axis, scale in enumerate(scales):
            steps = np.moveaxis((scale * np.diff(band, axis=axis)) ** 2 / (2 * len(image)), axis, 0)
            np.moveaxis(energy, axis, 0)[1:] += steps
            np.moveaxis(energy, axis, 0)[:-1] += steps
    return energy


def local_levels(energy: Array, posterior: Posterior, power: Array, scales: Scales) -> Array:
    """The places in `LEVELS` at which a Wiener estimate has these squared gradients over noise."""
    frequencies = posterior.frequencies
    weights = frequencies.weights * laplacian(frequencies.points, scales) * power
    expected = [
        level * weights @ posterior.band_mean(posterior.wiener_gains(level * power)) + 1e-300
        for level in LEVELS
    ]
    return np.interp(np.log(LEVEL_GAIN * energy + 1e-300), np.log(expected), np.arange(len(LEVELS)))


def local_energy(energy: Array, scales: Scales) -> Array:
    """The windowed power mean of a `gradient_energy`, with a floor."""
    typical = math.exp(np.log(energy + 1e-6 * energy.mean() + 1e-300).mean())
    roots = (energy + LEVEL_FLOOR * typical) ** LEVEL_MEAN_POWER
    return ndimage.gaussian_filter(roots, LEVEL_WINDOW_PX * np.array(scales)) ** (
        1 / LEVEL_MEAN_POWER
    )
