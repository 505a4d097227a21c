"""A first estimate of the noise, as white, from the highest frequencies; and of the outliers."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_convinv.errors import NoSignalError
from napari_convinv.preprocess.outliers import find_outliers, find_tracks
from napari_convinv.preprocess.stack import Frames, with_detector_noise
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted

Array = np.ndarray

UNEVEN_NOISE: Fitted[float] = 1.5
"""The ratio of noise levels beyond which each measurement keeps its own. More pools more often."""
FEWEST_FOR_OWN_NOISE: Fitted[int] = 1000
"""The pixels that a frame needs for that. With more, larger frames still share a steadier level."""
QUIETEST_FRAME: Fitted[float] = 0.1
"""A floor on a frame's level, over the median. With more, one that only seems clean counts less."""
NEGATIVE_THRESHOLD: Fitted[float] = 5.0
"""In noise levels below zero, from where a pixel counts as negative."""
COUNT_DISPERSION: Fitted[tuple[float, float]] = (0.7, 2.0)
"""The range of the variance over the mean in which whole numbers are taken for photon counts."""
_FEWEST_ZEROS = 0.002
LEAST_NOISE = 1e-5
"""No measurement is taken to be cleaner than this, relative to its own root mean square."""
# Outliers hide others beside them, and inflate the noise level.
_OUTLIER_ROUNDS = 3
_SAMPLES = 4096
_ORDERS = (6, 4, 3, 2, 1)
# Three standard errors of the median, for one sample.
_CONFIDENCE = 3.5
# Overlapping samples are correlated: so many for each order of the difference count as one.
_CORRELATED = 1.5
_MEDIAN_OF_NORMAL = 0.6744897501960817
_PEAKS_OF_NORMAL = 1.59  # The quantile in `_pulse_levels`.
_WIDEST_GAP = 6


class PixelCounts(NamedTuple):
    """Counts on a chunk's core, which add up over the chunks of a stack."""

    outliers: int = 0
    negative: int = 0
    """Of the pixels `sampled`, those that no non-negative image explains."""
    sampled: int = 0


@dataclass(frozen=True, eq=False)
class WhiteNoiseEstimate:
    """In the data's own units."""

    frames: Frames
    """With NaN for the outliers too, if they are removed."""
    valid: Array
    rms: float
    """The root mean square of the measurements."""
    sigma: Array
    """Each measurement's standard deviation; under Poisson noise, that at the mean intensity."""
    is_estimated: bool
    """Whether it was not given."""
    counts: PixelCounts


def estimate_white_noise(frames: Frames, settings: Settings) -> WhiteNoiseEstimate:
    """Alternate `noise_levels` and `find_outliers`, removing those if the settings ask for it."""
    values, outliers = frames.values, np.zeros(frames.values.shape, bool)
    for attempt in range(_OUTLIER_ROUNDS + 1):
        valid = np.isfinite(values)
        known = values.ravel() if valid.all() else values[valid]
        mean = float(known.mean())
        if settings.noise == "poisson" and mean <= 0:
            raise NoSignalError("All the signal is in isolated pixels: turn remove_spikes off.")
        rms = math.sqrt(np.dot(known, known) / known.size) or 1.0
        sigma = _sigmas(values, frames.sensitivity, settings, mean, rms)
        # A mask's pattern would pass for outliers.
        if attempt == _OUTLIER_ROUNDS or frames.blur.coding is not None:
            break
        # In the faintest light a single photon is many times the standard deviation.
        scale = np.maximum(sigma, sigma**2 / mean) if settings.noise == "poisson" else sigma
        if settings.is_automatic:
            scale = np.maximum(scale, _pulse_levels(values))
        found = find_outliers(values, scale, frames.blur.modes[: len(values)])
        known_before, outliers[found] = np.count_nonzero(outliers), True
        if settings.is_automatic and settings.removes_outliers and not attempt:
            outliers |= find_tracks(values, scale, frames.blur.modes[: len(values)])
        if not settings.removes_outliers or np.count_nonzero(outliers) == known_before:
            break
        values = np.where(outliers, np.nan, values)
    summary, sample = frames.blur.mode_summary, values[..., *frames.core][..., ::3, ::3]
    negative = 0
    if settings.nonnegative and summary.sums.sum() >= 0.99 * summary.row_profile.sum():
        negative = int(np.count_nonzero(-NEGATIVE_THRESHOLD * sigma > sample.T))
    counts = PixelCounts(int(np.count_nonzero(outliers[..., *frames.core])), negative, sample.size)
    given = settings.gain if settings.noise == "poisson" else settings.noise_sigma
    if frames.blur.coding is not None and given == "auto":
        sigma = np.full(len(sigma), np.sqrt(np.mean(sigma**2)))
    cleaned = replace(frames, values=values)
    return WhiteNoiseEstimate(cleaned, valid, rms, sigma, given == "auto", counts)


