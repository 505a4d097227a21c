"""Cleaning up measured PSFs: each step happens only on request, and is suggested when needed."""

from typing import Any, Literal

import numpy as np
from scipy import ndimage

from napari_convinv.errors import ConvinvError
from napari_convinv.model.psf import Survey, blurred_axes

_AXES = ("planes", "rows", "columns")
# Through focus: the outer peaks are below this share of the highest, the peaks rise and fall by
# at most this much more than they must, and the planes beside the focus overlap it this well.
_OUT_OF_FOCUS, _RIPPLE, _ALIKE = 0.8, 1.5, 0.6


def prepare_psf(
    bank: np.ndarray,
    *,
    background: float | Literal["auto"] | None = None,
    recentre: bool = False,
    pixel_ratio: float = 1.0,
    crop: int | None = None,
    normalise: bool = False,
) -> np.ndarray:
    """Apply the requested steps, in this order, to PSFs on the last two axes, or a 5D bank's three.

    `background` is subtracted and what falls below zero is clipped; "auto" is each PSF's median
    border value. `recentre` moves each PSF's centroid to the origin. `pixel_ratio` is the PSF's
    pixel size over the detector's: the light is shared out by area, so its sum is kept. `crop`
    keeps that many pixels a side around the origin, and `normalise` makes each sum 1.
    """
    axes = tuple(range(-blurred_axes(bank), 0))
    if background is not None:
        level = _border_level(bank, len(axes)) if background == "auto" else background
        bank = np.maximum(bank - level, 0)
    if recentre:
        bank = np.array(bank, np.result_type(bank, np.float32))
        for index in np.ndindex(bank.shape[: axes[0]]):
            bank[index] = _centred(bank[index])
    if pixel_ratio != 1:
        rows, cols = (_overlaps(size, pixel_ratio) for size in bank.shape[-2:])
        bank = rows @ bank @ cols.T
    if crop is not None:
        starts = (max(bank.shape[axis] // 2 - crop // 2, 0) for axis in axes)
        window: list[Any] = [..., *(slice(start, start + crop) for start in starts)]
        bank = bank[tuple(window)]
    if normalise:
        sums = bank.sum(axes, keepdims=True, dtype=float)
        if (sums < 0).any():
            raise ConvinvError("A PSF has a negative sum: subtract less background.")
        bank = bank / np.where(sums > 0, sums, 1)
    return bank


def psf_warnings(bank: np.ndarray, survey: Survey) -> list[str]:
    """What looks wrong with a bank, each with the setting that cures it."""
    found, shape = [], bank.shape[-blurred_axes(bank) :]
    light = survey.lights[0].sum(-1)
    lit = light > 0
    if min(shape[-2:]) >= 9:
        index = np.unravel_index(np.argmax(light), light.shape)
        level, peak = _border_level(bank[index], len(shape)).item(), bank[index].max()
        is_heavy = level * np.prod(shape) > 0.25 * light[index] and level < 0.5 * peak
        if is_heavy and not _is_computed_halo(bank, survey, index):
            found.append(
                f"The PSF seems to sit on a background of about {level:.3g}, or is cut off at its "
                "edge. If it was measured, set psf_background to 'auto'."
            )
    offsets = []
    for profile in (along[lit] for along in survey.lights):
        places = np.arange(profile.shape[1]) - profile.shape[1] // 2
        core = np.maximum(profile - np.median(profile, axis=1, keepdims=True), 0) + 1e-9 * profile
        offsets.append(float(np.median(core @ places / core.sum(1))))
    if len(shape) == 3:
        # Every plane of a widefield PSF holds as much light, so only its peak shows the focus.
        offsets[0] = float(np.median(bank[lit].max((2, 3)).argmax(1)) - shape[0] // 2)
    if all(_straddles(x.reshape(-1, x.shape[-1]).sum(0)) for x in survey.lights[-2:]):
        found.append(
            "The PSF's origin seems to be in its corner, as an FFT leaves it, and not in its "
            "middle: set psf_recentre."
        )
    elif any(abs(offset) > max(2, size / 10) for offset, size in zip(offsets, shape, strict=True)):
        place = " and ".join(map("{:+.0f} {}".format, offsets, _AXES[-len(shape) :]))
        found.append(
            f"The PSF lies {place} from its origin at {tuple(size // 2 for size in shape)}, so the "
            "result shifts by as much. If that is not meant, set psf_recentre."
        )
    largest = survey.sums.reshape(*light.shape, -1).sum(-1).max()
    if not 0.02 < largest < 20:
        found.append(
            f"The largest PSF sums to {largest:.3g}, so the result is divided by about that. "
            "If the sums are not meant as weights, set psf_normalise."
        )
    if not (measured := lit.reshape(-1, lit.shape[-1]).any(0)).all():
        found.append(
            f"The PSFs of band {int(np.argmin(measured))} are all zero, so nothing of it "
            "is measured: check the PSF bank."
        )
    return found


def is_through_focus(stack: np.ndarray) -> bool:
    """Whether the planes of `stack` look like one spot that comes into focus and leaves it."""
    peaks = stack.max((1, 2)).astype(float)
    focus = int(peaks.argmax())
    if max(peaks[0], peaks[-1]) >= _OUT_OF_FOCUS * peaks[focus] or peaks[focus] <= 0:
        return False
    rise_and_fall = 2 * peaks[focus] - peaks[0] - peaks[-1]
    near = stack[focus - 1 : focus + 2].reshape(3, -1).astype(float)
    overlaps = near @ near[1] / (np.linalg.norm(near, axis=1) * np.linalg.norm(near[1]) + 1e-300)
    return bool(np.abs(np.diff(peaks)).sum() < _RIPPLE * rise_and_fall and overlaps.min() > _ALIKE)


def _is_computed_halo(bank: np.ndarray, survey: Survey, index: tuple) -> bool:
    """A camera's background is constant or noisy. A sieve's other orders make faint rings."""
    edge, peak = bank[index][..., 0, :], bank[index[:-1]].max()
    is_symmetric = survey.asymmetry.sum() < 1e-3 * survey.row_light.sum()
    return bool(is_symmetric and 2 * edge.min() < np.median(edge) < 0.01 * peak)


def _straddles(profile: np.ndarray) -> bool:
    """Whether the light lies at both ends of an axis, and not between them."""
    if len(profile) < 5:
        return False
    quarter = len(profile) // 4
    first, middle, last = map(np.mean, np.split(profile, [quarter, len(profile) - quarter]))
    return bool(first + last > 4 * middle and min(profile[0], profile[-1]) > middle)


def _border_level(psfs: np.ndarray, axes: int) -> np.ndarray:
    """The median of the outer rows and columns of each PSF, which has so many `axes`."""
    edges = (psfs[..., 0, :], psfs[..., -1, :], psfs[..., :, 0], psfs[..., :, -1])
    return np.median(np.concatenate(edges, -1)[..., None], tuple(range(-axes, 0)), keepdims=True)


def _centred(psf: np.ndarray) -> np.ndarray:
    """`psf` moved so that the centroid of what stands clear of its background is at the origin."""
    lines = (np.moveaxis(np.abs(psf), axis, 0).reshape(n, -1) for axis, n in enumerate(psf.shape))
    wrapped = [_straddles(each.sum(1)) for each in lines]
    if all(wrapped[-2:]):
        psf = np.fft.fftshift(psf, np.flatnonzero(wrapped).tolist())
    above = psf - np.median(psf)
    core = np.where(above > 0.02 * above.max(), above, 0)
    if not core.any():
        return psf
    offset = np.array(psf.shape) // 2 - np.array(ndimage.center_of_mass(core))
    # A whole number of pixels: interpolating would blur the PSF.
    return ndimage.shift(psf, np.round(offset), order=0)


def _overlaps(size: int, ratio: float) -> np.ndarray:
    """The share of each old pixel in each new one; the two origins coincide."""
    edges = (np.arange(size + 1) - size // 2 - 0.5) * ratio
    reach = int(np.ceil(np.abs(edges).max() - 0.5))
    new = np.arange(-reach, reach + 2)[:, None] - 0.5
    return np.diff(np.clip((new - edges[:-1]) / ratio, 0, 1), axis=0)
