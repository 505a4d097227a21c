"""Frames with nothing in them that stays put on the detector while the scene moves."""

import numpy as np

from napari_convinv.calibration.spectra import roughest
from napari_convinv.model.boundary import fill_missing
from napari_convinv.model.spikes import find_spikes

_SIGMAS_A_MEDIAN = 1.48


def without_spikes(frames: np.ndarray, bank: np.ndarray) -> np.ndarray:
    """A copy with NaN for hot and dead pixels."""
    grains = (np.abs(grain[np.isfinite(grain)]) for grain in map(roughest, frames))
    noise = [np.median(grain) if grain.size else 0.0 for grain in grains]
    cleaned = frames.copy()
    cleaned[find_spikes(frames, _SIGMAS_A_MEDIAN * np.array(noise), bank)] = np.nan
    return cleaned


def completed(frames: np.ndarray) -> np.ndarray:
    """The middle that all frames saw, with its holes filled, at unit contrast; or zeros."""
    valid = np.isfinite(frames)
    if not valid.all():
        cuts = [_border(valid.mean(axis)) for axis in (2, 1)]
        middle = (slice(None), *(slice(cut, -cut or None) for cut in cuts))
        frames, valid = frames[middle], valid[middle]
        frames = fill_missing(frames, valid) if valid.any() else np.zeros(frames.shape)
    if not frames.size or not (contrast := np.sqrt(frames.var((1, 2), dtype=float).mean())):
        return np.zeros(frames.shape, np.float32)
    return (frames / contrast).astype(np.float32)


def _border(shares: np.ndarray) -> int:
    """How many lines to cut from both ends, given the share of each that each frame measured."""
    full = np.all(shares > shares.max(1, keepdims=True) / 2, 0)
    return int(max(full.argmax(), full[::-1].argmax()))
