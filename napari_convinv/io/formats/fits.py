"""FITS images, tile-compressed and gzipped ones included."""

import gzip
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import (
    DEFLATE_LIMIT,
    Dataset,
    Standing,
    Window,
    calibrated,
    require_bytes,
    stacked,
    times,
)
from napari_convinv.io.formats.fits_axes import described, observation
from napari_convinv.io.header import known
from napari_convinv.io.stamp import KEY, parse_stamp
from napari_convinv.memory import require_memory

_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_AUXILIARY = (
    r"(.*[_.])?(ERR(OR)?S?|STAT|I?VAR(IANCE)?|SIGMA|NOISE|UNCERT\w*|DQ|QUAL\w*|MASK|FLAGS?|BPM"
    r"|WHT|WEIGHTS?|WMAP|CON|CTX|EXP(MAP|OSURE)?|DARK|BIAS|FLAT(FIELD)?|WCSDVARR|D2IMARR)(_.*)?"
)
_BLOCK, _MOST_HEADER_BLOCKS = 2880, 2000


@contextmanager
def _open(path: Path) -> Iterator[fits.HDUList]:
    """Open with raw values. Astropy only warns of truncation, which `scan` refuses instead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        with fits.open(path, do_not_scale_image_data=True) as file:
            yield file


def scan(path: Path) -> list[Dataset]:
    """One dataset an image HDU, and those of one shape as a stack."""
    with path.open("rb") as stream:
        start = stream.read(2)
    if start in (b"BZ", b"PK", b"\xfd7", b"\x1f\x9d"):
        raise ConvinvError(f"{path.name} is packed, and not by gzip: unpack it first.")
    if packed := start == b"\x1f\x8b":
        _check_unpacked_size(path)
    with _open(path) as file:
        _check_length(path, file, packed)
        stamp = parse_stamp(file[KEY].data[0][0]) if KEY in file else {}
        images = {
            index: _image(path, file, index, packed, {} if index else stamp)
            for index, hdu in enumerate(file)
            if hdu.is_image and len(hdu.shape) > 1
        }
    if stamp and 0 in images:
        images[0] = replace(images[0], standing=Standing.MAIN)
    plain = {index: each for index, each in images.items() if each.standing == Standing.PLAIN}
    parts = list(plain.values())
    if len(parts) < 2 or len({each.shape for each in parts}) > 1:
        return list(images.values())
    stack = stacked(f"HDUs {min(plain)}-{max(plain)} stacked", parts)
    spectral = parts[0].depth <= 2 and stack.spectrum and np.ptp(stack.spectrum.values) > 0
    if spectral:
        images |= {i: replace(each, standing=Standing.AUXILIARY) for i, each in plain.items()}
    standing = Standing.MAIN if spectral else Standing.PLAIN
    return [replace(stack, aliases=("stacked",), standing=standing), *images.values()]


def _check_unpacked_size(path: Path) -> None:
    """Add up a gzipped file's HDUs from their headers, before astropy unpacks them all."""
    cure = "unpack it with gunzip, so that it can be read in parts"
    with gzip.open(path) as stream, warnings.catch_warnings(action="ignore"):
        while (header := _next_header(stream)) is not None:
            lengths = [header[f"NAXIS{n + 1}"] for n in range(header["NAXIS"])]
            count = math.prod(lengths) + header.get("PCOUNT", 0) if lengths else 0
            end = stream.tell() + -(-max(count, 0) * abs(header["BITPIX"]) // 8 // _BLOCK) * _BLOCK
            require_bytes(
                path,
                end // DEFLATE_LIMIT,
                path.stat().st_size,
                f"{times(lengths)}, even compressed,",
            )
            what = f"{path.name} unpacks to {end / 1e9:.1f} GB or more"
            if end > max(2**31, 100 * path.stat().st_size):
                raise ConvinvError(f"{what}, too large to hold in memory: {cure}.")
            require_memory(2 * end, f"{what}, and", cure)
            stream.seek(end)
        if len(stream.read(2**20)) == 2**20:
            raise ConvinvError(
                f"{path.name} unpacks to far more than its FITS headers list: export it again."
            )


def _next_header(stream: Any) -> fits.Header | None:
    blocks = [stream.read(_BLOCK)]
    while blocks[0].startswith((b"SIMPLE", b"XTENSION")) and len(blocks) < _MOST_HEADER_BLOCKS:
        if any(blocks[-1][i : i + 8] == b"END     " for i in range(0, _BLOCK, 80)):
            return fits.Header.fromstring(b"".join(blocks))
        blocks.append(stream.read(_BLOCK))
    return None


def _check_length(path: Path, file: fits.HDUList, packed: bool) -> None:
    size, end = path.stat().st_size, 0
    for hdu in file:
        place = hdu.fileinfo()
        end = place["datLoc"] + place["datSpan"]
        tiled = isinstance(hdu, fits.CompImageHDU)
        expected = end - 2879 if tiled else place["datLoc"] + hdu.size
        claim = f"an image of {times(hdu.shape)}" if hdu.is_image and hdu.shape else "its header"
        require_bytes(path, expected // DEFLATE_LIMIT if packed else expected, size, claim)
    if not packed and size > end:
        with path.open("rb") as stream:
            stream.seek(end)
            if stream.read(8) == b"XTENSION":
                raise ConvinvError(
                    f"{path.name} is truncated or damaged in the header of HDU {len(file)}, which "
                    f"starts at byte {end} of {size}: copy the file again."
                )


def _image(
    path: Path, file: fits.HDUList, index: int, packed: bool, stamp: dict[str, Any]
) -> Dataset:
    hdu: Any = file[index]
    header, shape = hdu.header, tuple(hdu.shape)
    tiles = tuple(map(int, hdu.tile_shape)) if isinstance(hdu, fits.CompImageHDU) else None
    dataset = Dataset(
        f"HDU {index}",
        shape,
        np.dtype(_TYPES[header["BITPIX"]]),
        partial(_read, path, index),
        chunks=shape if packed else tiles,
        standing=Standing.AUXILIARY if re.fullmatch(_AUXILIARY, hdu.name) else Standing.PLAIN,
        aliases=(str(index), hdu.name),
        stamp=stamp,
    )
    dataset = described(dataset, header, file)
    if index and not file[0].shape:  # An empty primary HDU describes the whole observation.
        shared = observation(file[0].header)
        cards = shared.get("fits", {}) | dataset.header.get("fits", {})
        dataset = replace(dataset, header=known(**shared | dataset.header | {"fits": cards}))
    scale, zero, kind = header.get("BSCALE", 1), header.get("BZERO", 0), dataset.dtype.kind
    blank = [header["BLANK"]] if kind != "f" and isinstance(header.get("BLANK"), int) else []
    half = 2 ** (abs(header["BITPIX"]) - 1)
    if scale == 1 and not blank and (kind, zero) in (("i", half), ("u", -half)):
        # This offset is how FITS stores the integers of the other signedness.
        dtype = np.dtype(f"{'u' if kind == 'i' else 'i'}{dataset.dtype.itemsize}")
        shift = dtype.type(int(zero))
        return replace(dataset, dtype=dtype, read=lambda w: dataset.read(w).astype(dtype) + shift)
    return calibrated(dataset, scale, zero, blank)


def _read(path: Path, index: int, window: Window) -> np.ndarray:
    with _open(path) as file:
        hdu: Any = file[index]
        return np.array((hdu.section if isinstance(hdu, fits.CompImageHDU) else hdu.data)[window])
