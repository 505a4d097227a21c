"""What every saved cube carries beyond its format's own fields, as one JSON text.

What a format has a field for is read from that field, where other programs see and edit it.
"""

import json
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, restacked, transposed

KEY = "convinv"
"""The name of the variable, attribute or header field that holds the stamp."""
VERSION = 1


def make_stamp(cube: Cube) -> str:
    """The stamp of `cube`, in ASCII that needs no escaping in XML."""
    stamp = {
        KEY: VERSION,
        "stack": list(cube.data.shape[:-2]),
        "frame": list(cube.data.shape[-2:]),
        "unit_assumed": bool(cube.unit_assumed),
        "metadata": cube.metadata or {},
    }
    known = {name: getattr(cube, name) for name in ("axes", "voxel_size_m", "optics", "header")}
    stamp |= {name: value for name, value in known.items() if value}
    try:
        text = json.dumps(stamp, default=_plain)
    except (TypeError, ValueError) as error:
        raise ConvinvError(f"The metadata cannot be saved ({error}): use JSON values.") from None
    return text.translate({ord(mark): f"\\u{ord(mark):04x}" for mark in "<>&"})


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def parse_stamp(text: object) -> dict[str, Any]:
    """The stamp in `text`, or nothing if `text` is something else."""
    try:
        stamp = json.loads(text) if isinstance(text, str | bytes) else text
    except ValueError:
        return {}
    if not isinstance(stamp, dict) or KEY not in stamp:
        return {}
    if stamp[KEY] != VERSION:
        raise ConvinvError(
            f"The file is in format version {stamp[KEY]}, and this release reads version "
            f"{VERSION}: update napari-convinv."
        )
    return stamp


def restored(dataset: Dataset) -> Dataset:
    """`dataset` with what only its stamp holds, unless another program has since cut it."""
    stamp = dataset.stamp
    if not stamp:
        return dataset
    stack, frame = tuple(stamp.get("stack", ())), tuple(stamp.get("frame", ()))
    found = dataset.shape[:2] if dataset.bands_last else dataset.shape[-2:]
    if frame != found or math.prod(stack + frame) != math.prod(dataset.shape):
        return replace(dataset, stamp=stamp | {"axes": None})
    sizes = zip(dataset.voxel_size_m, stamp.get("voxel_size_m", (None,) * 3), strict=True)
    dataset = replace(
        dataset,
        voxel_size_m=tuple(own or stamped for own, stamped in sizes),
        optics=stamp.get("optics", {}) | dataset.optics,
        header=stamp.get("header", {}) | dataset.header,
    )
    if not (axes := stamp.get("axes")):
        return dataset
    if dataset.bands_last:
        dataset = transposed(dataset, (*range(len(dataset.shape) - 1, 1, -1), 0, 1))
    spectrum = dataset.spectrum
    if spectrum and spectrum.values.size == math.prod(stack):  # ENVI lists one for each plane.
        band = next((axes.index(letter) for letter in "ck" if letter in axes), -1)
        values = np.moveaxis(spectrum.values.reshape(stack), band, -1).reshape(-1, stack[band])
        spectrum = replace(spectrum, values=values[0])
    dataset = restacked(dataset, stack)
    return replace(dataset, axes=axes, named=True, bands_last=False, spectrum=spectrum)
