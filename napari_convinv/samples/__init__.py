"""Synthetic scenes, as the paper's two instruments or a microscope would measure them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.motion import Calibration
from napari_convinv.model.simulation import simulate
from napari_convinv.optics import PRESETS, Microscope
from napari_convinv.samples.cells import cells
from napari_convinv.samples.corona import corona
from napari_convinv.samples.garden import garden

__all__ = ["SAMPLE_NAMES", "Sample", "make_sample"]

_SCENES = {"solar": corona, "visible": garden, "drifting": garden}
SAMPLE_NAMES = (*_SCENES, "cells")
# Standard deviations of the two shifts in pixels, the zoom, the turn in degrees, and the gain.
_DRIFT = (2.0, 2.0, 0.005, 0.2, 0.05)
_VOXEL_M, _PHOTONS = (2e-7, 9e-8, 9e-8), 150


@dataclass(frozen=True)
class Sample:
    """A synthetic scene with peak 1, a PSF bank, and the measurements that the two make."""

    truth: Cube
    psf: Cube
    measurements: Cube


def make_sample(name: str, size: int | None = None) -> Sample:
    """A synthetic scene, its PSFs and its measurements.

    Parameters
    ----------
    name
        "solar" and "visible" are the paper's instruments at 30 dB SNR, periodic as in the paper. In
        "drifting" the visible one sees part of a wider scene, and each frame has a slightly
        different shift, scale, rotation and gain. "cells" is a czyx volume of photon counts from a
        widefield microscope, in two channels with a PSF for each.
    size
        The width in pixels: by default 128 for solar and cells (with 32 planes), and otherwise 256.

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
