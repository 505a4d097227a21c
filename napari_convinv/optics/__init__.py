"""Photon sieves and PSF banks."""

from napari_convinv.optics.design import PRESETS, Design
from napari_convinv.optics.sieve import PhotonSieve

__all__ = ["PRESETS", "Design", "PhotonSieve"]
