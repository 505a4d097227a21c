"""What every saved cube carries beyond its format's own fields, as one JSON text.

Wavelengths and pixel size stay in the format's own fields, where other programs see and edit them.
"""

import json
import os
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError

KEY = "convinv"
"""The name of the variable, attribute or header field that holds the stamp."""
VERSION = 1


def make_stamp(cube: Cube) -> str:
    """The stamp of `cube`, in ASCII that needs no escaping in XML."""
    stamp = {
        KEY: VERSION,
        "stack": list(cube.data.shape[:-2]),
        "unit_assumed": bool(cube.unit_assumed),
        "metadata": cube.metadata or {},
    }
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
