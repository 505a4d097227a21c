"""The design's pictures as plain values, which a worker can make."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_convinv import optics
from napari_convinv.analysis.mosaics import PSF_DECADES, psf_mosaic
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.optics import Design
from napari_convinv.optics.pictures import Curves
from napari_convinv.steps import Steps

_FREQUENCY = "Frequency (cycles per pixel)"
_BY_COLOUR = "Colour runs from blue for the first band to red for the last."


@dataclass(frozen=True, eq=False)
class Figure:
    """An image or some curves, with their axes."""

    caption: str
    x_label: str = ""
    y_label: str = ""
    curves: Curves | None = None
    log: bool = False
    """Curves get a log axis; an image holds logarithms already, and is shown in colour."""
    image: np.ndarray | None = None
    levels: tuple[float, float] = (0, 1)
    box: tuple[float, float, float, float] = (0, 0, 1, 1)
    """The image's left, top, width and height on the axes."""
    columns: tuple[str, ...] = ()
    """The name of each column of a mosaic."""


class Banks:
    """Remembers the latest PSF bank, so that pictures, layers and simulations share it."""

    def __init__(self) -> None:
        self._latest: tuple[Design, Cube] | None = None

    def steps(self, design: Design) -> Steps[Cube]:
        latest = self._latest
        if latest is None or latest[0] != design:
            latest = self._latest = (design, (yield from design.bank_steps()))
        return latest[1]


def figure_steps(name: str, design: Design, banks: Banks, plane: int) -> Steps[Figure]:
    """One of `FIGURE_NAMES`. Those in `OF_ONE_PLANE` show the plane of index `plane`."""
    if name == "Holes":
        return _holes(design)
    return _OF_BANK[name]((yield from banks.steps(design)), plane)


def contribution_figure(mosaic: np.ndarray, bank: Cube) -> Figure:
    caption = "What each band adds to each measurement. The last column is their sum, scaled down."
    levels = (float(np.nanmin(mosaic)), float(np.nanpercentile(mosaic, 99.9)))
    return _mosaic(caption, mosaic, levels, bank, "sum")


def _mosaic(
    caption: str, image: np.ndarray, levels: tuple[float, float], bank: Cube, *more: str
) -> Figure:
    columns = (*(f"{nm:.5g}" for nm in bank.wavelengths_nm), *more)
    lined = np.where(np.isnan(image), np.float32(np.mean(levels)), image)
    box = (0.5, 0.5, len(columns), len(bank.data))
    return Figure(
        caption, "Band (nm)", "Plane", image=lined, levels=levels, box=box, columns=columns
    )


def _holes(design: Design) -> Figure:
    if not design.has_sieve:
        raise ConvinvError(f"The {design.model} model has no holes: choose another picture.")
    image, side_m = optics.hole_picture(design)
    side = 1e3 * side_m
    caption = f"{design.hole_count:,} holes on {design.zone_count:,} zones."
    return Figure(caption, "x (mm)", "y (mm)", image=image, box=(-side / 2, -side / 2, side, side))


def _psfs(bank: Cube, _plane: int) -> Figure:
    caption = f"Each band's PSF on each plane, on a log scale of {PSF_DECADES} decades."
    return replace(_mosaic(caption, psf_mosaic(bank), (-PSF_DECADES, 0), bank), log=True)


def _profile(bank: Cube, plane: int) -> Figure:
    caption = f"Each band's PSF on plane {plane + 1}, averaged on rings. {_BY_COLOUR}"
    curves = optics.radial_profile(bank.data[plane])
    return Figure(caption, "Radius (px)", "Light per pixel", curves, log=True)


def _mtf(bank: Cube, plane: int) -> Figure:
    caption = f"The contrast that each band keeps on plane {plane + 1}. {_BY_COLOUR}"
    return Figure(caption, _FREQUENCY, "MTF", optics.mtf(bank.data[plane]))


def _separability(bank: Cube, _plane: int) -> Figure:
    planes, bands = bank.data.shape[:2]
    caption = (
        "The strength with which each mixture of the bands reaches the detector. Where the lowest "
        "curve is above the noise, the data alone tell all the bands apart."
    )
    if planes < bands:
        caption = (
            f"The strength of the {planes} mixtures of the bands that reach the detector. "
            f"The other {bands - planes} never do: the prior must supply them."
        )
    frequency, values = optics.separability(bank.data)
    return Figure(caption, _FREQUENCY, "Singular value", Curves(frequency, values[:planes]), True)


_OF_BANK: dict[str, Callable[[Any, int], Figure]] = {
    "PSFs": _psfs,
    "Radial profile": _profile,
    "MTF": _mtf,
    "Separability": _separability,
}
FIGURE_NAMES = (*_OF_BANK, "Holes")
OF_ONE_PLANE = ("Radial profile", "MTF")
