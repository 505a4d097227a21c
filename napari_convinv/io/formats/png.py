"""PNG, usually one band of a folder. Sixteen bits are kept, in colour too."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import DEFLATE_LIMIT, Dataset, require_bytes
from napari_convinv.io.formats import picture
from napari_convinv.io.loading import require_room

_GREY, _PALETTE = 0, 3


def scan(path: Path) -> list[Dataset]:
    """The image: one band if it is grey, else red, green and blue."""
    with path.open("rb") as stream:
        start = stream.read(2**16).partition(b"IDAT")[0]
    if not start.startswith(b"\x89PNG"):
        raise ConvinvError(f"{path.name} is not a PNG image, despite its name: export it again.")
    cols, rows, bits, colour = struct.unpack(">IIBB", start[16:26])
    least = rows * cols * bits // 8 // DEFLATE_LIMIT
    require_bytes(path, least, path.stat().st_size, f"{rows} x {cols}, even compressed,")
    if colour == _PALETTE:
        return picture.scan(path)
    dtype = np.dtype("u2" if bits == 16 else "u1")
    if colour == _GREY and b"tRNS" not in start:
        return [picture.planar(path, _decode, (rows, cols), dtype)]
    require_room(path.name, rows * cols * 4 * dtype.itemsize, (rows, cols))
    return picture.from_pixels(path, _decode)


def _decode(path: Path) -> np.ndarray:
    return imagecodecs.png_decode(path.read_bytes())
