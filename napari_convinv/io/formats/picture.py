"""Ordinary pictures: JPEG, BMP, GIF, WebP, PGM and PPM, and what PNG shares with them."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from napari_convinv.io.dataset import Dataset, Standing, Window, require_bytes, times
from napari_convinv.io.formats import gdal

_Decoder = Callable[[Path], np.ndarray]
_NETPBM = re.compile(rb"P([2356])" + rb"(?:\s|#[^\n]*\n)+(\d{1,9})" * 3 + rb"\s")


def scan(path: Path) -> list[Dataset]:
    """The picture: one band if it is grey, else red, green and blue."""
    with path.open("rb") as stream:
        if _NETPBM.match(stream.read(4096)):
            return from_pixels(path, _netpbm)
    with Image.open(path) as image:
        kind, frames, palette = image.format, getattr(image, "n_frames", 1), image.mode == "P"
    datasets = _from_palette(path) if palette else from_pixels(path, _pixels)
    notes = [f"Read the first of {frames} frames: save them as TIFF to read all."] * (frames > 1)
    if kind == "JPEG":
        notes.append("JPEG is lossy and seldom linear in intensity: prefer the raw image.")
    return [replace(each, notes=(*each.notes, *notes)) for each in datasets]


def _netpbm(path: Path) -> np.ndarray:
    """The counts as stored. Pillow would stretch those of a 10- or 12-bit camera."""
    raw = path.read_bytes()
    header = _NETPBM.match(raw)
    assert header is not None
    kind, cols, rows, most = map(int, header.groups())
    shape = (rows, cols, 3 if kind % 3 == 0 else 1)
    dtype, count = np.dtype(">u2" if most > 255 else "u1"), rows * cols * shape[2]
    if kind < 5:
        return np.array(re.sub(rb"#.*", b"", raw[header.end() :]).split(), dtype).reshape(shape)
    require_bytes(path, header.end() + count * dtype.itemsize, len(raw), times(shape))
    return np.frombuffer(raw, dtype, count, header.end()).reshape(shape)


def _pixels(path: Path, as_stored: bool = False) -> np.ndarray:
    with Image.open(path) as image:
        if as_stored or image.mode not in ("P", "1", "CMYK", "YCbCr"):
            return np.array(image)
        return np.array(image.convert("RGBA"))


def _from_palette(path: Path) -> list[Dataset]:
    """Both the colours and their numbers, which are the data if the palette is a colour map."""
    (colours,) = from_pixels(path, _pixels)
    if len(colours.shape) == 2:
        return [colours]
    with Image.open(path) as image:
        table = np.reshape(image.getpalette() or [], (-1, 3))
    (numbers,) = from_pixels(path, partial(_pixels, as_stored=True))
    is_map = len(table) > 16 and np.abs(np.diff(table, axis=0)).max(axis=1).mean() < 12
    both = [replace(numbers, name="numbers"), replace(colours, name="colours")]
    first, second = both if is_map else both[::-1]
    note = f"Read the palette's {first.name}: set dataset to {second.name!r} for those."
    return [replace(first, notes=(note,)), replace(second, standing=Standing.AUXILIARY)]


def from_pixels(path: Path, decode: _Decoder) -> list[Dataset]:
    """The picture that `decode` gives as (rows, cols) or (rows, cols, channels)."""
    image, notes = _bands(decode(path))
    return [planar(path, decode, image.shape, image.dtype, notes)]


def planar(
    path: Path,
    decode: _Decoder,
    shape: tuple[int, ...],
    dtype: np.dtype,
    notes: tuple[str, ...] = (),
) -> Dataset:
    """A picture whose bands have this shape and type."""
    read, axes = partial(_read, path, decode), "yxc"[: len(shape)]
    dataset = Dataset(path.name, shape, dtype, read, axes, chunks=shape, notes=notes)
    return gdal.described(dataset, path)


def _read(path: Path, decode: _Decoder, window: Window) -> np.ndarray:
    return _bands(decode(path))[0][window]


def _bands(image: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Without an alpha channel, unless that varies as data does, and grey if it has no colour."""
    notes: tuple[str, ...] = ()
    if image.ndim == 3 and image.shape[2] in (2, 4):
        alpha = image[..., -1]
        if np.mean((alpha > 0) & (alpha < alpha.max())) > 0.5:
            return image, ("Took the alpha channel for a last band, since it varies as data does.",)
        image = image[..., :-1]
        if np.ptp(alpha):
            notes = ("Left out the alpha channel, and took transparent pixels as unmeasured.",)
            image = np.where(alpha[..., None] > 0, image, np.float32("nan"))
    if image.ndim == 3 and not np.any(np.ptp(image, axis=2) > 0):
        image = image[..., 0]
    return image, notes
