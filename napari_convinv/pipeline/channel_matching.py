"""Which of a file's PSFs belongs to which channel of the measurements."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.cube import Channel, Cube
from napari_convinv.diagnostics import Diagnostic

# Filters of one fluorophore differ by less than this in log wavelength; a PSF's width follows it.
_WAVELENGTH_TOLERANCE = 0.06
# It only breaks ties.
_OUT_OF_ORDER_COST = 1e-6


def match_channels(channels: Sequence[Channel], psfs: Sequence[Channel]) -> list[int]:
    """The index among `psfs` for each channel, by the assignment of least total cost.

    The cost is the difference in log wavelength where both are known; otherwise 0 for equal
    names, and the tolerance for any others. With nothing to go by, the order is kept.
    """
    from scipy.optimize import linear_sum_assignment

    costs = np.array([[_cost(channel, psf) for psf in psfs] for channel in channels])
    costs += _OUT_OF_ORDER_COST * (1 - np.eye(*costs.shape))
    return linear_sum_assignment(costs)[1].tolist()


def matched_psfs(measurements: Any, psf: Any, axes: str | None) -> tuple[Any, list[Diagnostic]]:
    """`psf` with one PSF for each channel, in the channels' order; and what is in doubt.

    It is returned as it is, unless both are cubes and the PSFs are not those of multiplexed bands.
    """
    if not (isinstance(measurements, Cube) and isinstance(psf, Cube)):
        return psf, []
    channels, psfs, letters = measurements.channels, psf.channels, psf.axes or ""
    is_single = len(channels) == len(psfs) == 1
    is_per_channel = "c" in letters and set(letters) <= set("czyx") and "c" in (axes or "")
    if not (is_single or (is_per_channel and 1 < len(channels) <= len(psfs))):
        return psf, []
    order = match_channels(channels, psfs)
    pairs = [(channel, psfs[index]) for channel, index in zip(channels, order, strict=True)]
    if len(psfs) > len(channels) and not all(_agree(*pair) for pair in pairs):
        return psf, []  # They do not fit, and are refused by their shape.
    found = _diagnose_doubts(pairs)
    if order == list(range(len(psfs))):
        return psf, found
    listed = ", ".join(
        f"{channel} has PSF {i + 1}" for channel, i in zip(channels, order, strict=True)
    )
    message = f"The PSFs were matched to the channels by wavelength or name: {listed}."
    return _in_order(psf, order), [Diagnostic("psf-channel-order", "info", message), *found]


def _in_order(psf: Cube, order: list[int]) -> Cube:
    data, channels = np.take(np.asarray(psf.data), order, psf.band_axis), psf.channels
    return replace(psf, data=data, wavelengths_nm=None).with_channels([channels[i] for i in order])


def _cost(channel: Channel, psf: Channel) -> float:
    is_namesake = bool(channel.name) and channel.name.casefold() == psf.name.casefold()
    if channel.emission_nm and psf.emission_nm:
        return abs(math.log(channel.emission_nm / psf.emission_nm)) + 1e-3 * (not is_namesake)
    return 0.0 if is_namesake else _WAVELENGTH_TOLERANCE


def _agree(channel: Channel, psf: Channel) -> bool:
    return _cost(channel, psf) < _WAVELENGTH_TOLERANCE


def _diagnose_doubts(pairs: list[tuple[Channel, Channel]]) -> list[Diagnostic]:
    """Pairs whose wavelengths differ, or whose names do with no wavelength to confirm them."""
    names = {channel.name.casefold() for channel, _ in pairs}
    doubts = []
    for channel, psf in pairs:
        if channel.emission_nm and psf.emission_nm:
            is_anothers = psf.name.casefold() in names - {channel.name.casefold(), ""}
            is_doubtful = is_anothers or not _agree(channel, psf)
        else:
            are_named = bool(channel.name and psf.name)
            is_doubtful = len(pairs) > 1 and are_named and not _agree(channel, psf)
        if is_doubtful:
            doubts.append(f"{channel} is deconvolved with the PSF of {psf}")
    message = f"{'; '.join(doubts)}. Check that each channel has its own PSF."
    return [Diagnostic("psf-channel-mismatch", "warning", message)] if doubts else []
