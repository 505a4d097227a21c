"""Whether a PSF is sampled, centred and scaled as the measurements need it to be."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.model.arrays import as_real
from napari_convinv.model.header_cards import is_calibrated, oversampling, pixel_scale_arcsec
from napari_convinv.model.masks import Masks
from napari_convinv.preprocess.psf import USUAL_SUMS, centre_offsets, preparation, prepare_psf
from napari_convinv.solver.settings import Settings

TOLERANCE = 0.01
"""How far a ratio of sizes or of fluxes may be from 1 without a diagnostic."""


def diagnose_sampling(measurements: Any, psf: Any, settings: Settings) -> Iterator[Diagnostic]:
    """Compare what the measurements and the PSF state, and check the PSF's centre."""
    image = measurements if isinstance(measurements, Cube) else Cube(np.zeros((1, 1)))
    if isinstance(psf, Cube):
        yield from _diagnose_voxels(image, psf, settings)
    values = as_real(psf, "PSF")
    if Masks.of(settings) is not None:
        return  # Its PSFs may hold shifts and throughputs by design.
    rows, cols = result_shift(values, settings)
    if rows or cols:
        yield Diagnostic(
            "psf-half-pixel",
            "warning",
            "The PSF is centred between its middle pixels, half a pixel from its origin, so the "
            f"result shifts by {rows:+.2g} rows and {cols:+.2g} columns. Coordinates saved with it "
            "are corrected for that. To keep the input's pixel grid, set psf_recentre.",
            {"psf_recentre": True},
        )
    if is_calibrated(image.header) and (total := flux_divisor(values, settings)):
        yield Diagnostic(
            "psf-flux-scale",
            "warning",
            f"The PSF sums to {total:.3g}, so the result is divided by that, and the image's unit "
            "or zero point no longer holds. Unless the sum is a throughput that you mean to "
            "correct for, set psf_normalise.",
            {"psf_normalise": True},
        )


def result_shift(psf: np.ndarray, settings: Settings) -> tuple[float, float]:
    """How far, in rows and columns, a PSF centred between its middle pixels moves the result."""
    if settings.psf_recentre:
        return 0.0, 0.0
    widths = ((settings.psf_scale or (1.0,)) * 2)[-2:]
    rows, cols = np.abs(centre_offsets(psf)) * widths * settings.psf_pixel_ratio
    return float(rows), float(cols)


def flux_divisor(psf: np.ndarray, settings: Settings) -> float | None:
    """The sum of the prepared PSF that is furthest from 1, if it changes the result's flux.

    None for a multiplexing bank, whose sums are weights, and where "psf-sum" reports it.
    """
    blurred = min(3 if settings.is_volume else 2, psf.ndim)
    lead = psf.shape[:-blurred]
    if settings.psf_normalise or (len(lead) > 1 and min(lead[-2:]) > 1):
        return None
    bank = psf.reshape(-1, 1, *psf.shape[-blurred:])
    if blurred == 3 or not settings.is_volume:
        bank = prepare_psf(bank, **preparation(settings))
    sums = bank.reshape(len(bank), -1).sum(1, dtype=float)
    if not USUAL_SUMS[0] < sums.max() < USUAL_SUMS[1]:
        return None
    total = float(max(sums[sums > 0], key=lambda each: abs(np.log(each))))
    return total if abs(total - 1) > TOLERANCE else None


def _pixel_ratio(image: Cube, psf: Cube) -> float | None:
    """The PSF's pixel size over the image's: by angles, by lengths, or by its oversampling."""
    angles = pixel_scale_arcsec(psf.header), pixel_scale_arcsec(image.header)
    if angles[0] and angles[1]:
        return angles[0] / angles[1]
    if psf.pixel_size_m and image.pixel_size_m:
        return psf.pixel_size_m / image.pixel_size_m
    factor = oversampling(psf.header)
    # An image with only a size in metres does not record its binning, which is usually the PSF's.
    usual = psf.header.get("binning", 1) if image.pixel_size_m else 1
    binning = image.header.get("binning", usual)
    return factor and (oversampling(image.header) or 1 / binning) / factor


def _diagnose_voxels(image: Cube, psf: Cube, settings: Settings) -> Iterator[Diagnostic]:
    ratio = (_pixel_ratio(image, psf) or 0) * settings.upsample
    if ratio and abs(ratio / settings.psf_pixel_ratio - 1) > TOLERANCE:
        can_resample = 0.01 <= ratio <= 16
        cure = f"set psf_pixel_ratio to {ratio:.4g}" if can_resample else "check both files' units"
        yield Diagnostic(
            "psf-pixel-size",
            "warning",
            f"The PSF's pixels are {ratio:.4g} times the measurements', so the PSF has the wrong "
            f"width: {cure}.",
            {"psf_pixel_ratio": float(f"{ratio:.4g}")} if can_resample else {},
        )
    steps = [cube.voxel_size_m and cube.voxel_size_m[0] for cube in (psf, image)]
    if all(steps) and abs(steps[0] / steps[1] - 1) > TOLERANCE:
        yield Diagnostic(
            "psf-plane-spacing",
            "warning",
            f"The PSF's planes are {steps[0] / steps[1]:.4g} times as far apart as the "
            "measurements', so the PSF has the wrong axial width: make the PSF at their z step.",
        )
