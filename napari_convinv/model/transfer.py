"""Where terms that were written for the first release import `Curvature` from."""

from napari_convinv.model.convolution import Curvature

__all__ = ["Curvature"]
