"""Each frame's gain, from the broadest features of the frames.

The frames' means alone will not do, since each PSF draws its own share of light from beyond the
frame. So each frame is reduced to a few cosines, whose joint covariance follows exactly from the
PSFs, and the gains are those that leave the means least surprising, given the rest.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from napari_convinv.calibration.spectra import adjoint, noise_variances, responses, waves

_COMPONENTS, _QUICK_COMPONENTS, _MOST_A_SIDE = 1024, 256, 8
# The variance of the bands' common mean, over the square of the scene's level.
_COMMON_MEAN = 100.0
_MODEL_ERROR, _ROUNDING = 1e-6, 1e-12
_FLICKERS = np.geomspace(1e-3, 1, 31)


class Gains(NamedTuple):
    """What `fit_gains` finds."""

    values: np.ndarray
    """With mean 1. Combinations that the data says little about stay near 1."""
    evidence: float
    """The gain in log-likelihood over even light."""
    offsets_fit_better: bool
    """Whether it is the background that changes, rather than the exposure."""


def fit_gains(
    frames: np.ndarray, bank: np.ndarray, bands: np.ndarray, periodic: bool, quick: bool
) -> Gains:
    """Fit complete frames of about unit contrast, whose scene has the band covariance `bands`."""
    most = math.isqrt((_QUICK_COMPONENTS if quick else _COMPONENTS) // len(frames))
    side = min(max(most, 2), _MOST_A_SIDE)
    if periodic:
        # The means are exact, wherever the frames lie. The rest only tells gains from offsets.
        side = 1 if quick else 3
    seen, means = _whitened(frames, bank, bands, side, periodic)
    # Only the means are asked to fit: how busy a frame is depends on its bands as well.
    probes, strengths, _ = np.linalg.svd(means, full_matrices=False)
    probes = probes[:, strengths > 1e-12 * strengths[0]]
    free = linalg.null_space(np.ones((1, len(frames))))
    directions, precisions, changes = np.linalg.svd(probes.T @ seen @ free, full_matrices=False)
    misfits, changes = directions.T @ probes.T @ seen.sum(1), free @ changes.T
    best = 1 - changes @ (misfits * precisions / (precisions**2 + 1))
    with_gains = np.sum((seen @ best) ** 2)
    with_offsets = np.sum(seen.sum(1) ** 2) - np.sum((probes.T @ seen.sum(1)) ** 2)
    variance = max(with_gains / len(seen), 0.1) if side > 1 else 1.0
    # The size of the flicker is fitted too, and says how far each combination is believed.
    ratios = (_FLICKERS[:, None] * precisions) ** 2 / variance
    shares = ratios / (1 + ratios)
    evidence = np.sum(shares * misfits**2 / variance - np.log1p(ratios), 1) / 2
    factors = 1 - changes @ (shares[evidence.argmax()] * misfits / (precisions + 1e-12))
    gains = 1 / np.maximum(factors, 1e-3)
    return Gains(gains / gains.mean(), evidence.max(), with_gains > 2 * with_offsets + len(seen))


def _whitened(
    frames: np.ndarray, bank: np.ndarray, bands: np.ndarray, side: int, periodic: bool
) -> list[np.ndarray]:
    """As columns, each frame's cosines and its mean alone, in units of what the model allows."""
    down, across = (_cosines(size, side, periodic) for size in frames.shape[1:])
    seen = (down @ frames @ across.T).reshape(len(frames), -1)
    is_mean = np.arange(side**2) == 0
    covariance = _covariance(bank, bands, down, across, periodic)
    expected = np.diag(covariance).reshape(seen.shape)[:, 1:].sum()
    covariance *= np.sum(seen[:, 1:] ** 2) / (expected or 1.0)
    noise = np.repeat(noise_variances(frames), side**2) + _MODEL_ERROR * np.diag(covariance)
    covariance += np.diag(noise + 1e-8)
    # Each band's mean is about as far from the next as their contrasts are.
    sums, contrasts = bank.sum((2, 3), dtype=float), np.sqrt(np.diag(bands))
    level = np.mean(seen[:, 0] ** 2) / (np.mean((np.abs(sums) @ contrasts) ** 2) or 1.0)
    spread = bands + _COMMON_MEAN * np.outer(contrasts, contrasts)
    covariance[:: side**2, :: side**2] += level * sums @ spread @ sums.T
    covariance += np.diag(_ROUNDING * np.diag(covariance))
    root = linalg.cholesky(covariance, lower=True, check_finite=False)
    return [
        linalg.solve_triangular(root, linalg.block_diag(*rows).T, lower=True, check_finite=False)
        for rows in (seen, seen * is_mean)
    ]


def _cosines(size: int, count: int, periodic: bool) -> np.ndarray:
    """The slowest orthonormal waves along one axis, as rows. The first is constant."""
    angles, orders = np.pi * (np.arange(size) + 0.5) / size, np.arange(count)[:, None]
    phases = (
        (orders + 1) // 2 * 2 * angles - orders % 2 * np.pi / 2 if periodic else orders * angles
    )
    return np.cos(phases) / np.linalg.norm(np.cos(phases), axis=1, keepdims=True)


def _covariance(
    bank: np.ndarray, bands: np.ndarray, down: np.ndarray, across: np.ndarray, periodic: bool
) -> np.ndarray:
    """The covariance of every frame's cosines, in no unit."""
    axes, pairs = [], []
    for shapes, reach in zip((down, across), bank.shape[-2:], strict=True):
        count, size = shapes.shape
        period = size if periodic else size + max(size, reach)
        last = 1 if periodic else math.ceil(2 * count * period / size)
        axes.append(np.arange(-last, last + 1) / period)
        spectra = shapes @ waves(-axes[-1], np.arange(size)).T
        pairs.append(spectra[:, None] * spectra.conj())
    response = responses(bank, *axes) @ np.linalg.cholesky(bands)
    signal = response @ adjoint(response)
    features = np.einsum("aci,bdj,ijkl->kablcd", *pairs, signal, optimize=True).real
    return features.reshape(math.isqrt(features.size), -1)
