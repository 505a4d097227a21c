"""How a stack of PSFs can be read as a bank, and the sentence that sums up the problem."""

import math
from typing import Any

import numpy as np

from napari_convinv.io.dataset import times
from napari_convinv.memory import require_memory
from napari_convinv.model.arrays import as_real

VIEWS = "one for each frame"
OWN = "one for each channel"
SHARED = "shared by all channels"
BY_MEASUREMENT = "a bank, ordered by frame"
BY_BAND = "a bank, ordered by band"
_NOUNS = {"t": "time points", "c": "channels", "k": "frames", "z": "planes"}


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


def problem_sentence(
    shape: tuple[int, ...], axes: str | None, psf_shape: tuple[int, ...] | None, rgb: bool = False
) -> str:
    """What measurements and PSFs of these shapes amount to."""
    lengths = dict(zip(axes or "kyx", shape, strict=False))
    counted = [f"{lengths[a]} {noun}" for a, noun in _NOUNS.items() if lengths.get(a, 1) > 1]
    if rgb and len(shape) == 3:
        counted = ["an RGB image"]
    seen = " of ".join([*(counted or ["one image"]), times([lengths["y"], lengths["x"]])])
    if psf_shape is None:
        return f"Deconvolution of {seen}, with no PSF yet."
    outer = psf_shape[: -3 if "z" in lengths else -2]
    if "k" in lengths and len(outer) > 1 and outer[-1] > 1:
        return f"Reconstruction of {outer[-1]} bands from {seen}."
    count = math.prod(outer)
    return f"Deconvolution of {seen}, with {f'{count} PSFs' if count > 1 else 'one PSF'}."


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
