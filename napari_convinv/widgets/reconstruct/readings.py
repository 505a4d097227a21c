"""The ways in which a single PSF or a 3D stack can be a bank for given measurements."""

import math
from typing import Any

import numpy as np

from napari_convinv.io.dataset import times
from napari_convinv.memory import require_memory
from napari_convinv.model.arrays import as_real

VIEWS = "one for each view of one image"
OWN = "one for each band, with no mixing"
SHARED = "the same for each band, with no mixing"
BY_MEASUREMENT = "a bank, measurement by measurement"
BY_BAND = "a bank, band by band"


def readings(psf_shape: tuple[int, ...], count: int) -> list[str]:
    """What the PSFs could be, for `count` measurements; nothing when there is no doubt."""
    if len(psf_shape) > 3 or count == 1:
        return []
    planes = psf_shape[0] if len(psf_shape) == 3 else 1
    if planes == 1:
        return [SHARED]
    if planes == count:
        return [VIEWS, OWN]
    return [] if planes % count else [BY_MEASUREMENT, BY_BAND]


def problem_sentence(shape: tuple[int, ...], psf_shape: tuple[int, ...] | None) -> str:
    """What measurements and PSFs of these shapes amount to."""
    count, frame = math.prod(shape[:-2]), times(shape[-2:])
    seen = f"{count} frames of {frame}" if count > 1 else f"One image of {frame}"
    if psf_shape is None:
        return f"{seen}, with no PSF yet."
    if len(psf_shape) > 3 and psf_shape[-3] > 1:
        return f"{seen}, through a bank for {psf_shape[-3]} bands."
    planes = math.prod(psf_shape[:-2])
    return f"{seen}, through {f'{planes} PSFs' if planes > 1 else 'one PSF'}."


def read_as(psf: Any, reading: str | None, count: int) -> Any:
    """`psf` as the bank that `reading` describes."""
    if reading in (None, VIEWS):
        return psf
    stack = as_real(psf, "PSF")
    frame = stack.shape[-2:]
    if reading == BY_MEASUREMENT:
        return stack.reshape(count, -1, *frame)
    if reading == BY_BAND:
        return stack.reshape(-1, count, *frame).swapaxes(0, 1)
    require_memory(count**2 * frame[0] * frame[1] * stack.itemsize)
    bank = np.zeros((count, count, *frame), stack.dtype)
    bank[range(count), range(count)] = stack
    return bank
