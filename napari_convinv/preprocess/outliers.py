"""Hot and dead pixels, cosmic-ray tracks and bright columns: all sharper than the PSFs allow."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.tuning import Fitted

OUTLIER_THRESHOLD: Fitted[float] = 8.0
"""The least step from an outlier to its neighbours, in noise levels. More finds fewer."""
OUTLIER_MARGIN: Fitted[float] = 3.0
"""Its least prominence, over what a point source could have. More finds fewer."""
TRACK_SHARPNESS: Fitted[float] = 3.0
"""The power of a point's own ridge ratio that a track must exceed. At 3, stars may be 1.7 times
narrower than a Gaussian PSF."""
_MOST_TRACKS = 0.02
"""The fraction of a frame beyond which ridges, other than columns, are the PSF's fault."""
_ACROSS = [(lag * i, lag * j) for lag in (1, 2) for i, j in ((1, 0), (0, 1), (1, 1), (1, -1))]
_PATCH = np.arange(-4, 5)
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


def find_tracks(images: np.ndarray, noise: np.ndarray, bank: np.ndarray) -> np.ndarray:
    """A mask of the ridges in ``(K, *frame)`` that no scene could show through these PSFs.

    Above the local median, a blurred image exceeds the mean of two opposite neighbours by no larger
    a ratio than the PSF does. This is the test of L.A.Cosmic, with its limit taken from the PSF.
    If much of a frame fails it, the PSF is at fault, and nothing is marked.
    """
    mask = np.zeros(images.shape, bool)
    for frame, sigma, psfs, out in zip(images, noise, bank, mask, strict=True):
        limits = _ridge_ratios(psfs.max(-3) if frame.ndim == 3 else psfs) ** TRACK_SHARPNESS
        planes = (x.reshape(-1, *x.shape[-2:]) for x in (frame, out))
        for plane, marks in zip(*planes, strict=True):
            if min(plane.shape) > len(_PATCH):
                _mark_tracks(plane, sigma, limits, marks)
    return mask


def _mark_tracks(plane: np.ndarray, sigma: float, limits: np.ndarray, marks: np.ndarray) -> None:
    floor, steep = OUTLIER_THRESHOLD * sigma, np.zeros(plane.shape, bool)
    # A ridge has a step to one side that outdoes the next one.
    for values, out in ((plane, steep), (plane.T, steep.T)):
        steps = np.diff(values, axis=0)
        out[2:] |= steps[1:] - 2 * np.abs(steps[:-1]) > floor / 2
        out[:-2] |= -steps[:-1] - 2 * np.abs(steps[1:]) > floor / 2
    rows, cols = np.nonzero(ndimage.binary_dilation(steep) if steep.any() else steep)
    if not 0 < len(rows) < 10 * _MOST_TRACKS * plane.size:
        return
    down, along = (
        np.clip(places[:, None] + _PATCH, 0, size - 1)
        for places, size in zip((rows, cols), plane.shape, strict=True)
    )
    patches = plane[down[:, :, None], along[:, None]]
    patches = np.where(np.isnan(patches), plane[rows, cols, None, None], patches)
    patches -= np.median(patches, (1, 2), keepdims=True)
    scatter = np.maximum(1.48 * np.median(np.abs(patches), (1, 2)), sigma)
    found, middle = np.zeros(len(rows), bool), len(_PATCH) // 2
    for (i, j), limit in zip(_ACROSS, limits, strict=True):
        sides = patches[:, middle + i, middle + j], patches[:, middle - i, middle - j]
        allowed = limit * (np.maximum(np.mean(sides, 0), 0) + scatter / 2)
        found |= patches[:, middle, middle] > allowed + 0.75 * OUTLIER_THRESHOLD * scatter
    in_column = np.bincount(cols, found)[cols] > len(plane) / 2
    if found.any() and np.sum(found & ~in_column) < _MOST_TRACKS * plane.size:
        # A track's rim is fainter, but no more part of the scene.
        near = np.s_[middle - 1 : middle + 2]
        each, row, col = np.nonzero(patches[found, near, near] > 3 * scatter[found, None, None])
        marks[down[found, near][each, row], along[found, near][each, col]] = True


def _ridge_ratios(psfs: np.ndarray) -> np.ndarray:
    """For each step of `_ACROSS`, the most that a PSF's core exceeds two opposite neighbours."""
    padded = np.pad(np.maximum(psfs, 0), ((0, 0), (2, 2), (2, 2)))
    peaks = padded.max((1, 2), keepdims=True)
    k, rows, cols = np.nonzero((padded >= peaks / 4) & (peaks > 0))
    sides = [padded[k, rows + i, cols + j] + padded[k, rows - i, cols - j] for i, j in _ACROSS]
    ratios = 2 * padded[k, rows, cols] / (np.array(sides, float) + 1e-6 * peaks.max() + 1e-30)
    return np.asarray(ratios.max(1, initial=1.2))


def diagnose_outliers(count: int, removed: bool) -> Iterator[Diagnostic]:
    """What to tell the user of `count` outliers."""
    found = f"{count} pixel{'s' * (count != 1)}, sharper than the PSFs allow,"
    if count and removed:
        message = (
            f"{found} {'were' if count > 1 else 'was'} masked as hot, dead or hit by cosmic rays."
        )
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
