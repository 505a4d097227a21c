"""A PSF measured from an image of beads or stars."""

from napari_convinv.optics.points.measuring import (
    PointOptions,
    Points,
    find_points,
    psf_from_points,
)

__all__ = ["PointOptions", "Points", "find_points", "psf_from_points"]
