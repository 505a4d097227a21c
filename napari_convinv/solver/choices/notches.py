"""The error of a single image, read from the frequencies that its blur removes.

A camera's processing smooths its noise, and a measured PSF is never exact. Both leave the highest
frequency clean, and with one image for one slice the fit absorbs both. They still show where the
PSF passes nothing. A scene's power changes slowly with frequency, so within a small cell of the
spectrum the data has the power ``scene |H|^2 + error^2``, with one `scene` a cell.
"""

import numpy as np
from scipy import ndimage

from napari_convinv import tuning
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.detector import pad

_SMALLEST_SIDE = 48
_MOST_SAMPLES = 6000
# Under the taper, this many neighbouring frequencies count as one independent sample.
_ALIKE = 4.0
_RISES = 2.0 ** np.arange(0, 6.1, 0.25)
_SCORING_STEPS = 8


def error_in_notches(image: np.ndarray, operator: Convolution, noise: float) -> float:
    """The error's level, if the spectrum of `image` shows that it exceeds `noise`; else `noise`."""
    fourier, (rows, cols) = operator.fourier, image.shape
    if min(rows, cols) < _SMALLEST_SIDE:
        return noise
    taper = np.outer(np.hanning(rows), np.hanning(cols))
    padded = pad((image - np.average(image, weights=taper)) * taper, fourier.grid)
    power = np.abs(fourier.forward(padded)) ** 2 / np.sum(taper**2)
    # The taper spreads each frequency over its neighbours, which partly fills the notches.
    spread = 0.65 * np.array([fourier.grid[1] / cols, fourier.grid[0] / rows])
    passed = ndimage.gaussian_filter(
        operator.power(), spread, output=float, mode=("wrap", "mirror")
    )

    down, along = np.broadcast_arrays(*fourier.frequencies())
    places = down // tuning.NOTCH_CELL + 1j * (along // tuning.NOTCH_CELL)
    radius, rise = np.hypot(down, along), 1.0
    for inner, outer in tuning.NOTCH_RINGS:
        ring = np.flatnonzero((radius > inner) & (radius < outer))
        count = min(len(ring), _MOST_SAMPLES)
        independent = min(count, len(ring) * image.size / padded.size / _ALIKE)
        chosen = np.random.default_rng(0).choice(ring, count, replace=False)
        cells = np.unique(places.flat[chosen], return_inverse=True)[1]
        samples = power.flat[chosen] / noise**2, passed.flat[chosen] + 1e-30, cells
        misfits = np.array([_misfit(*samples, floor) for floor in _RISES**2])
        if 2 * independent * (misfits[0] - misfits.min()) > tuning.NOTCH_DOUBT:
            rise = max(rise, float(_RISES[misfits.argmin()]))
    return noise * rise


def _misfit(power: np.ndarray, passed: np.ndarray, cells: np.ndarray, floor: float) -> float:
    """Whittle's mean negative log likelihood, with each cell's scene at its best."""
    scene = np.bincount(cells, power) / np.bincount(cells, passed)
    for _ in range(_SCORING_STEPS):
        weights = passed / (scene[cells] * passed + floor) ** 2
        best = np.bincount(cells, weights * (power - floor)) / np.bincount(cells, weights * passed)
        scene = np.maximum(best, 0.1 * scene)  # A whole step could go below zero.
    expected = scene[cells] * passed + floor
    return float(np.mean(np.log(expected) + power / expected))
