"""Synthetic scenes, as the paper's two instruments would measure them."""

from dataclasses import dataclass, replace

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.simulation import simulate
from napari_convinv.optics import PRESETS
from napari_convinv.samples.corona import corona
from napari_convinv.samples.garden import garden

__all__ = ["SAMPLE_NAMES", "Sample", "make_sample"]

_SCENES = {"solar": corona, "visible": garden}
SAMPLE_NAMES = tuple(_SCENES)


@dataclass(frozen=True)
class Sample:
    """A synthetic scene with peak 1, a PSF bank, and the measurements that the two make."""

    truth: Cube
    psf: Cube
    measurements: Cube


def make_sample(name: str, size: int | None = None) -> Sample:
    """The "solar" or "visible" sample, measured with a periodic boundary at 30 dB SNR.

    It is `size` pixels square: by default 128 and 256, as in the paper.
    """
    if name not in _SCENES:
        raise ConvinvError(f"There is no sample {name!r}: choose {' or '.join(SAMPLE_NAMES)}.")
    design = PRESETS[name] if size is None else replace(PRESETS[name], rows=size, cols=size)
    bank = design.bank()
    scene = _SCENES[name](bank.wavelengths_nm, design.rows)
    scene /= scene.max()
    measured = simulate(scene, bank.data, snr_db=30, seed=0, boundary="periodic")

    def labelled(data: np.ndarray, role: str, **more: str) -> Cube:
        metadata = {"role": role, "synthetic": True, **more}
        return replace(bank, data=data.astype(np.float32), metadata=metadata)

    return Sample(
        truth=labelled(scene, "truth"),
        psf=labelled(bank.data, "psf"),
        measurements=labelled(measured, "measurements", boundary="periodic"),
    )
