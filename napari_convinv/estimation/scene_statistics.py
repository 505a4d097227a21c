"""The scene's second-order statistics, from the measurements alone.

The scene is taken to be a Gaussian field with the power spectrum ``scale / laplacian^slope``, and a
standard deviation of ``(1 + j)^-decay`` in the j-th cosine across the bands. A frequency of y then
has the covariance ``power H C H^H + noise_power I``. A decay of 0 means independent bands.
"""

import math

import numpy as np
from scipy import ndimage

from napari_convinv.model.convolution import Convolution
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.model.operators import pad
from napari_convinv.preprocess.noise_level import sampling_stride
from napari_convinv.priors.base import CORRELATED_DECAY, SceneStatistics, spectral_std
from napari_convinv.tuning import Fitted

DECAYS: Fitted[tuple[float, ...]] = (0.0, 0.5, 1.0, 1.5, 2.0)
SLOPES: Fitted[tuple[float, float, float]] = (0.8, 2.01, 0.15)
"""The decays that are tried, and the slopes as a range. More fit better, slowly."""
SAMPLING_FLOOR: Fitted[float] = 0.002
"""Frequencies are drawn in proportion to 1 / (this + their square). More draws fewer low ones."""
LOWEST_CYCLES: Fitted[int] = 5
"""The lowest frequency, in cycles a frame. With more, the edges mislead less, and less is left."""
TAPER_LEAKAGE: Fitted[float] = 1e-4
"""The fraction of a frequency's power that counts as noise. More discounts H's weak directions."""
UNDERDETERMINED_LEAKAGE: Fitted[float] = 0.03
"""The same for an adaptive run's decay with K < S. Wide PSFs do not commute with the taper, and
what that leaves in the weak directions would pass for independent bands."""
INDEPENDENCE_THRESHOLD: Fitted[float] = 20.0
"""With K < S, the log likelihood by which independent bands must win. More mixes them up less."""
DIFFERENCE_LAG: Fitted[int] = 3
"""In pixels. With more, `gradient_rms` is less swayed by noise, and more by the scene's slope."""
LEAST_SIGNAL: Fitted[float] = 0.1
"""A floor on the differences' variance, over the noise's. More smooths a faint scene less."""
_SCALES = np.geomspace(1e-7, 100, 200)
_LEVELS = np.geomspace(1e-4, 1e14, 800)
_MOST_SAMPLES, _FEWEST_SAMPLES = 800, 60
_WORK = 3e6


