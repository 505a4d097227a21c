"""Whether a PSF is sampled as the measurements are."""

from collections.abc import Iterator
from typing import Any

from napari_convinv.cube import Cube
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.solver.settings import Settings


def diagnose_sampling(measurements: Any, psf: Any, settings: Settings) -> Iterator[Diagnostic]:
    """Compare the voxel sizes, if both state one."""
    cubes = isinstance(measurements, Cube) and isinstance(psf, Cube)
    if not (cubes and measurements.pixel_size_m and psf.pixel_size_m):
        return
    ratio = psf.pixel_size_m / measurements.pixel_size_m
    if abs(ratio / settings.psf_pixel_ratio - 1) > 0.01:
        yield Diagnostic(
            "psf-pixel-size",
            "warning",
            f"The PSF's pixels are {ratio:.4g} times the measurements', so the PSF has the wrong "
            f"width: set psf_pixel_ratio to {ratio:.4g}.",
            {"psf_pixel_ratio": float(f"{ratio:.4g}")},
        )
    steps = psf.voxel_size_m[0], measurements.voxel_size_m[0]
    if all(steps) and abs(steps[0] / steps[1] - 1) > 0.01:
        yield Diagnostic(
            "psf-plane-spacing",
            "warning",
            f"The PSF's planes are {steps[0] / steps[1]:.4g} times as far apart as the "
            "measurements', so the PSF has the wrong axial width: make the PSF at their z step.",
        )
