"""The convolution that tells as much of each frequency as a coded imager does on average.

Averaged over all positions of its masks, ``A^T A`` is a convolution. It leaves out the aliasing
between frequencies, which the error model counts as noise.
"""

import numpy as np

from napari_convinv.error_bars.posterior import Frequencies
from napari_convinv.model.coding import Coding

Array = np.ndarray


def stationary_otfs(coding: Coding, frequencies: Frequencies, otfs: Array) -> Array:
    """Matrices ``(frequencies, S, S)`` whose Gram matrices are that average, for these `otfs`."""
    factor = coding.upsample
    pixel = np.prod([np.sinc(factor * f) / np.sinc(f) for f in frequencies.points], axis=0)
    grams = otfs.conj()[..., None] * otfs[..., None, :] * (pixel / factor)[:, None, None, None] ** 2
    if coding.detector_mask is not None:
        grams = grams * _second_moments(coding.detector_mask)
    if coding.scene_mask is not None:
        # A mask's pattern is taken as white: it spreads each frequency over all the others.
        means = coding.scene_mask.mean((2, 3))
        smooth = means[:, :, None] * means[:, None]
        spread = np.tensordot(frequencies.weights, grams, 1).real
        grams = grams * smooth + spread * (_second_moments(coding.scene_mask) - smooth)
    values, vectors = np.linalg.eigh(grams.sum(1))
    return np.sqrt(np.maximum(values, 0))[..., None] * vectors.conj().mT


def _second_moments(mask: Array) -> Array:
    """The mean over the pixels of the product of each pair of bands, ``(K, S, S)``."""
    rows = mask.reshape(*mask.shape[:2], -1).astype(float)
    return rows @ rows.mT / rows.shape[-1]
