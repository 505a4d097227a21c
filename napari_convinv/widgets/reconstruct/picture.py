"""An estimate made ready to draw, and its intensities beside the measurements'. No Qt here."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_convinv.analysis.colour import colour_view
from napari_convinv.analysis.display import Stretch, contrast_limits, sky_stretch
from napari_convinv.model.blur import Blur
from napari_convinv.pipeline.channel_matching import matched_psfs
from napari_convinv.pipeline.inputs import resolve_psfs
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.reconstruct.given import Given

Limits = tuple[float, float]

_FEWEST_COMPOSITE_BANDS = 3
# A PSF whose equivalent area is this fraction of the frame, as a lensless camera's, leaves
# measurements that look nothing like the scene.
_WIDE_PSF = 0.05


@dataclass(frozen=True, eq=False)
class Picture:
    """An image, with all that takes time to compute for drawing it."""

    image: np.ndarray
    limits: list[Limits]
    """Its own contrast limits, for each layer of the measurements."""
    composite: np.ndarray | None = None
    """A spectral cube in colour."""
    mosaic: np.ndarray | None = None
    """Its dictionary's atoms."""

    @classmethod
    def of(cls, image: np.ndarray, given: Given, mosaic: np.ndarray | None = None) -> "Picture":
        limits = [contrast_limits(each) for each in given.by_layer(image)]
        return cls(image, limits, colour_composite(image, given), mosaic)


def colour_composite(image: np.ndarray, given: Given) -> np.ndarray | None:
    """`image` as ``(rows, cols, 3)``, if it is a spectral cube."""
    if image.ndim != 3 or len(image) < _FEWEST_COMPOSITE_BANDS or given.rgb or given.layers > 1:
        return None
    cube = given.labelled(image)
    has_spectra = given.axes in ("cyx", "kyx") and cube.wavelengths_nm is not None
    return colour_view(cube) if has_spectra or given.is_multiplexed else None


class IntensityScale(NamedTuple):
    """A flat scene of intensity x is measured as ``dark + gain * x``."""

    dark: float
    gain: float
    sky: Stretch | None
    """The measurements' asinh stretch, if they are a sky."""
    bright: float
    """The measurements' own upper contrast limit; infinite if they have not been read."""

    def in_scene(self, limits: Limits) -> Limits:
        low, high = ((limit - self.dark) / self.gain for limit in limits)
        return low, high


def intensity_scales(given: Given, settings: Settings) -> list[IntensityScale | None]:
    """One for each layer of the measurements; None where their contrast says nothing of a scene."""
    if given.is_multiplexed:
        return [None] * given.layers
    measurements, bank, settings = given.arguments(settings)
    frame, dark = measurements.data.shape[-2:], 0.0 if settings.dark is None else settings.dark
    bank = matched_psfs(measurements, bank, settings.axes)[0]
    blurs = resolve_psfs(tuple(measurements.data.shape), bank, settings)[1]
    groups = [[blur] for blur in blurs] if given.layers > 1 else [list(blurs)]
    scales: list[IntensityScale | None] = []
    for group, data in zip(groups, given.by_layer(measurements.data), strict=True):
        gain = float(np.mean([blur.gain for blur in group]))
        bright = contrast_limits(data)[1] if isinstance(data, np.ndarray) else np.inf
        scale = IntensityScale(float(np.mean(dark)), gain, sky_stretch(measurements), bright)
        scales.append(scale if _equivalent_area(group[0]) < _WIDE_PSF * np.prod(frame) else None)
    return scales


def _equivalent_area(blur: Blur) -> float:
    """``(sum h)^2 / sum h^2`` in pixels, of the plane with the highest peak."""
    planes = blur.psfs.reshape(-1, *blur.psfs.shape[-2:])
    psf = planes[planes.max((1, 2)).argmax()].astype(float)
    return float(psf.sum() ** 2 / np.sum(psf**2))
