"""How likely a layer is to be the measurements, the PSF or the truth: None if it cannot be."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.io.roles import looks_like_psf, peakiness
from napari_convinv.widgets.channels import is_additive
from napari_convinv.widgets.layers import layer_array, layer_files, layer_role, layer_shape


def as_measurements(layer: Any) -> tuple[Any, ...] | None:
    role, shape = layer_role(layer), layer_shape(layer)
    if role == "measurements":
        return (True,)
    if role not in (None, "beads"):
        return None
    plane = _middle_plane(layer)
    peak = 0.0 if plane is None else peakiness(plane)
    # The first of several channels is the one that is not additive.
    return False, role is None, len(shape) < 4, shape[-2] * shape[-1], not is_additive(layer), -peak


def as_psf(layer: Any, channels: Sequence[Any]) -> tuple[Any, ...] | None:
    """For the measurements in the layers `channels`. A layer with no role must look like a PSF."""
    role, shape, image = layer_role(layer), layer_shape(layer), next(iter(channels), None)
    if role not in ("psf", None) or layer in channels or is_foreign(layer, image):
        return None
    count = 1 if image is None else plane_count(image)
    planes = shape[-4] if len(shape) > 3 else plane_count(layer)
    fits = planes == count or (count == 1 and len(shape) == 3)
    if role == "psf":
        return True, fits, _folder(layer) in (None, _folder(image))
    plane, measured = _middle_plane(layer), None if image is None else _middle_plane(image)
    if image is None or layer.rgb or plane is None:
        return None
    if measured is None:
        measured = np.broadcast_to(plane.max(), layer_shape(image)[-2:])
    if not looks_like_psf(plane, measured):
        return None
    return False, fits, len(shape) > 3, -shape[-2] * shape[-1], peakiness(plane)


def psf_of_channel(channel: Any, channels: Sequence[Any], psfs: Sequence[Any]) -> Any:
    """Among the layers `psfs`: the one whose name shares a word with this channel's alone; or
    else, if there is one for each channel, the one in its place. None if neither holds."""
    if len(channels) < 2 or channel not in channels:
        return None
    own = _words(channel).difference(*(_words(each) for each in channels if each != channel))
    if len(named := [psf for psf in psfs if own & _words(psf)]) == 1:
        return named[0]
    return psfs[channels.index(channel)] if len(psfs) == len(channels) else None


def as_truth(layer: Any, image: Any, psf: Any) -> int | None:
    if image is None or layer == image or is_foreign(layer, image):
        return None
    shape, bank = layer_shape(layer), () if psf is None else layer_shape(psf)
    fits = len(bank) < 4 or bank[-3] == plane_count(layer) or len(shape) > 3
    named = layer_role(layer) in ("truth", "scene")
    # A disperser widens the frames.
    is_dispersed = len(bank) == 4 and bank[-2] == 1 and shape[-2] == layer_shape(image)[-2]
    return 0 if named and fits and (is_dispersed or shape[-2:] == layer_shape(image)[-2:]) else None


def problem_of(layer: Any) -> str | None:
    """What layers that were opened together share."""
    return None if layer is None else layer.metadata.get("problem")


def is_foreign(layer: Any, image: Any) -> bool:
    """Whether `layer` was opened with other measurements than `image`."""
    return problem_of(layer) not in (None, problem_of(image))


def plane_count(layer: Any) -> int:
    return (1, *layer_shape(layer)[:-2])[-1]


def _folder(layer: Any) -> Path | None:
    files = [] if layer is None else layer_files(layer)
    return Path(files[0]).parent if files else None


def _words(layer: Any) -> set[str]:
    """Without the number in brackets that napari adds to a name that is taken."""
    return set(re.findall(r"[^\W\d_]+|\d+", re.sub(r" \[\d+\]$", "", layer.name).lower()))


def _middle_plane(layer: Any) -> np.ndarray | None:
    """Lazy data is not read."""
    data = layer_array(layer)
    if not isinstance(data, np.ndarray) or not data.size:
        return None
    return data[tuple(length // 2 for length in data.shape[:-2])]
