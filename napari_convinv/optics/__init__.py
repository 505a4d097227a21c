"""Photon sieves and PSF banks."""

from napari_convinv.optics.design import PRESETS, Design
from napari_convinv.optics.pictures import hole_picture, mtf, radial_profile, separability
from napari_convinv.optics.planes import SceneModel, expected_error, suggest_planes
from napari_convinv.optics.report import design_warnings, readouts
from napari_convinv.optics.sieve import PhotonSieve

__all__ = [
    "PRESETS",
    "Design",
    "PhotonSieve",
    "SceneModel",
    "design_warnings",
    "expected_error",
    "hole_picture",
    "mtf",
    "radial_profile",
    "readouts",
    "separability",
    "suggest_planes",
]
