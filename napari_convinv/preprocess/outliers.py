"""Hot and dead pixels: lone values that stand out more sharply than the PSFs allow."""

from collections.abc import Iterator

import numpy as np

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.tuning import Fitted

OUTLIER_THRESHOLD: Fitted[float] = 8.0
"""The least step from an outlier to its neighbours, in noise levels. More finds fewer."""
OUTLIER_MARGIN: Fitted[float] = 3.0
"""Its least prominence, over what a point source could have. More finds fewer."""
_STEPS = np.arange(-2, 3)


def find_outliers(
    images: np.ndarray, noise: np.ndarray, bank: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A rank-order test for impulse noise in ``(K, *frame)``; returns the index of the outliers.

    Each frame has its `noise` level, and NaN where it is left out.
    A volume is searched a plane at a time, against the sharpest that its PSFs are at any depth.
    """
    if images.ndim == 4:
        planes = images.reshape(-1, *images.shape[2:])
        places, *within = find_outliers(planes, np.repeat(noise, images.shape[1]), bank.max(-3))
        return *np.divmod(places, images.shape[1]), *within
    floors = OUTLIER_THRESHOLD * noise
    candidates = [_candidates(image, floor) for image, floor in zip(images, floors, strict=True)]
    frames = np.repeat(np.arange(len(images)), [len(each) for each in candidates])
    index = (frames, *np.unravel_index(np.concatenate(candidates), images.shape[1:]))
    excess, spread = _prominence(images, index)
    allowed = OUTLIER_MARGIN * (spread + noise[frames])
    if (found := excess > allowed).any():
        found &= excess > allowed * _sharpness(bank.reshape(-1, *bank.shape[-2:]))
    return tuple(part[found] for part in index)


def diagnose_outliers(count: int, removed: bool) -> Iterator[Diagnostic]:
    """What to tell the user of `count` outliers."""
    found = f"{count} lone pixel{'s' * (count != 1)}, sharper than the PSFs allow,"
    if count and removed:
        message = f"{found} {'were' if count > 1 else 'was'} left out as hot or dead."
        yield Diagnostic("outlier-pixels", "warning", message)
    elif count:
        message = f"{found} may be hot or dead, which spoils the image: set remove_spikes."
        yield Diagnostic("outlier-pixels", "error", message, {"remove_spikes": True})


def _candidates(image: np.ndarray, floor: float) -> np.ndarray:
    """The flat places that stand out from their two neighbours, in a row or in a column."""
    flat, found = image.ravel(), []
    for step in (1, image.shape[1]):
        steep = np.abs(flat[step:] - flat[:-step]) > floor
        places = np.flatnonzero(steep[step:] & steep[:-step]) + step
        before, after = flat[places - step], flat[places + step]
        allowed = OUTLIER_MARGIN * np.abs(after - before)
        found.append(places[np.abs(flat[places] - before) > allowed])
    return np.union1d(*found)


def _prominence(images: np.ndarray, index: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """How far each pixel lies beyond the range of the 24 around it, and that range.

    The lowest and the highest of those are left out, so that a second outlier does not hide it.
    """
    rows, cols = (
        (places[:, None] + _STEPS) % size
        for places, size in zip(index[1:], images.shape[1:], strict=True)
    )
    patches = images[index[0][:, None, None], rows[:, :, None], cols[:, None]].reshape(-1, 25)
    around = np.sort(np.delete(patches, 12, axis=1), axis=1)
    last = np.isfinite(around).sum(1) - 1
    low, high = around[:, 1], around[np.arange(len(around)), np.maximum(last - 1, 1)]
    return np.maximum(patches[:, 12] - high, low - patches[:, 12]), high - low


def _sharpness(psfs: np.ndarray) -> float:
    """The most that a point's image stands out, in ranges of its surroundings."""
    padded = np.pad(np.abs(psfs), ((0, 0), (2, 2), (2, 2)))
    peaks = np.unravel_index(padded.reshape(len(psfs), -1).argmax(1), padded.shape[1:])
    excess, spread = _prominence(padded, (np.arange(len(psfs)), *peaks))
    return float(np.max(excess / (spread + 1e-30)))
