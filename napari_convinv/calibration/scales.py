"""Whether frames really differ in scale as their bank says, or were rescaled already."""

from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_convinv import tuning
from napari_convinv.model.resampling import warp

_SIDE, _PAIRS = 256, 3


def seem_unscaled(frames: Any, factors: np.ndarray) -> bool:
    """Whether neighbours in scale clearly match better as they are. `frames` may be lazy."""
    order, (rows, cols) = np.argsort(factors), (max(n - _SIDE, 0) // 2 for n in frames.shape[1:])
    middle = slice(rows, -rows or None), slice(cols, -cols or None)
    plain = undone = 0.0
    for first in set(np.linspace(0, len(order) - 2, _PAIRS).astype(int).tolist()):
        chosen = order[first : first + 2]
        pair = np.array([np.asarray(frames[int(k), *middle], float) for k in chosen])
        pair = np.array(
            [ndimage.gaussian_laplace(x, 1) for x in np.nan_to_num(pair, posinf=0, neginf=0)]
        )
        plain += _match(pair)
        undone += _match(warp(pair, np.zeros((2, 2)), factors[chosen] / factors[chosen].mean()))
    return plain > tuning.CLEARLY_UNSCALED * undone


def _match(pair: np.ndarray) -> float:
    """The correlation of two images at their best shift."""
    pair = pair * np.outer(*(np.hanning(size) ** 0.5 for size in pair.shape[1:]))
    first, second = fft.rfft2(pair)
    peak = fft.irfft2(first * second.conj(), pair.shape[1:]).max()
    return float(peak / (np.linalg.norm(pair, axis=(1, 2)).prod() or 1.0))
