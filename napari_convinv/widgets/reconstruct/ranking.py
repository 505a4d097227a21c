"""How likely a layer is to be the measurements, the PSF or the truth: None if it cannot be."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.io.roles import peakiness
from napari_convinv.widgets.layers import layer_array, layer_files, layer_role, layer_shape


def as_measurements(layer: Any) -> tuple[Any, ...] | None:
    role, shape = layer_role(layer), layer_shape(layer)
    if role == "measurements":
        return (True,)
    if role not in (None, "beads"):
        return None
    return False, role is None, len(shape) < 4, shape[-2] * shape[-1], -_peakiness(layer)


def as_psf(layer: Any, image: Any) -> tuple[Any, ...] | None:
    role, shape = layer_role(layer), layer_shape(layer)
    if role not in ("psf", None) or layer == image or is_foreign(layer, image):
        return None
    count = 1 if image is None else plane_count(image)
    planes = shape[-4] if len(shape) > 3 else plane_count(layer)
    fits = planes == count or (count == 1 and len(shape) == 3)
    if role == "psf":
        return True, fits, _folder(layer) in (None, _folder(image))
    return False, fits, len(shape) > 3, -shape[-2] * shape[-1], _peakiness(layer)


def as_truth(layer: Any, image: Any, psf: Any) -> int | None:
    if image is None or layer == image or is_foreign(layer, image):
        return None
    shape, bank = layer_shape(layer), () if psf is None else layer_shape(psf)
    fits = len(bank) < 4 or bank[-3] == plane_count(layer) or len(shape) > 3
    named = layer_role(layer) in ("truth", "scene")
    return 0 if named and fits and shape[-2:] == layer_shape(image)[-2:] else None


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


def _peakiness(layer: Any) -> float:
    """Lazy data is not read."""
    data = layer_array(layer)
    if not isinstance(data, np.ndarray) or not data.size:
        return 0.0
    return peakiness(data[(0,) * (data.ndim - 2)])
