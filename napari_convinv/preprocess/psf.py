"""Preparing measured PSFs. Each step is taken only on request, and suggested when needed."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from scipy import ndimage

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.model.blur import Blur
from napari_convinv.model.psf import PsfSummary, blurred_axes, summarise
from napari_convinv.model.resampling import stretch_psfs
from napari_convinv.solver.settings import Settings

_AXES = ("planes", "rows", "columns")
USUAL_SUMS = (0.02, 20)
"""Between these, a PSF's sum may be meant as a weight."""
_MIDPOINT_WEIGHTS = np.array([3, -25, 150, 150, -25, 3]) / 256
"""Lagrange interpolation of degree 5, halfway between samples."""


def prepare_psf(
    bank: np.ndarray,
    *,
    background: float | Literal["auto"] | None = None,
    recentre: bool = False,
    pixel_ratio: float = 1.0,
    scale: tuple[float, ...] | None = None,
    crop: int | None = None,
    normalise: bool = False,
) -> np.ndarray:
    """Apply the requested steps, in this order, to PSFs on the last two axes, or a 5D bank's three.

    `background` is subtracted and what falls below zero is clipped; "auto" is each PSF's median
    border value. `recentre` moves each PSF's centroid to the origin, by whole pixels unless the
    PSFs are centred between their middle rows or columns. `pixel_ratio` is the PSF's
    pixel size over the detector's: resampling is by area, so the flux is kept. `scale` widens it,
    along every axis or along each of the last. `crop` keeps that many pixels a side around the
    origin, and `normalise` makes each sum 1.
    """
    axes = tuple(range(-blurred_axes(bank), 0))
    if background is not None:
        level = _border_level(bank, len(axes)) if background == "auto" else background
        bank = np.maximum(bank - level, 0)
    if recentre:
        bank = np.array(bank, np.result_type(bank, np.float32))
        for axis, offset in zip((-2, -1), centre_offsets(bank), strict=True):
            bank = _shifted_by_half(bank, axis) if offset else bank
        for index in np.ndindex(bank.shape[: axes[0]]):
            bank[index] = _centred(bank[index])
    if pixel_ratio != 1:
        bank = resample_by_area(bank, pixel_ratio)
    if scale is not None:
        if len(scale) > len(axes):
            raise ConvinvError("psf_scale has three factors, and the PSFs are 2D: give y, x.")
        bank = stretch_psfs(bank, scale * len(axes) if len(scale) == 1 else scale)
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


def resample_by_area(
    psfs: np.ndarray, ratio: float, offsets: tuple[float, float] = (0.0, 0.0)
) -> np.ndarray:
    """`psfs` on pixels `1 / ratio` times as large, whose origin is at `offsets` from the old."""
    rows, cols = (_overlaps(n, ratio, at) for n, at in zip(psfs.shape[-2:], offsets, strict=True))
    return rows @ psfs @ cols.T


def centre_offsets(psfs: np.ndarray) -> tuple[float, float]:
    """For rows and columns: -0.5 if the PSFs are centred between the middle two, and else 0."""
    if psfs.shape[-2] % 2 and psfs.shape[-1] % 2:
        return 0.0, 0.0
    projection = psfs.max(tuple(range(psfs.ndim - 2))).astype(float)
    rows, cols = (-0.5 if _is_centred_between(projection.max(axis)) else 0.0 for axis in (1, 0))
    return rows, cols


def preparation(settings: Settings) -> dict[str, Any]:
    """The keywords of `prepare_psf` that the settings ask for."""
    return {
        name.removeprefix("psf_"): value
        for name, value in settings.changed().items()
        if name.startswith("psf_") and name != "psf_stack"
    }


def prepared_bank(bank: np.ndarray, settings: Settings) -> np.ndarray:
    """`bank` after the steps of `prepare_psf` that the settings ask for."""
    if not (steps := preparation(settings)):
        return bank
    summarise(bank)  # Refuses NaN before the steps can hide it.
    return prepare_psf(bank, **steps)


def prepared_blur(bank: np.ndarray, settings: Settings) -> Blur:
    """The `prepared_bank`, with the proportions of its voxels."""
    bank = prepared_bank(bank, settings)
    voxel = settings.voxel_size_m if settings.is_volume else None
    return Blur.of(bank, tuple(min(voxel) / side for side in voxel) if voxel else None)


def diagnose_psf(blur: Blur) -> Iterator[Diagnostic]:
    """Check a bank's background, origin and sums."""
    bank, summary = blur.psfs, blur.summary
    shape, flux = bank.shape[-blurred_axes(bank) :], summary.profiles[0].sum(-1)
    if min(shape[-2:]) >= 9:
        index = np.unravel_index(np.argmax(flux), flux.shape)
        level, peak = _border_level(bank[index], len(shape)).item(), bank[index].max()
        is_heavy = level * np.prod(shape) > 0.25 * flux[index] and level < 0.5 * peak
        if is_heavy and not _is_computed_halo(bank, summary, index):
            yield Diagnostic(
                "psf-background",
                "warning",
                f"The PSF seems to have a background offset of about {level:.3g}, or is cut off "
                "at its edge. If it was measured, set psf_background to 'auto'.",
                {"psf_background": "auto"},
            )
    yield from _diagnose_origin(bank, summary, flux > 0)
    largest = summary.sums.reshape(*flux.shape, -1).sum(-1).max()
    if not USUAL_SUMS[0] < largest < USUAL_SUMS[1]:
        yield Diagnostic(
            "psf-sum",
            "warning",
            f"The largest PSF sums to {largest:.3g}, so the result is divided by about that. "
            "If the sums are not meant as weights, set psf_normalise.",
            {"psf_normalise": True},
        )
    if not (measured := (flux > 0).reshape(-1, flux.shape[-1]).any(0)).all():
        yield Diagnostic(
            "psf-zero-band",
            "warning",
            f"The PSFs of band {int(np.argmin(measured))} are all zero, so nothing of it "
            "is measured: check the PSF bank.",
        )