def are_photon_counts(frames: Frames) -> bool:
    """Whether the frames hold few counts, in any unit, whose variance is about their mean.

    They are multiples of one step; or mostly zero, if they were divided by an exposure map.
    With no zeros, the counts are high enough for a Gaussian model of the shot noise to do as well.
    """
    values = frames.values if frames.sensitivity is None else frames.values * frames.sensitivity
    sample = values.ravel()[:: 1 + values.size // _SAMPLES // 4]
    sample = sample[np.isfinite(sample)]
    if not sample.any() or sample.min() or (zeros := np.mean(sample == 0)) < _FEWEST_ZEROS:
        return False
    step = np.quantile(sample[sample > 0], 0.25 * (zeros > 0.5), method="lower")
    if zeros <= 0.5 and np.abs(sample / step - np.round(sample / step)).max() > 1e-2:
        return False
    # Neighbours' differences over their sums, which no bright star can sway.
    rows = values[..., :: sampling_stride(values.shape), :] / step
    a, b, c = rows[..., :-2], rows[..., 1:-1], rows[..., 2:]
    lit = (expected := a + 4 * b + c) > 0
    ratios = np.minimum((a - 2 * b + c)[lit] ** 2 / expected[lit], 16.0)
    return bool(ratios.size and COUNT_DISPERSION[0] < ratios.mean() < COUNT_DISPERSION[1])


def _pulse_levels(values: Array) -> Array:
    """For each frame, the Gaussian noise level whose peaks are as high as its common ones.

    In faint light single photons are such peaks, far above the read noise. Outliers are rarer.
    """
    if min(values.shape[-2:]) < 16:
        return np.zeros(len(values))
    step = sampling_stride(values.shape)
    above, rows, below = (values[..., i : values.shape[-2] - 2 + i : step, :] for i in range(3))
    around = np.max([rows[..., :-2], rows[..., 2:], above[..., 1:-1], below[..., 1:-1]], 0)
    peaks = np.nan_to_num(rows[..., 1:-1] - around)
    return np.quantile(peaks.reshape(len(values), -1), 0.985, axis=1) / _PEAKS_OF_NORMAL


def _sigmas(
    values: Array, sensitivity: Array | None, settings: Settings, mean: float, rms: float
) -> Array:
    """The stated levels; or else one pooled level, unless the frames clearly differ."""
    count, gaussian = len(values), settings.noise != "poisson"
    if settings.noise == "gaussian" and settings.noise_sigma != "auto":
        return np.resize(np.array(settings.noise_sigma, float), count)
    if not gaussian and settings.gain != "auto":
        return np.full(count, math.sqrt(settings.gain * mean))
    if sensitivity is not None:
        values = with_detector_noise(values, sensitivity ** (1 if gaussian else 0.5))
    levels = noise_levels(values, robust=gaussian)
    found = levels[levels > 0]
    pooled = max(math.sqrt(np.mean(found**2)) if found.size else 0.0, LEAST_NOISE * rms)
    # A weight that the user gives refers to ordinary least squares.
    may_differ = settings.is_adaptive or settings.weight == "auto"
    may_differ &= gaussian and values[0].size >= FEWEST_FOR_OWN_NOISE
    if may_differ and found.size and found.max() > UNEVEN_NOISE * found.min():
        least = QUIETEST_FRAME * np.median(found)
        return np.maximum(np.where(levels > 0, levels, pooled), least)
    return np.full(count, pooled)


def noise_levels(measurements: Array, robust: bool = True) -> Array:
    """The noise's standard deviation in each of ``(K, *frame)``, by high-order finite differences.

    Blur leaves little signal at the highest frequency, so what a sharp high-pass filter finds there
    is noise. The `robust` median absolute deviation suits uniform noise; the root mean square suits
    noise that follows the signal. NaN marks pixels that are left out.
    """
    return np.array([_noise_level(x.reshape(-1, x.shape[-1]), robust) for x in measurements])


def sampling_stride(shape: tuple[int, ...]) -> int:
    """The step along rows and columns that leaves a few thousand pixels of a plane."""
    return max(1, math.isqrt(shape[-2] * shape[-1] // _SAMPLES))


def _noise_level(image: Array, robust: bool, lag: int = 1) -> float:
    """Between holes a lower order finds more samples but more signal: the lowest bound wins.

    Where no measured pixels are neighbours, as in one colour of a mosaic, it steps over the gaps.
    """
    has_holes, found = bool(np.isnan(image).any()), []
    for order in (order for order in _ORDERS if order < max(image.shape)):
        samples = _high_pass(image, order, 1 if has_holes else sampling_stride(image.shape), lag)
        count = samples.size
        # Areas that were clipped or padded to a constant say nothing about the noise.
        samples = samples[samples > 1e-12 * samples.max(initial=0)] if robust else samples
        if samples.size:
            if robust:
                level = np.median(samples) / _MEDIAN_OF_NORMAL
            else:
                level = np.sqrt(np.mean(samples**2))
            independent = samples.size / (1 + _CORRELATED * order)
            found.append((level * math.exp(_CONFIDENCE / math.sqrt(independent)), level))
        if not has_holes and count >= min(image.size, _SAMPLES) / 4:
            return float(level) if samples.size else 0.0
    if has_holes and not found and lag < _WIDEST_GAP:
        return _noise_level(image, robust, lag + 1)
    return float(min(found, default=(0, 0))[1])


def _high_pass(image: Array, order: int, stride: int, lag: int) -> Array:
    """Magnitudes of a separable finite difference, scaled to pass white noise unchanged."""
    taps = np.array([(-1) ** i * math.comb(order, i) for i in range(order + 1)], float)
    taps /= np.linalg.norm(taps)
    for _ in range(2):
        if len(image) > order * lag:
            windows = sliding_window_view(image, order * lag + 1, axis=0)
            image = np.einsum("ijk,k->ij", windows[::stride, :, ::lag], taps)
        image = image.T
    return np.abs(image[np.isfinite(image)])
