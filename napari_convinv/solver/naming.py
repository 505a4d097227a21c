"""What the axes of a `Cube` mean for a run, and a warning where `axes` seems to be wanted."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.model.arrays import as_real
from napari_convinv.model.measured_psf import is_through_focus
from napari_convinv.solver.settings import Settings


def with_axes(measurements: Any, psf: Any, settings: Settings) -> Settings:
    """`settings`, with the axes and the voxel size of a `Cube` where they have none."""
    if not isinstance(measurements, Cube):
        return settings
    axes, voxel = settings.axes or _implied(measurements, psf), measurements.voxel_size_m
    known = axes and "z" in axes and voxel and voxel[0]
    return replace(
        settings, axes=axes, voxel_size_m=settings.voxel_size_m or (voxel if known else None)
    )


def _implied(cube: Cube, psf: Any) -> str | None:
    """The cube's axes, unless the PSFs are for its planes as measurements that mix.

    Formats have few letters, so such measurements are saved as channels, times or depths too.
    """
    if cube.axes is None:
        return None
    psfs, shape = as_real(psf, "PSF"), cube.data.shape
    if len(shape) > 3:
        bank = psfs.shape[:-3] if "z" in cube.axes else psfs.shape[:-2][-2:]
        mixes = "k" not in cube.axes and len(bank) == 2 and min(bank) > 1
        return cube.axes.replace("c", "k") if mixes else cube.axes
    if cube.axes == "kyx" or shape[0] == 1 or psfs.ndim in (4, 6):
        return None
    if psfs.ndim != 3 or len(psfs) != shape[0]:
        return cube.axes
    has_depth = cube.voxel_size_m and cube.voxel_size_m[0]
    return "zyx" if cube.axes == "zyx" and (has_depth or is_through_focus(psfs)) else None


def merging_warnings(measurements: Any, psf: np.ndarray, count: int) -> list[str]:
    """For `count` planes that a stack of as many PSFs merges into one, if that seems unmeant."""
    if psf.ndim != 3 or len(psf) != count or count == 1:
        return []
    merged = f"The {count} planes were taken as measurements of one image, and merged."
    if is_through_focus(psf):
        return [
            f"{merged} But the PSFs look like one spot through focus: for a z-stack set axes to "
            "'zyx'. If the merging is meant, set it to 'kyx'."
        ]
    if isinstance(measurements, Cube) and measurements.axes == "cyx":
        return [
            f"{merged} But the file calls them channels: to solve each with its own PSF set axes "
            "to 'cyx'. If the merging is meant, set it to 'kyx'."
        ]
    return []