def _diagnose_origin(
    bank: np.ndarray, summary: PsfSummary, nonzero: np.ndarray
) -> Iterator[Diagnostic]:
    """Compare the median centroid of the `nonzero` PSFs with the origin."""
    shape, offsets = bank.shape[-blurred_axes(bank) :], []
    for profile in (along[nonzero] for along in summary.profiles):
        places = np.arange(profile.shape[1]) - profile.shape[1] // 2
        core = np.maximum(profile - np.median(profile, axis=1, keepdims=True), 0) + 1e-9 * profile
        offsets.append(float(np.median(core @ places / core.sum(1))))
    if len(shape) == 3:
        # Every plane of a widefield PSF holds the same flux, so only its peak shows the focus.
        offsets[0] = float(np.median(bank[nonzero].max((2, 3)).argmax(1)) - shape[0] // 2)
    if all(_straddles(x.reshape(-1, x.shape[-1]).sum(0)) for x in summary.profiles[-2:]):
        yield Diagnostic(
            "psf-origin-in-corner",
            "error",
            "The PSF's origin seems to be in its corner, as an FFT leaves it, and not in its "
            "middle: set psf_recentre.",
            {"psf_recentre": True},
        )
    elif any(abs(offset) > max(2, size / 10) for offset, size in zip(offsets, shape, strict=True)):
        place = " and ".join(map("{:+.0f} {}".format, offsets, _AXES[-len(shape) :]))
        yield Diagnostic(
            "psf-off-centre",
            "warning",
            f"The PSF lies {place} from its origin at {tuple(size // 2 for size in shape)}, so the "
            "result shifts by as much. If that is not meant, set psf_recentre.",
            {"psf_recentre": True},
        )


def _is_computed_halo(bank: np.ndarray, summary: PsfSummary, index: tuple) -> bool:
    """A camera's background is constant or noisy. A sieve's other orders make faint rings."""
    edge, peak = bank[index][..., 0, :], bank[index[:-1]].max()
    is_symmetric = summary.asymmetry.sum() < 1e-3 * summary.row_profile.sum()
    return bool(is_symmetric and 2 * edge.min() < np.median(edge) < 0.01 * peak)


def _straddles(profile: np.ndarray) -> bool:
    """Whether the flux lies at both ends of an axis, and not between them."""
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


def _is_centred_between(profile: np.ndarray) -> bool:
    """Whether a profile is symmetric about the middle of an even size, or has its peak there."""
    middle = len(profile) // 2
    if len(profile) % 2 or _straddles(profile):
        return False
    padded = np.append(profile, profile.min() if np.ptp(profile) else 0)
    if np.abs(profile - profile[::-1]).sum() < 0.1 * np.abs(padded - padded[::-1]).sum():
        return True
    peak = int(profile.argmax())
    if middle < 3 or peak not in (middle - 1, middle):
        return False
    before, top, after = profile[peak - 1 : peak + 2]
    vertex = peak + 0.5 * (after - before) / (2 * top - before - after)
    core = np.maximum(profile - (top + profile.min()) / 2, 0)
    centroid = core @ np.arange(len(core)) / core.sum()
    return bool(max(abs(vertex - middle + 0.5), abs(centroid - middle + 0.5)) < 0.15)


def _shifted_by_half(psfs: np.ndarray, axis: int) -> np.ndarray:
    """`psfs` moved half a pixel along an axis, which grows by one. Each keeps its sum and sign."""
    size = psfs.shape[axis]
    matrix = sum(w * np.eye(size + 1, size, k) for k, w in enumerate(_MIDPOINT_WEIGHTS, -3))
    moved = np.moveaxis(np.moveaxis(psfs, axis, -1) @ np.transpose(matrix), -1, axis)
    moved = np.maximum(moved, np.minimum(psfs.min((-2, -1), keepdims=True), 0))
    old, new = (each.sum((-2, -1), keepdims=True, dtype=float) for each in (psfs, moved))
    return (moved * np.divide(old, new, np.ones_like(old), where=old * new > 0)).astype(psfs.dtype)


def _overlaps(size: int, ratio: float, offset: float) -> np.ndarray:
    """The fraction of each old pixel in each new one, whose origin is at `offset` from the old."""
    edges = (np.arange(size + 1) - size // 2 - 0.5 - offset) * ratio
    radius = int(np.ceil(np.abs(edges).max() - 0.5))
    new = np.arange(-radius, radius + 2)[:, None] - 0.5
    return np.diff(np.clip((new - edges[:-1]) / ratio, 0, 1), axis=0)
