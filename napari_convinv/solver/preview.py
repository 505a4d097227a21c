"""A quick look at part of the frame, as a smaller problem of the same kind."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real
from napari_convinv.model.axes import Axes, values_of
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.naming import with_axes
from napari_convinv.solver.resources import estimate
from napari_convinv.solver.settings import Settings

Window = tuple[slice, slice]

_ITERATIONS = 40
_LIGHT_IN_MARGIN = 0.9
_LEAST_MARGIN = 8


@dataclass(frozen=True, eq=False)
class Preview:
    """The arguments of `reconstruct`, and the `window` of rows and columns that is the region."""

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


def plan_preview(
    measurements: Any, psf: Any, settings: Settings, region: Window, time: int = 0
) -> Preview:
    """Solve for `region` and the margin that its light reaches, in few iterations.

    When the blur is so wide that cropping would save nothing, the whole frame is kept. A volume
    keeps all its planes and channels, and a movie only that one `time`.
    """
    settings = with_axes(measurements, psf, settings)
    data = values_of(measurements, settings.axes)
    rule = "noise" if settings.weight_rule == "reference" else settings.weight_rule
    quick = replace(
        settings, max_iterations=min(settings.max_iterations, _ITERATIONS), weight_rule=rule
    )
    axes = Axes(settings.axes or "kyx"[-len(data.shape) :], tuple(data.shape))
    bank = axes.banks(psf)[0] if settings.axes else psf
    lights, frame = Optics(bank, axes.item_shape, settings).survey.lights, axes.item_shape[-2:]
    rows, cols = (
        slice(max(0, part.start - margin), min(size, part.stop + margin))
        for part, margin, size in zip(region, map(_margin, lights[-2:]), frame, strict=True)
    )

    def cut(**parts: slice) -> tuple[Any, Settings]:
        parts["t"] = slice(time, time + 1)
        arrays = {
            name: value[own.index(**parts)]
            for name, value in quick.arrays().items()
            if (own := axes.of(value))
        }
        return data[axes.index(**parts)], replace(quick, **arrays)

    (values, whole), (fewer, part) = cut(), cut(y=rows, x=cols)
    choices = (
        Preview(values, psf, whole, region),
        Preview(
            fewer,
            _local_bank(psf, region, frame) if as_real(psf, "PSF").ndim == 6 else psf,
            replace(part, boundary="open", band_means=None),
            (_shifted(region[0], rows.start), _shifted(region[1], cols.start)),
        ),
    )
    if settings.magnification is not None or isinstance(settings.calibrate, np.ndarray):
        return choices[0]  # A given geometry refers to the middle of the whole frame.
    return min(choices, key=lambda p: estimate(p.measurements.shape, p.psf, p.settings).seconds)


def _margin(light: np.ndarray) -> int:
    """The distance from the origin, along one axis, within which most of the light falls."""
    profile = light.reshape(-1, light.shape[-1]).sum(0)
    distances = np.abs(np.arange(len(profile)) - len(profile) // 2)
    within = np.cumsum(np.bincount(distances, profile))
    return max(_LEAST_MARGIN, int(np.searchsorted(within, _LIGHT_IN_MARGIN * within[-1])))


def _local_bank(grid: Any, region: Window, frame: tuple[int, ...]) -> np.ndarray:
    """Of a grid of banks, the one nearest the region."""
    psf = as_real(grid, "PSF")
    places = zip(region, frame, psf.shape[:2], strict=True)
    return psf[
        tuple((part.start + part.stop) * count // (2 * size) for part, size, count in places)
    ]


def _shifted(part: slice, origin: int) -> slice:
    return slice(part.start - origin, part.stop - origin)
