"""The noise level and the scene's roughness, estimated from the measurements alone."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_convinv import tuning
from napari_convinv.model.convolution import Convolution

_SAMPLES = 4096
_ORDERS = (6, 4, 3, 2, 1)
# Three standard errors of the median, for one sample.
_DOUBT = 3.5
# Overlapping samples are alike: so many for each order of the difference count as one.
_ALIKE = 1.5
_MEDIAN_OF_NORMAL = 0.6744897501960817
_WIDEST_GAP = 6


def _stride(shape: tuple[int, ...]) -> int:
    return max(1, math.isqrt(shape[-2] * shape[-1] // _SAMPLES))


def _finest_detail(image: np.ndarray, order: int, stride: int, lag: int) -> np.ndarray:
    """Samples of a high-order difference along both axes, scaled to pass white noise unchanged."""
    taps = np.array([(-1) ** i * math.comb(order, i) for i in range(order + 1)], float)
    taps /= np.linalg.norm(taps)
    for _ in range(2):
        if len(image) > order * lag:
            windows = sliding_window_view(image, order * lag + 1, axis=0)
            image = np.einsum("ijk,k->ij", windows[::stride, :, ::lag], taps)
        image = image.T
    return np.abs(image[np.isfinite(image)])


def noise_levels(measurements: np.ndarray, robust: bool = True) -> np.ndarray:
    """The noise's standard deviation in each measurement; NaN marks pixels that are left out.

    Blur leaves little signal at the highest frequency, so what a sharp high-pass filter finds
    there is noise. The `robust` median suits uniform noise; the root mean square suits noise
    that follows the signal.
    """
    return np.array([_noise_level(x.reshape(-1, x.shape[-1]), robust) for x in measurements])


def _noise_level(image: np.ndarray, robust: bool, lag: int = 1) -> float:
    """Between holes a shorter filter finds more room but more signal: the lowest bound wins.

    Where no measured pixels are neighbours, as in one colour of a mosaic, it steps over the gaps.
    """
    holed, found = bool(np.isnan(image).any()), []
    for order in (order for order in _ORDERS if order < max(image.shape)):
        detail = _finest_detail(image, order, 1 if holed else _stride(image.shape), lag)
        room = detail.size
        # Areas that were clipped or padded to a constant say nothing about the noise.
        detail = detail[detail > 1e-12 * detail.max(initial=0)] if robust else detail
        if detail.size:
            level = np.median(detail) / _MEDIAN_OF_NORMAL if robust else np.sqrt(np.mean(detail**2))
            independent = detail.size / (1 + _ALIKE * order)
            found.append((level * math.exp(_DOUBT / math.sqrt(independent)), level))
        if not holed and room >= min(image.size, _SAMPLES) / 4:
            return float(level) if detail.size else 0.0
    if holed and not found and lag < _WIDEST_GAP:
        return _noise_level(image, robust, lag + 1)
    return float(min(found, default=(0, 0))[1])


def filling_error(filled: np.ndarray, valid: np.ndarray) -> float:
    """As a level of white noise, the error made by copying neighbours into missing pixels."""
    squares = pairs = borders = 0.0
    for images, known in ((filled, valid), (filled.swapaxes(1, 2), valid.swapaxes(1, 2))):
        both = known[:, 1:] & known[:, :-1]
        squares += float(np.sum(np.diff(images, axis=1) ** 2, where=both, dtype=float))
        pairs += np.count_nonzero(both)
        borders += np.count_nonzero(known[:, 1:] != known[:, :-1])
    # A lone missing pixel has four borders, and is wrong by one step between neighbours.
    return math.sqrt(squares / max(pairs, 1) * borders / (4 * valid.size))


def roughness(measurements: np.ndarray, operator: Convolution, noise: float) -> float:
    """The root mean square step between neighbours in a scene that would explain the data.

    The scene is taken to have the 1 / frequency^2 spectrum of natural images. Second differences
    leave out the lowest frequencies, where the answer would depend on how alike the bands are.
    """
    stride = _stride(measurements.shape)
    measurements = measurements.reshape(-1, *measurements.shape[-2:])
    down, along = operator.fourier.frequencies()[-2:]
    response = np.zeros(operator.fourier.shape)
    squares = 0.0
    for images, frequency in ((measurements, down), (measurements.swapaxes(1, 2), along)):
        lag = min(tuning.ROUGHNESS_LAG, (images.shape[1] - 1) // 2)
        if lag:
            lines = images[:, :, ::stride]
            bends = lines[:, 2 * lag :: stride] + lines[:, : -2 * lag : stride]
            bends -= 2 * lines[:, lag:-lag:stride]
            squares += max(float(np.mean(bends**2)) - 6 * noise**2, tuning.LEAST_BENDS * noise**2)
            response += 16 * np.sin(np.pi * lag * frequency) ** 4
    spectrum = 2 / np.maximum(operator.fourier.laplacian(), 1e-12)
    explained = float(np.mean(operator.power() * spectrum * response))
    return math.sqrt(squares / explained) if squares and explained else 1.0
