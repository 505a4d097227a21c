"""PNG, usually one band of a folder. Sixteen bits are kept, in colour too."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import DEFLATE_LIMIT, Dataset, require_bytes, times
from napari_convinv.io.formats import picture
from napari_convinv.io.loading import require_room

_GREY, _PALETTE = 0, 3
# Deconvolution overshoots white: by less than this factor, in all but the brightest pixels.
_OVERSHOOT, _BRIGHT_PERCENTILE = 1.5, 99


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


def write(path: Path, cube: Cube) -> None:
    """One band as a grey picture, or three as red, green and blue."""
    path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(quantised(cube)[0])))


def quantised(cube: Cube) -> tuple[np.ndarray, str]:
    """The pixels as PNG holds them, with the colours last; and what that did to the values.

    They keep their values, in 8 bits or else in 16. Those from 0 to 1 are multiplied by 255.
    """
    shape = tuple(cube.data.shape)
    if shape[:-2] not in ((1,), (3,)) or (shape[0] == 3 and set(cube.axes or "") & set("zt")):
        raise ConvinvError(
            f"PNG holds one grey or RGB image, and this is {times(shape)}: save it as OME-TIFF."
        )
    pixels = np.asarray(cube.data)
    pixels = pixels[0] if len(pixels) == 1 else np.moveaxis(pixels, 0, -1)
    if pixels.dtype in (np.uint8, np.uint16):
        return pixels, ""
    values = np.nan_to_num(pixels.astype(np.float32))
    bright, changes = np.percentile(values, _BRIGHT_PERCENTILE), []
    if bright <= _OVERSHOOT and np.percentile(values, 99.99) <= 2 * _OVERSHOOT:
        values, changes = values * 255, ["multiplied by 255"]
    kind = np.iinfo(np.uint8 if bright <= _OVERSHOOT * 255 else np.uint16)
    changes.append(f"rounded to {kind.bits} bits")
    if clipped := np.mean((values < -0.5) | (values > kind.max + 0.5)):
        changes.append(f"{100 * clipped:.2g}% of them clipped")
    return values.round().clip(0, kind.max).astype(kind.dtype), ", ".join(changes)


def _decode(path: Path) -> np.ndarray:
    return imagecodecs.png_decode(path.read_bytes())
