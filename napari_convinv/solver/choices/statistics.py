"""How alike the bands are, by maximum likelihood from the measurements alone.

The scene is taken to be Gaussian, with power ``scale / laplacian^slope`` over spatial frequency
and a spread of ``(1 + j)^-decay`` in the j-th cosine across the bands. A frequency of y then has
covariance ``power H C H^H + noise_power I``. The three numbers are fitted on a fixed sample of
frequencies; a decay of 0 means independent bands.
"""

import numpy as np
from scipy import ndimage

from napari_convinv import tuning
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.detector import pad
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.priors.base import Statistics, spreads

_SCALES = np.geomspace(1e-7, 100, 200)
_LEVELS = np.geomspace(1e-4, 1e14, 800)
_MOST_SAMPLES, _FEWEST_SAMPLES = 800, 60
_WORK = 3e6


def fit_statistics(
    measurements: np.ndarray,
    operator: Convolution,
    noise_power: np.ndarray,
    roughness: float,
    support: np.ndarray,
) -> Statistics:
    """Fit the model. An image too small for that keeps the first guess at its `roughness`."""
    if measurements.ndim > 3:
        return Statistics(0.0, roughness)
    fourier, bands, (frames, rows, cols) = operator.fourier, operator.bands, measurements.shape
    down, along = fourier.frequencies()
    usable = np.hypot(down * rows, along * cols) >= tuning.LOWEST_CYCLES
    odds = (usable / (down**2 + along**2 + tuning.SAMPLING_FLOOR)).ravel()
    count = int(np.clip(_WORK / (frames**2 * max(frames, bands)), _FEWEST_SAMPLES, _MOST_SAMPLES))
    count = min(count, int(usable.sum()))
    if count < _FEWEST_SAMPLES:
        return Statistics(0.0, roughness)
    chosen = np.random.default_rng(0).choice(odds.size, count, False, odds / odds.sum())
    index = np.unravel_index(chosen, usable.shape)

    taper = np.outer(_taper(rows), _taper(cols))
    if not support.all():
        # Every band shares the edge of a field stop, which says nothing of how alike they are.
        depth = ndimage.distance_transform_edt(support)
        taper *= np.sin(np.pi / 2 * np.minimum(2 * depth / depth.max(), 1)) ** 4
    means = np.tensordot(measurements, taper, 2) / taper.sum()
    padded = pad((measurements - means[:, None, None]) * taper, fourier.grid)
    samples = fourier.forward(padded)[:, index[0], index[1]].T / np.linalg.norm(taper)
    # The taper leaks a little of each frequency into its neighbours: count that as noise.
    floor = np.broadcast_to(noise_power, fourier.shape)[index][:, None]
    floor = floor + tuning.TAPER_LEAK * np.sum(np.abs(samples) ** 2, axis=1, keepdims=True) / frames
    # For blur that varies, the first mode stands for the whole field.
    matrices = operator.at(chosen)[:, :frames] @ cosine_basis(bands).T
    laplacian = fourier.laplacian()
    steps = laplacian.ravel()[1 :: max(1, laplacian.size // 5000)]
    slopes = np.arange(*tuning.SLOPES)
    shapes = [laplacian[index] ** -slope / np.mean(steps ** (1 - slope) / 2) for slope in slopes]

    precisions = 1 / (1 + np.outer(_SCALES, _LEVELS))
    logs, fits = -np.log(precisions), []
    for decay in tuning.DECAYS if bands > 1 else tuning.DECAYS[:1]:
        coloured = matrices * spreads(bands, decay)
        gains, axes = np.linalg.eigh(coloured @ coloured.conj().swapaxes(1, 2))
        energies = (np.abs(np.einsum("nki,nk->ni", axes.conj(), samples)) ** 2 / floor).ravel()
        for shape in shapes:
            signal = (np.maximum(gains, 1e-30) * shape[:, None] / floor).ravel()
            # Equal signal levels, to a few percent, share one term of the likelihood.
            bins = np.clip(np.searchsorted(_LEVELS, signal), 0, len(_LEVELS) - 1)
            counts, sums = (np.bincount(bins, w, len(_LEVELS)) for w in (None, energies))
            misfit = logs @ counts + precisions @ sums
            fits.append((misfit.min(), decay, float(np.sqrt(_SCALES[misfit.argmin()]))))
    # With too few measurements, bands wrongly taken as independent are mixed up entirely.
    doubt = tuning.INDEPENDENCE_DOUBT if frames < bands else 0.0
    ranked = [
        (misfit + doubt * (decay < tuning.CORRELATED_DECAY), decay, scale)
        for misfit, decay, scale in fits
    ]
    return Statistics(*min(ranked)[1:])


def fixed_share(operator: Convolution, noise_to_step: np.ndarray) -> float:
    """The mean gain of a Wiener filter, given the noise's power over a typical step's square."""
    passed = operator.power() * (operator.frames / operator.bands) + 1e-30
    return float(np.mean(passed / (passed + noise_to_step * operator.fourier.laplacian())))


def _taper(size: int) -> np.ndarray:
    """Flat, with a raised cosine over the outer sixth at each end."""
    edge = np.minimum(np.arange(size) + 0.5, np.arange(size)[::-1] + 0.5) * 6 / size
    return np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2
