"""Each frame's gain, by generalised least squares on its lowest spatial frequencies.

The frames' means are not enough, since each PSF collects a different flux from outside the frame.
So each frame is reduced to a few DCT coefficients, whose joint Gaussian covariance follows from the
PSFs. The gains maximise the likelihood of the means given the other coefficients, and are shrunk
towards 1 by empirical Bayes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from napari_convinv.registration.patches import adjoint, dft_matrix, noise_variances, weighted_otfs

# Coefficients over all frames, in the full and the quick fit; and at most along one axis.
_COMPONENTS, _QUICK_COMPONENTS, _MAX_PER_AXIS = 1024, 256, 8
# The variance of the bands' common mean, over the square of the scene's level.
_COMMON_MEAN_VARIANCE = 100.0
_MODEL_ERROR, _ROUNDING = 1e-6, 1e-12
_GAIN_PRIOR_STDS = np.geomspace(1e-3, 1, 31)


class GainEstimate(NamedTuple):
    """The estimated gains of the frames."""

    values: np.ndarray
    """``(K,)``, with mean 1. Poorly determined combinations stay near 1."""
    log_likelihood_ratio: float
    """The log of the marginal likelihood ratio to equal gains."""
    offsets_fit_better: bool
    """Whether background offsets explain the frames better than gains do."""


def fit_gains(
    frames: np.ndarray, bank: np.ndarray, bands: np.ndarray, periodic: bool, quick: bool
) -> GainEstimate:
    """Fit complete frames of about unit contrast, whose scene has the band covariance `bands`."""
    affordable = math.isqrt((_QUICK_COMPONENTS if quick else _COMPONENTS) // len(frames))
    side = min(max(affordable, 2), _MAX_PER_AXIS)
    if periodic:
        # The means are exact under any shift. The other coefficients only tell gains from offsets.
        side = 1 if quick else 3
    coefficients, means = _whitened(frames, bank, bands, side, periodic)
    # Only the means are fitted, since a frame's contrast also depends on its bands.
    mean_basis, singular_values, _ = np.linalg.svd(means, full_matrices=False)
    mean_basis = mean_basis[:, singular_values > 1e-12 * singular_values[0]]
    zero_sum = linalg.null_space(np.ones((1, len(frames))))
    directions, precisions, changes = np.linalg.svd(
        mean_basis.T @ coefficients @ zero_sum, full_matrices=False
    )
    residuals, changes = directions.T @ mean_basis.T @ coefficients.sum(1), zero_sum @ changes.T
    best = 1 - changes @ (residuals * precisions / (precisions**2 + 1))
    with_gains = np.sum((coefficients @ best) ** 2)
    with_offsets = np.sum(coefficients.sum(1) ** 2) - np.sum(
        (mean_basis.T @ coefficients.sum(1)) ** 2
    )
    variance = max(with_gains / len(coefficients), 0.1) if side > 1 else 1.0
    # The gains' prior standard deviation maximises the marginal likelihood, over a grid.
    ratios = (_GAIN_PRIOR_STDS[:, None] * precisions) ** 2 / variance
    wiener_gains = ratios / (1 + ratios)
    log_likelihood_ratio = np.sum(wiener_gains * residuals**2 / variance - np.log1p(ratios), 1) / 2
    factors = 1 - changes @ (
        wiener_gains[log_likelihood_ratio.argmax()] * residuals / (precisions + 1e-12)
    )
    gains = 1 / np.maximum(factors, 1e-3)
    return GainEstimate(
        gains / gains.mean(),
        log_likelihood_ratio.max(),
        with_gains > 2 * with_offsets + len(coefficients),
    )


def _whitened(
    frames: np.ndarray, bank: np.ndarray, bands: np.ndarray, side: int, periodic: bool
) -> list[np.ndarray]:
    """Each frame's low-frequency coefficients, and its mean alone, whitened by Cholesky.

    Both are ``(K side^2, K)``, with one column per frame.
    """
    down, across = (_low_frequency_basis(size, side, periodic) for size in frames.shape[1:])
    coefficients = (down @ frames @ across.T).reshape(len(frames), -1)
    is_mean = np.arange(side**2) == 0
    covariance = _covariance(bank, bands, down, across, periodic)
    expected = np.diag(covariance).reshape(coefficients.shape)[:, 1:].sum()
    covariance *= np.sum(coefficients[:, 1:] ** 2) / (expected or 1.0)
    noise = np.repeat(noise_variances(frames), side**2) + _MODEL_ERROR * np.diag(covariance)
    covariance += np.diag(noise + 1e-8)
    # The prior on the band means: covariance `bands`, plus a large common component.
    sums, band_std = bank.sum((2, 3), dtype=float), np.sqrt(np.diag(bands))
    level = np.mean(coefficients[:, 0] ** 2) / (np.mean((np.abs(sums) @ band_std) ** 2) or 1.0)
    mean_covariance = bands + _COMMON_MEAN_VARIANCE * np.outer(band_std, band_std)
    covariance[:: side**2, :: side**2] += level * sums @ mean_covariance @ sums.T
    covariance += np.diag(_ROUNDING * np.diag(covariance))
    root = linalg.cholesky(covariance, lower=True, check_finite=False)
    return [
        linalg.solve_triangular(root, linalg.block_diag(*rows).T, lower=True, check_finite=False)
        for rows in (coefficients, coefficients * is_mean)
    ]


def _low_frequency_basis(size: int, count: int, periodic: bool) -> np.ndarray:
    """The `count` lowest orthonormal DCT vectors as rows, or real Fourier ones if `periodic`."""
    angles, orders = np.pi * (np.arange(size) + 0.5) / size, np.arange(count)[:, None]
    phases = (
        (orders + 1) // 2 * 2 * angles - orders % 2 * np.pi / 2 if periodic else orders * angles
    )
    return np.cos(phases) / np.linalg.norm(np.cos(phases), axis=1, keepdims=True)


def _covariance(
    bank: np.ndarray, bands: np.ndarray, down: np.ndarray, across: np.ndarray, periodic: bool
) -> np.ndarray:
    """The joint covariance of all frames' coefficients, up to a constant."""
    axes, pairs = [], []
    for basis, psf_size in zip((down, across), bank.shape[-2:], strict=True):
        count, size = basis.shape
        period = size if periodic else size + max(size, psf_size)
        last = 1 if periodic else math.ceil(2 * count * period / size)
        axes.append(np.arange(-last, last + 1) / period)
        spectra = basis @ dft_matrix(-axes[-1], np.arange(size)).T
        pairs.append(spectra[:, None] * spectra.conj())
    response = weighted_otfs(bank, *axes) @ np.linalg.cholesky(bands)
    signal = response @ adjoint(response)
    features = np.einsum("aci,bdj,ijkl->kablcd", *pairs, signal, optimize=True).real
    return features.reshape(math.isqrt(features.size), -1)