def fit_statistics(
    measurements: np.ndarray,
    operator: Convolution,
    noise_power: np.ndarray,
    first_rms: float,
    support: np.ndarray,
    is_underdetermined: bool = False,
) -> SceneStatistics:
    """Maximise Whittle's likelihood by a grid search, on a fixed random sample of frequencies.

    `measurements` are ``(K, rows, cols)``. Volumes, and images too small to fit, keep `first_rms`.
    If the problem `is_underdetermined`, the directions in which H is weak are discounted.
    """
    if measurements.ndim > 3:
        return SceneStatistics(0.0, first_rms)
    fourier, bands, (frames, rows, cols) = operator.fourier, operator.bands, measurements.shape
    down, along = fourier.frequencies()
    usable = np.hypot(down * rows, along * cols) >= LOWEST_CYCLES
    odds = (usable / (down**2 + along**2 + SAMPLING_FLOOR)).ravel()
    count = int(np.clip(_WORK / (frames**2 * max(frames, bands)), _FEWEST_SAMPLES, _MOST_SAMPLES))
    count = min(count, int(usable.sum()))
    if count < _FEWEST_SAMPLES:
        return SceneStatistics(0.0, first_rms)
    chosen = np.random.default_rng(0).choice(odds.size, count, False, odds / odds.sum())
    index = np.unravel_index(chosen, usable.shape)

    taper = np.outer(_taper(rows), _taper(cols))
    if not support.all():
        # Every band shares the edge of a field stop, which says nothing of their correlation.
        depth = ndimage.distance_transform_edt(support)
        taper *= np.sin(np.pi / 2 * np.minimum(2 * depth / depth.max(), 1)) ** 4
    means = np.tensordot(measurements, taper, 2) / taper.sum()
    padded = pad((measurements - means[:, None, None]) * taper, fourier.grid)
    samples = fourier.forward(padded)[:, index[0], index[1]].T / np.linalg.norm(taper)
    # The taper leaks a little of each frequency into its neighbours: count that as noise.
    floor = np.broadcast_to(noise_power, fourier.shape)[index][:, None]
    leakage = UNDERDETERMINED_LEAKAGE if is_underdetermined else TAPER_LEAKAGE
    floor = floor + leakage * np.sum(np.abs(samples) ** 2, axis=1, keepdims=True) / frames
    # For blur that varies, the first mode stands for the whole field.
    matrices = operator.at(chosen)[:, :frames] @ cosine_basis(bands).T
    laplacian = fourier.laplacian()
    steps = laplacian.ravel()[1 :: max(1, laplacian.size // 5000)]
    slopes = np.arange(*SLOPES)
    shapes = [laplacian[index] ** -slope / np.mean(steps ** (1 - slope) / 2) for slope in slopes]

    precisions = 1 / (1 + np.outer(_SCALES, _LEVELS))
    logs, fits = -np.log(precisions), []
    for decay in DECAYS if bands > 1 else DECAYS[:1]:
        coloured = matrices * spectral_std(bands, decay)
        gains, axes = np.linalg.eigh(coloured @ coloured.conj().swapaxes(1, 2))
        energies = (np.abs(np.einsum("nki,nk->ni", axes.conj(), samples)) ** 2 / floor).ravel()
        for shape in shapes:
            signal = (np.maximum(gains, 1e-30) * shape[:, None] / floor).ravel()
            # Equal signal levels, to a few percent, share one term of the likelihood.
            bins = np.clip(np.searchsorted(_LEVELS, signal), 0, len(_LEVELS) - 1)
            counts, sums = (np.bincount(bins, w, len(_LEVELS)) for w in (None, energies))
            cost = logs @ counts + precisions @ sums
            fits.append((cost.min(), decay, float(np.sqrt(_SCALES[cost.argmin()]))))
    # With too few measurements, bands wrongly taken as independent are mixed up entirely.
    threshold = INDEPENDENCE_THRESHOLD if frames < bands else 0.0
    ranked = [
        (cost + threshold * (decay < CORRELATED_DECAY), decay, scale) for cost, decay, scale in fits
    ]
    return SceneStatistics(*min(ranked)[1:])


def gradient_rms(measurements: np.ndarray, operator: Convolution, noise: float) -> float:
    """The RMS difference between neighbouring pixels of the scene, by the method of moments.

    The scene is taken to have the 1 / frequency^2 spectrum of natural images, scaled to explain the
    measurements' second differences. Those leave out the lowest frequencies, where the answer would
    depend on how correlated the bands are.
    """
    stride = sampling_stride(measurements.shape)
    measurements = measurements.reshape(-1, *measurements.shape[-2:])
    down, along = operator.fourier.frequencies()[-2:]
    response = np.zeros(operator.fourier.shape)
    squares = 0.0
    for images, frequency in ((measurements, down), (measurements.swapaxes(1, 2), along)):
        lag = min(DIFFERENCE_LAG, (images.shape[1] - 1) // 2)
        if lag:
            lines = images[:, :, ::stride]
            second = lines[:, 2 * lag :: stride] + lines[:, : -2 * lag : stride]
            second -= 2 * lines[:, lag:-lag:stride]
            squares += max(float(np.mean(second**2)) - 6 * noise**2, LEAST_SIGNAL * noise**2)
            response += 16 * np.sin(np.pi * lag * frequency) ** 4
    spectrum = 2 / np.maximum(operator.fourier.laplacian(), 1e-12)
    explained = float(np.mean(operator.power() * spectrum * response))
    return math.sqrt(squares / explained) if squares and explained else 1.0


def wiener_gain(operator: Convolution, noise_to_gradient: np.ndarray) -> float:
    """The mean gain of a Wiener filter: the fraction of the image that the data determines.

    `noise_to_gradient` is the noise's power spectrum over the square of `gradient_rms`.
    """
    power = operator.power() * (operator.frames / operator.bands) + 1e-30
    return float(np.mean(power / (power + noise_to_gradient * operator.fourier.laplacian())))


def _taper(size: int) -> np.ndarray:
    """A Tukey window, with a raised cosine over the outer sixth at each end."""
    edge = np.minimum(np.arange(size) + 0.5, np.arange(size)[::-1] + 0.5) * 6 / size
    return np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2
