"""A quick look at part of the frame, as a smaller problem of the same kind."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.resources import estimate
from napari_convinv.solver.settings import Settings

Window = tuple[slice, slice]

_ITERATIONS = 40
_LIGHT_IN_MARGIN = 0.9
_LEAST_MARGIN = 8


@dataclass(frozen=True, eq=False)
class Preview:
    """The arguments of `reconstruct`, and the `window` of its image that is the region."""

    measurements: Any
    psf: Any
    settings: Settings
    window: Window


def bounding_window(mask: np.ndarray) -> Window:
    """The rows and columns that hold every pixel of `mask`."""
    rows, cols = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    if not rows.size:
        raise ConvinvError("The region covers no pixel: draw a rectangle on the measurements.")
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(cols[0]), int(cols[-1]) + 1)


def plan_preview(measurements: Any, psf: Any, settings: Settings, region: Window) -> Preview:
    """Solve for `region` and the margin that its light reaches, in few iterations.

    When the blur is so wide that cropping would save nothing, the whole frame is kept.
    """
    shape = tuple(measurements.shape)
    rule = "noise" if settings.weight_rule == "reference" else settings.weight_rule
    quick = replace(
        settings, max_iterations=min(settings.max_iterations, _ITERATIONS), weight_rule=rule
    )
    survey = Optics(psf, shape, settings).survey
    margins = (_margin(survey.row_light), _margin(survey.col_light))
    rows, cols = (
        slice(max(0, part.start - margin), min(size, part.stop + margin))
        for part, margin, size in zip(region, margins, shape[-2:], strict=True)
    )
    arrays = {
        name: value[..., rows, cols]
        for name in ("support", "dark", "dead_pixels")
        if np.shape(value := getattr(settings, name))[-2:] == shape[-2:]
    }
    cropped: dict[str, Any] = arrays | {"boundary": "open", "band_means": None}
    part = Preview(
        measurements[..., rows, cols],
        _local_bank(as_real(psf, "PSF"), region, shape[-2:]),
        replace(quick, **cropped),
        (_shifted(region[0], rows.start), _shifted(region[1], cols.start)),
    )
    whole = Preview(measurements, psf, quick, region)
    return min(whole, part, key=lambda p: estimate(p.measurements.shape, p.psf, p.settings).seconds)


def _margin(light: np.ndarray) -> int:
    """The distance from the origin, along one axis, within which most of the light falls."""
    profile = light.reshape(-1, light.shape[-1]).sum(0)
    distances = np.abs(np.arange(len(profile)) - len(profile) // 2)
    within = np.cumsum(np.bincount(distances, profile))
    return max(_LEAST_MARGIN, int(np.searchsorted(within, _LIGHT_IN_MARGIN * within[-1])))


def _local_bank(psf: np.ndarray, region: Window, frame: tuple[int, ...]) -> np.ndarray:
    """Of a grid of banks, the one nearest the region."""
    if psf.ndim != 6:
        return psf
    places = zip(region, frame, psf.shape[:2], strict=True)
    return psf[
        tuple((part.start + part.stop) * count // (2 * size) for part, size, count in places)
    ]


def _shifted(part: slice, origin: int) -> slice:
    return slice(part.start - origin, part.stop - origin)
