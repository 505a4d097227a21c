"""What a simulation or a reconstruction inherits from its inputs."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.header import without_bands
from napari_convinv.model.simulation import Simulation, simulate


def scene_like(measurements: Cube, psf: Cube, upsample: int = 1) -> Cube:
    """For `result_cube`: what is known of the measurements.

    Bands that the PSFs separate have the PSFs' wavelengths. Channels keep their own.
    """
    voxel = psf.voxel_size_m and (
        psf.voxel_size_m[0],
        *(x * upsample for x in psf.voxel_size_m[1:]),
    )
    like = replace(
        measurements,
        voxel_size_m=measurements.voxel_size_m or voxel,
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
    if not _separates_bands(measurements, psf):
        is_unlabelled = not any(each.name or each.emission_nm for each in like.channels)
        if not (is_unlabelled and values.size == shape[band]):
            return like
    shape[band] = values.size
    return replace(
        like,
        data=np.broadcast_to(np.float32(0), shape),
        wavelengths_nm=values,
        unit_assumed=psf.unit_assumed,
        header=without_bands(like.header),
    )


def _separates_bands(measurements: Cube, psf: Cube) -> bool:
    """Whether `psf` is a bank, or a stack for a single frame; and not one for each channel."""
    outer = [
        n for axis, n in enumerate(psf.data.shape[:-2]) if (psf.axes or "")[axis : axis + 1] != "z"
    ]
    return outer[-1:] > [1] and (len(outer) > 1 or len(measurements.channels) == 1)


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
    pixel = psf.pixel_size_m or scene.pixel_size_m
    return Cube(data, pixel_size_m=pixel and pixel * settings.upsample, metadata=metadata)
