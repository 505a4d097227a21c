"""What a simulation or a reconstruction inherits from its inputs."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.calibration.scales import seem_unscaled
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.header import without_bands
from napari_convinv.model.simulation import Simulation, simulate
from napari_convinv.options import describe
from napari_convinv.solver.settings import Settings


def scene_like(measurements: Cube, psf: Cube) -> Cube:
    """For `result_cube`: what is known of the measurements, with the PSFs' wavelengths, if any."""
    like = replace(
        measurements,
        voxel_size_m=measurements.voxel_size_m or psf.voxel_size_m,
        metadata={key: True for key in ("synthetic",) if measurements.metadata.get(key)},
    )
    values, own = psf.wavelengths_nm, measurements.wavelengths_nm
    if values is None or (
        own is not None and own.shape == values.shape and np.allclose(own, values, 1e-9, 0)
    ):
        return like
    shape, band = list(like.data.shape), like.band_axis
    if like.axes and like.axes[band] not in "ck":
        return like
    shape[band] = values.size
    return replace(
        like,
        data=np.broadcast_to(np.float32(0), shape),
        wavelengths_nm=values,
        unit_assumed=psf.unit_assumed,
        header=without_bands(like.header),
    )


def simulated_cube(scene: Cube, psf: Cube, settings: Simulation) -> Cube:
    """Synthetic measurements of `scene`, with what `simulated_settings` reads back."""
    data = simulate(scene, psf, **vars(settings))
    metadata: dict[str, Any] = {"role": "measurements", "synthetic": True}
    metadata |= {"boundary": settings.boundary, "noise": settings.noise}
    if settings.magnification is not None:
        metadata["magnification"] = np.ravel(settings.magnification).tolist()
    if settings.noise == "poisson":
        noiseless = replace(settings, noise="gaussian", snr_db=None)
        clean = simulate(scene, psf, **vars(noiseless))
        metadata["gain"] = float(clean.mean() / settings.photons)
    if settings.axes:
        voxel = scene.voxel_size_m or psf.voxel_size_m
        return Cube(data, axes=settings.axes, voxel_size_m=voxel, metadata=metadata)
    return Cube(data, pixel_size_m=psf.pixel_size_m or scene.pixel_size_m, metadata=metadata)


def simulated_settings(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The boundary, noise, gain and magnification that simulated measurements remember."""
    found = {}
    for spec in describe(Settings):
        if spec.name in ("boundary", "noise", "gain", "magnification") and spec.name in metadata:
            # Other software may use the same keys for something else.
            with suppress(ConvinvError):
                found[spec.name] = spec.check(metadata[spec.name])
    return found


def bank_magnification(psf: Cube) -> tuple[float, ...] | None:
    """The factors that a designed bank carries, if it still has one for each measurement."""
    factors = simulated_settings(psf.metadata).get("magnification", ())
    fits = psf.data.ndim > 3 and np.shape(factors) == (psf.data.shape[-4],)
    return factors if fits else None


def inherited_settings(measurements: Cube, psf: Cube, boundary: str = "open") -> dict[str, Any]:
    """The defaults for a run: how its measurements were simulated, or its bank's magnification.

    The bank's is not taken for periodic frames, nor for any that were plainly rescaled already.
    """
    found, factors = simulated_settings(measurements.metadata), bank_magnification(psf)
    if measurements.metadata.get("synthetic") or found.get("boundary", boundary) != "open":
        return found
    frames = measurements.data
    if factors is None or frames.shape[:-2] != (len(factors),) or len(factors) < 2:
        return found
    return found if seem_unscaled(frames, np.array(factors)) else {"magnification": factors} | found


def pixel_warnings(measurements: Cube, psf: Cube, settings: Settings) -> list[str]:
    """A warning if both state a pixel size, and the settings do not make up the difference."""
    if not (measurements.pixel_size_m and psf.pixel_size_m):
        return []
    ratio, found = psf.pixel_size_m / measurements.pixel_size_m, []
    if abs(ratio / settings.psf_pixel_ratio - 1) > 0.01:
        found.append(
            f"The PSF's pixels are {ratio:.4g} times the measurements', so the blur has the wrong "
            f"width: set psf_pixel_ratio to {ratio:.4g}."
        )
    steps = psf.voxel_size_m[0], measurements.voxel_size_m[0]
    if all(steps) and abs(steps[0] / steps[1] - 1) > 0.01:
        found.append(
            f"The PSF's planes are {steps[0] / steps[1]:.4g} times as far apart as the "
            "measurements', so the blur has the wrong depth: make the PSF at their spacing."
        )
    return found
