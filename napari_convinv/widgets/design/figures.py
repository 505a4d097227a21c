"""The design's pictures as plain values, which a worker can make."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_convinv import optics
from napari_convinv.analysis.mosaics import PSF_DECADES, psf_mosaic
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.optics import Design, SceneModel
from napari_convinv.optics.pictures import Curves
from napari_convinv.optics.planes import band_error_steps
from napari_convinv.steps import Steps

_FREQUENCY = "Spatial frequency (cycles/px)"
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
    noise: np.ndarray | None = None
    """The noise level at each abscissa of the `curves`."""
    has_points: bool = False
    """Whether each value of the `curves` is marked, on an axis that starts at zero."""


class Banks:
    """Remembers the latest PSF bank, so that pictures, layers and simulations share it."""

    def __init__(self) -> None:
        self._latest: tuple[Design, Cube] | None = None

    def steps(self, design: Design) -> Steps[Cube]:
        latest = self._latest
        if latest is None or latest[0] != design:
            latest = self._latest = (design, (yield from design.bank_steps()))
        return latest[1]


def figure_steps(
    name: str, design: Design, scene: SceneModel, banks: Banks, plane: int
) -> Steps[Figure]:
    """One of `FIGURE_NAMES`. Those in `OF_ONE_PLANE` show the plane of index `plane`."""
    if name == "Holes":
        return _holes(design)
    if name == "Expected error":
        return _expected_error(design, scene, (yield from band_error_steps(design, scene)))
    bank = yield from banks.steps(design)
    return _separability(bank, scene) if name == "Separability" else _OF_BANK[name](bank, plane)


def noise_level(frequency: np.ndarray, shape: tuple[int, ...], scene: SceneModel) -> np.ndarray:
    """The relative singular value at which signal and noise have equal power, at each frequency.

    The scene is that of `optics.expected_error`: a band of unit variance has the power spectrum
    ``1 / (2 pi f^2 ln(side))``, and the noise is white. A bank of this `shape`, whose PSFs each sum
    to 1, has the largest singular value ``sqrt(planes * bands)``.
    """
    planes, bands, *sides = shape
    noise_power = scene.noise_variance(bands)
    return frequency * np.sqrt(2 * np.pi * np.log(max(*sides, 8)) * noise_power / (planes * bands))


def contribution_figure(mosaic: np.ndarray, bank: Cube) -> Figure:
    caption = "Each band's contribution to each measurement. The last column is their sum, scaled."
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
    caption = f"The azimuthal average of each band's PSF on plane {plane + 1}. {_BY_COLOUR}"
    curves = optics.radial_profile(bank.data[plane])
    return Figure(caption, "Radius (px)", "Intensity", curves, log=True)


def _mtf(bank: Cube, plane: int) -> Figure:
    caption = f"Each band's modulation transfer function on plane {plane + 1}. {_BY_COLOUR}"
    return Figure(caption, _FREQUENCY, "MTF", optics.mtf(bank.data[plane]))


def _separability(bank: Cube, scene: SceneModel) -> Figure:
    planes, bands = bank.data.shape[:2]
    caption = (
        f"The singular values of the {planes} x {bands} transfer matrix (planes x bands), relative "
        "to the largest. The dashed line is the noise level for a scene with a 1/f² power "
        f"spectrum, at {_noise_words(scene)}. "
    )
    if planes < bands:
        caption += (
            "The data determine the spectral components above it. With fewer planes than bands, "
            f"{bands - planes} are never measured, and depend on the prior."
        )
    else:
        caption += "Where every curve is above it, the data alone separate all the bands."
    frequency, values = optics.separability(bank.data)
    curves, noise = (
        Curves(frequency, values[:planes]),
        noise_level(frequency, bank.data.shape, scene),
    )
    return Figure(caption, _FREQUENCY, "Singular value", curves, log=True, noise=noise)


def _expected_error(design: Design, scene: SceneModel, errors: np.ndarray) -> Figure:
    contrast = "" if scene.exposure_photons is None else f", contrast {scene.scene_contrast:g}"
    caption = (
        f"Each band's RMS error over its standard deviation, at {_noise_words(scene)}. Band means "
        "are left out. It assumes an ideal thin lens and the Wiener estimate of a Gaussian scene: "
        f"1/f² power spectrum{contrast}, band correlation {scene.band_correlation:g} (use 0 for "
        "emission lines). Set these under Design > Advanced."
    )
    order = np.argsort(nm := np.array(design.wavelengths_nm))
    curves = Curves(nm[order], 100 * errors[None, order])
    return Figure(caption, "Wavelength (nm)", "Expected error (%)", curves, has_points=True)


def _noise_words(scene: SceneModel) -> str:
    if scene.exposure_photons is None:
        return f"the Expected SNR of {scene.expected_snr_db:g} dB"
    return f"an Exposure of {scene.exposure_photons:g} photons a pixel"


_OF_BANK: dict[str, Callable[[Any, int], Figure]] = {
    "PSFs": _psfs,
    "Radial profile": _profile,
    "MTF": _mtf,
}
FIGURE_NAMES = (*_OF_BANK, "Separability", "Expected error", "Holes")
OF_ONE_PLANE = ("Radial profile", "MTF")
