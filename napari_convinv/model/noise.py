"""The noise level and the scene's roughness, estimated from the measurements alone."""

import math

import numpy as np

from napari_convinv.model.transfer import Transfer

_SAMPLES = 4096
_ENOUGH = 200
_MEDIAN_OF_NORMAL = 0.6744897501960817
_LAG = 3


def _stride(shape: tuple[int, ...]) -> int:
    return max(1, math.isqrt(shape[-2] * shape[-1] // _SAMPLES))


def _finest_detail(image: np.ndarray, order: int) -> np.ndarray:
    """Samples of a high-order difference along both axes, scaled to pass white noise unchanged."""
    taps = np.array([(-1) ** i * math.comb(order, i) for i in range(order + 1)], float)
    taps /= np.linalg.norm(taps)
    stride = 1 if np.isnan(image).any() else _stride(image.shape)
    for _ in range(2):
        reach = len(image) - order
        if reach > 0:
            image = np.add.reduce(
                [tap * image[i : i + reach : stride] for i, tap in enumerate(taps)]
            )
        image = image.T
    return np.abs(image[np.isfinite(image)])


def noise_levels(measurements: np.ndarray, robust: bool = True) -> np.ndarray:
    """The noise's standard deviation in each measurement; NaN marks pixels that are left out.

    Blur leaves little signal at the highest frequency, so what a sharp high-pass filter finds
    there is noise. A shorter filter is used when too many pixels are missing. The `robust`
    median suits uniform noise; the root mean square suits noise that follows the signal.
    """
    levels = np.zeros(len(measurements))
    for k, image in enumerate(measurements):
        for order in (6, 4, 3, 2, 1):
            detail = _finest_detail(image, order) if max(image.shape) > order else np.empty(0)
            if detail.size >= min(image.size / 4, _ENOUGH):
                break
        # Areas that were clipped or padded to a constant say nothing about the noise.
        detail = detail[detail > 1e-12 * detail.max(initial=0)] if robust else detail
        if detail.size and robust:
            levels[k] = np.median(detail) / _MEDIAN_OF_NORMAL
        elif detail.size:
            levels[k] = np.sqrt(np.mean(detail**2))
    return levels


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


def roughness(measurements: np.ndarray, transfer: Transfer, noise: float) -> float:
    """The root mean square step between neighbours in a scene that would explain the data.

    The scene is taken to have the 1 / frequency^2 spectrum of natural images. Second differences
    leave out the lowest frequencies, where the answer would depend on how alike the bands are.
    """
    stride = _stride(measurements.shape)
    down, along = transfer.fourier.frequencies()
    response = np.zeros(transfer.fourier.shape)
    squares = 0.0
    for images, frequency in ((measurements, down), (measurements.swapaxes(1, 2), along)):
        lag = min(_LAG, (images.shape[1] - 1) // 2)
        if lag:
            lines = images[:, :, ::stride]
            bends = lines[:, 2 * lag :: stride] + lines[:, : -2 * lag : stride]
            bends -= 2 * lines[:, lag:-lag:stride]
            squares += max(float(np.mean(bends**2)) - 6 * noise**2, 0.1 * noise**2)
            response += 16 * np.sin(np.pi * lag * frequency) ** 4
    spectrum = 2 / np.maximum(transfer.fourier.laplacian(), 1e-12)
    explained = float(np.mean(transfer.power * spectrum * response))
    return math.sqrt(squares / explained) if squares and explained else 1.0
