"""Cleaning up measured PSFs: each step happens only on request, and is suggested when needed."""

from typing import Literal

import numpy as np
from scipy import ndimage

from napari_convinv.errors import ConvinvError
from napari_convinv.model.psf import Survey

_PLANE = (-2, -1)


def prepare_psf(
    bank: np.ndarray,
    *,
    background: float | Literal["auto"] | None = None,
    recentre: bool = False,
    pixel_ratio: float = 1.0,
    crop: int | None = None,
    normalise: bool = False,
) -> np.ndarray:
    """Apply the requested steps, in this order, to PSFs on the last two axes.

    `background` is subtracted and what falls below zero is clipped; "auto" is each PSF's median
    border value. `recentre` moves each PSF's centroid to the origin. `pixel_ratio` is the PSF's
    pixel size over the detector's: the light is shared out by area, so its sum is kept. `crop`
    keeps that many pixels a side around the origin, and `normalise` makes each sum 1.
    """
    if background is not None:
        level = _border_level(bank)[..., None, None] if background == "auto" else background
        bank = np.maximum(bank - level, 0)
    if recentre:
        bank = np.array(bank, np.result_type(bank, np.float32))
        for index in np.ndindex(bank.shape[:-2]):
            bank[index] = _centred(bank[index])
    if pixel_ratio != 1:
        rows, cols = (_overlaps(size, pixel_ratio) for size in bank.shape[-2:])
        bank = rows @ bank @ cols.T
    if crop is not None:
        top, left = (max(size // 2 - crop // 2, 0) for size in bank.shape[-2:])
        bank = bank[..., top : top + crop, left : left + crop]
    if normalise:
        sums = bank.sum(_PLANE, keepdims=True, dtype=float)
        if (sums < 0).any():
            raise ConvinvError("A PSF has a negative sum: subtract less background.")
        bank = bank / np.where(sums > 0, sums, 1)
    return bank


def psf_warnings(bank: np.ndarray, survey: Survey) -> list[str]:
    """What looks wrong with a bank, each with the setting that cures it."""
    found = []
    rows, cols = bank.shape[-2:]
    light = survey.row_light.sum(-1)
    lit = light > 0
    if min(rows, cols) >= 9:
        index = np.unravel_index(np.argmax(light), light.shape)
        level = float(_border_level(bank[index]))
        if level * rows * cols > 0.25 * light[index] and level < 0.5 * bank[index].max():
            found.append(
                f"The PSF seems to sit on a background of about {level:.3g}, or is cut off at its "
                "edge. If it was measured, set psf_background to 'auto'."
            )
    offsets = []
    for profile in (survey.row_light[lit], survey.col_light[lit]):
        places = np.arange(profile.shape[1]) - profile.shape[1] // 2
        core = np.maximum(profile - np.median(profile, axis=1, keepdims=True), 0) + 1e-9 * profile
        offsets.append(float(np.median(core @ places / core.sum(1))))
    if abs(offsets[0]) > max(2, rows / 10) or abs(offsets[1]) > max(2, cols / 10):
        found.append(
            f"The PSF lies {offsets[0]:+.0f} rows and {offsets[1]:+.0f} columns from its origin at "
            f"({rows // 2}, {cols // 2}), so the result shifts by as much. If that is not meant, "
            "set psf_recentre."
        )
    largest = survey.sums.max()
    if not 0.02 < largest < 20:
        found.append(
            f"The largest PSF sums to {largest:.3g}, so the result is divided by about that. "
            "If the sums are not meant as weights, set psf_normalise."
        )
    if not (measured := lit.reshape(-1, bank.shape[-3]).any(0)).all():
        found.append(
            f"The PSFs of band {int(np.argmin(measured))} are all zero, so nothing of it "
            "is measured: check the PSF bank."
        )
    return found


def _border_level(psfs: np.ndarray) -> np.ndarray:
    edges = (psfs[..., 0, :], psfs[..., -1, :], psfs[..., :, 0], psfs[..., :, -1])
    return np.median(np.concatenate(edges, axis=-1), axis=-1)


def _centred(psf: np.ndarray) -> np.ndarray:
    """`psf` moved so that the centroid of what stands clear of its background is at the origin."""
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
