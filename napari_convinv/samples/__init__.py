"""Synthetic scenes, as the paper's two instruments or a microscope would measure them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.motion import Calibration
from napari_convinv.model.simulation import simulate
from napari_convinv.optics import PRESETS, Microscope, dispersion_psf, random_aperture
from napari_convinv.samples.cells import cells
from napari_convinv.samples.corona import corona
from napari_convinv.samples.garden import garden

__all__ = ["SAMPLE_NAMES", "Sample", "make_sample"]

_SCENES = {"solar": corona, "visible": garden, "drifting": garden}
SAMPLE_NAMES = (*_SCENES, "cells", "cassi")
# Standard deviations of the two shifts in pixels, the zoom, the turn in degrees, and the gain.
_DRIFT = (2.0, 2.0, 0.005, 0.2, 0.05)
_VOXEL_M, _PHOTONS = (2e-7, 9e-8, 9e-8), 150


@dataclass(frozen=True)
class Sample:
    """A synthetic scene with peak 1, a PSF bank, and the measurements that the two make."""

    truth: Cube
    psf: Cube
    measurements: Cube
    scene_mask: np.ndarray | None = None
    """Of a coded imager."""


def make_sample(name: str, size: int | None = None) -> Sample:
    """A synthetic scene, its PSFs and its measurements.

    Parameters
    ----------
    name
        "solar" and "visible" are the paper's instruments at 30 dB SNR, periodic as in the paper. In
        "drifting" the visible one sees part of a wider scene, and each frame has a slightly
        different shift, scale, rotation and gain. "cells" is a czyx volume of photon counts from a
        widefield microscope, in two channels with a PSF for each. "cassi" is one frame of the
        visible scene through a coded aperture and a disperser, and needs its `scene_mask`.
    size
        The width in pixels: by default 128 for solar, cassi and cells (32 planes), and else 256.

    Returns
    -------
    Sample
        Its `truth`, `psf` and `measurements` are each a `Cube`.

    Examples
    --------
    >>> make_sample("solar", 32).psf.data.shape
    (3, 3, 32, 32)
    """
    if name == "cells":
        return _microscope_sample(size or 128)
    if name == "cassi":
        return _cassi_sample(size or 128)
    if name not in _SCENES:
        raise ConvinvError(f"There is no sample {name!r}: choose {' or '.join(SAMPLE_NAMES)}.")
    drifts = name == "drifting"
    design = PRESETS["visible" if drifts else name]
    design = design if size is None else replace(design, rows=size, cols=size)
    bank, margin = design.bank(), drifts * design.rows // 4
    scene = _SCENES[name](bank.wavelengths_nm, design.rows + 2 * margin)
    seen = (slice(None), *2 * [slice(margin, margin + design.rows)])
    scene /= scene[seen].max()
    drift = _drift(len(bank.data)) if drifts else None
    measured = simulate(scene, bank.data, 30, 0, "periodic", calibration=drift)
    scene, measured = scene[seen], measured[seen]
    boundary = "open" if drifts else "periodic"

    def labelled(data: np.ndarray, role: str, **more: str) -> Cube:
        metadata = {"role": role, "synthetic": True, **more}
        return replace(bank, data=data.astype(np.float32), metadata=metadata)

    return Sample(
        truth=labelled(scene, "truth"),
        psf=labelled(bank.data, "psf"),
        measurements=labelled(measured, "measurements", boundary=boundary),
    )


def _cassi_sample(size: int) -> Sample:
    psf, mask = dispersion_psf(PRESETS["visible"].wavelengths_nm, 2), random_aperture((size, size))
    scene = garden(psf.wavelengths_nm, size)
    scene = (scene / scene.max()).astype(np.float32)
    measured = simulate(scene, psf, 30, scene_mask=mask).astype(np.float32)
    return Sample(
        truth=Cube(scene, psf.wavelengths_nm, metadata={"role": "truth", "synthetic": True}),
        psf=replace(psf, metadata={"role": "psf", "synthetic": True}),
        measurements=Cube(measured, metadata={"role": "measurements", "synthetic": True}),
        scene_mask=mask,
    )


def _microscope_sample(size: int) -> Sample:
    margin, wavelengths = np.array([6, 12, 12]), (460.0, 520.0)
    shape = np.array([max(size // 4, 4), size, size])
    psfs = [
        Microscope(1.2, wavelength, 1.33).psf(_VOXEL_M, tuple(2 * margin + 1))
        for wavelength in wavelengths
    ]
    scene = cells(tuple(shape + 2 * margin), _VOXEL_M[0] / _VOXEL_M[2])
    seen = (slice(None), *map(slice, margin, margin + shape))
    scene /= scene[seen].max()
    measured = simulate(scene, np.array(psfs), noise="poisson", photons=_PHOTONS, axes="czyx")

    def labelled(data: np.ndarray, role: str) -> Cube:
        known: dict[str, Any] = {"axes": "czyx", "voxel_size_m": _VOXEL_M}
        metadata = {"role": role, "synthetic": True}
        return Cube(data.astype(np.float32), wavelengths, metadata=metadata, **known)

    return Sample(
        truth=labelled(scene[seen], "truth"),
        psf=labelled(np.array(psfs), "psf"),
        measurements=labelled(measured[seen], "measurements"),
    )


def _drift(count: int) -> Calibration:
    """Errors of zero mean, so that the truth lies on the frames' mean geometry and brightness."""
    errors = np.random.default_rng(7).normal(0, _DRIFT, (count, len(_DRIFT)))
    return Calibration.from_table(errors - errors.mean(0) + np.array(Calibration.none(count)))
