"""PNG, usually one band of a folder. Sixteen bits are kept, in colour too."""

import struct
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import DEFLATE_LIMIT, Dataset, Window, require_bytes

_GREY = 0


def scan(path: Path) -> list[Dataset]:
    """The image: one band if it is grey, else red, green and blue."""
    with path.open("rb") as stream:
        start = stream.read(26)
    if not start.startswith(b"\x89PNG"):
        raise ConvinvError(f"{path.name} is not a PNG image, despite its name: export it again.")
    cols, rows, bits, colour = struct.unpack(">IIBB", start[16:])
    least = rows * cols * bits // 8 // DEFLATE_LIMIT
    require_bytes(path, least, path.stat().st_size, f"{rows} x {cols}, even compressed,")
    shape = (rows, cols) if colour == _GREY else _read(path, ()).shape
    dtype = np.dtype("u2" if bits == 16 else "u1")
    return [
        Dataset(path.name, shape, dtype, partial(_read, path), "yxc"[: len(shape)], chunks=shape)
    ]


def _read(path: Path, window: Window) -> np.ndarray:
    image = imagecodecs.png_decode(path.read_bytes())
    if image.ndim == 3:
        image = image[..., : 3 if image.shape[2] > 2 else 1]  # Opacity is no band.
        if np.all(image == image[..., :1]):
            image = image[..., 0]
    return image[window]
