"""Where PSFs come from: photon sieves, simple blurs, microscopes and measured points."""

from napari_convinv.optics.codes import dispersion_psf, filter_array, random_aperture
from napari_convinv.optics.design import PRESETS, Design
from napari_convinv.optics.microscope import Microscope
from napari_convinv.optics.pictures import hole_picture, mtf, radial_profile, separability
from napari_convinv.optics.planes import (
    SceneModel,
    expected_band_errors,
    expected_error,
    suggest_planes,
)
from napari_convinv.optics.points import PointOptions, Points, find_points, psf_from_points
from napari_convinv.optics.report import design_warnings, readouts
from napari_convinv.optics.sieve import PhotonSieve
from napari_convinv.optics.window import psf_width

__all__ = [
    "PRESETS",
    "Design",
    "Microscope",
    "PhotonSieve",
    "PointOptions",
    "Points",
    "SceneModel",
    "design_warnings",
    "dispersion_psf",
    "expected_band_errors",
    "expected_error",
    "filter_array",
    "find_points",
    "hole_picture",
    "mtf",
    "psf_from_points",
    "psf_width",
    "radial_profile",
    "random_aperture",
    "readouts",
    "separability",
    "suggest_planes",
]
