"""The frames of a point source: finding it, cropping to it, and their noise."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, signal

from napari_convinv.errors import ConvinvError
from napari_convinv.registration.patches import second_differences
from napari_convinv.steps import Steps

Array = np.ndarray

_FEWEST_PIXELS = 7
"""Along the rows and the columns."""
_DETECTION_SIGMAS = 7.0


class Noise(NamedTuple):
    """A variance of ``floor + gain * signal``: read noise and background, then shot noise."""

    floor: float
    gain: float

    @classmethod
    def of(cls, residual: Array, level: Array) -> "Noise":
        """By gamma regression of the residual's finest detail on the signal's level."""
        squares = _padded_second_differences(residual) ** 2
        known = np.isfinite(squares + level)
        squares, level = squares[known], np.maximum(level[known], 0)
        least = 1e-10 * level.max(initial=0) ** 2 + 1e-30
        variance = np.full(len(level), squares.mean() + least)
        for _ in range(8):
            design = np.column_stack([1 / variance, level / variance])
            scales = np.linalg.norm(design, axis=0) + 1e-30
            # The cap keeps a few pixels of sharp signal from passing for noise.
            found = optimize.nnls(design / scales, np.minimum(squares / variance, 25))[0] / scales
            variance = found[0] + found[1] * level + 0.1 * found[1] ** 2 + least
        return cls(found[0] + least, found[1])

    def weights(self, level: Array) -> Array:
        """Inverse variances. No pixel counts as quieter than one that expects a photon."""
        return 1 / (max(self.floor, self.gain**2) + self.gain * np.maximum(level, 0))


def _padded_second_differences(images: Array) -> Array:
    """`second_differences` in the shape of the images, with NaN on their edges."""
    detail = np.full_like(images, np.nan)
    detail[..., 1:-1, 1:-1] = second_differences(images)
    return detail


def check_frames(frames: Array, bank: Array) -> None:
    """Refuse frames that cannot show a point through `bank`."""
    if frames.ndim != bank.ndim - 1 or len(frames) != len(bank):
        axes = "planes, rows, cols" if bank.ndim == 5 else "rows, cols"
        raise ConvinvError(
            f"The frames have shape {frames.shape}, but the PSF describes ({len(bank)}, {axes}): "
            "give the frames of one point source, and the instrument that took them."
        )
    if min(*frames.shape[-2:], *bank.shape[-2:]) < _FEWEST_PIXELS:
        raise ConvinvError(
            f"The frames or the PSF are under {_FEWEST_PIXELS} pixels wide: give ones that hold "
            "the source's rings and some background."
        )
    known = frames[np.isfinite(frames)]
    if not known.size or not np.ptp(known):
        raise ConvinvError(
            "The frames are flat, or wholly left out: give ones that show a pinhole, a star or a "
            "bead."
        )


def cropped_to_source(frames: Array, bank: Array) -> Steps[Array]:
    """Each frame in `bank`'s window about the source, less its median, and with a peak of 1.

    The source is found near the brightest spot by a matched filter of each band's PSF. Hot pixels,
    and what lies outside the frame, are NaN.
    """
    window = np.array(bank.shape[2:])
    frames = np.array([_without_spikes(_less_median(frame)) for frame in frames])
    frames /= np.nanmax(np.abs(frames)) or 1
    spots = ndimage.uniform_filter(np.nan_to_num(frames), 3, axes=(-2, -1))
    brightest = np.array(np.unravel_index(spots.argmax(), spots.shape)[1:])
    corner, centres, sigmas = np.maximum(brightest - window, 0), [], []
    near = tuple(map(slice, corner, brightest + window))
    for frame, psfs in zip(frames, bank, strict=True):
        part = np.nan_to_num(frame[near]).astype("f4")
        # The square root keeps a bright core from outweighing the rings around it.
        part = np.sign(part) * np.sqrt(np.abs(part))
        score, centre = max(_match(part - part.mean(), np.sqrt(np.abs(psf))) for psf in psfs)
        centres.append(corner + centre)
        sigmas.append(score / (np.sqrt(np.mean(second_differences(part) ** 2)) + 1e-9))
        yield len(centres) / len(frames)
    surest = centres[np.argmax(sigmas)]
    crops = np.array(
        [
            _crop(frame, centre if sigma > _DETECTION_SIGMAS else surest, window)
            for frame, centre, sigma in zip(frames, centres, sigmas, strict=True)
        ]
    )
    if np.isfinite(second_differences(crops)).sum() < _FEWEST_PIXELS:
        raise ConvinvError(
            "Too many pixels around the source are left out to measure their noise: leave out "
            "fewer, or choose another source."
        )
    return crops


def smoothed(images: Array) -> Array:
    """The mean of the known pixels in each 3 x 3 neighbourhood."""
    sums, counts = (
        ndimage.uniform_filter(each, 3, axes=(-2, -1))
        for each in (np.nan_to_num(images), np.isfinite(images) * 1.0)
    )
    return sums / np.maximum(counts, 0.1)


def _less_median(frame: Array) -> Array:
    known = np.isfinite(frame)
    return np.where(known, frame - (np.median(frame[known]) if known.any() else 0), np.nan)


def _without_spikes(frame: Array) -> Array:
    """NaN where a pixel stands far above the noise, and 20 times as high as its neighbours."""
    filled, ring = np.nan_to_num(frame), np.arange(9).reshape(3, 3) != 4
    around = ndimage.maximum_filter(filled, footprint=ring, axes=(-2, -1), mode="mirror")
    sigma = 1.48 * np.median(np.abs(filled))
    scale = np.maximum(np.abs(around), sigma or np.abs(filled[filled != 0]).min(initial=np.inf))
    return np.where(filled > 20 * scale, np.nan, frame)


def _match(image: Array, psf: Array) -> tuple[float, tuple[int, ...]]:
    """The peak of the cross-correlation with `psf` at unit norm, and where its origin then lies."""
    template = np.flip(psf - psf.mean()).astype("f4")
    scores = signal.fftconvolve(image, template / (np.linalg.norm(template) or 1), "same")
    return scores.max(), tuple(map(int, np.unravel_index(scores.argmax(), scores.shape)))


def _crop(frame: Array, centre: Array, window: Array) -> Array:
    first = centre - window // 2
    low, high = np.maximum(first, 0), np.minimum(first + window, frame.shape)
    padding = np.column_stack([low - first, first + window - high])
    return np.pad(frame[tuple(map(slice, low, high))], padding, constant_values=np.nan)
