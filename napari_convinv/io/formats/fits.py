"""FITS images, tile-compressed and gzipped ones included."""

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

from napari_convinv.cube import Cube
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
from napari_convinv.io.formats.fits_axes import describe_axes, voxel_size_m
from napari_convinv.io.stamp import KEY, make_stamp, parse_stamp

_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_AUXILIARY = (
    r"(.*[_.])?(ERR(OR)?S?|STAT|I?VAR(IANCE)?|SIGMA|NOISE|UNCERT\w*|DQ|QUAL\w*|MASK|FLAGS?|BPM"
    r"|WHT|WEIGHTS?|WMAP|CON|CTX|EXP(MAP|OSURE)?)(_.*)?"
)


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
        packed = stream.read(2) == b"\x1f\x8b"
    with _open(path) as file:
        _check_length(path, file, packed)
        stamp = parse_stamp(file[KEY].data[0][0]) if KEY in file else {}
        images = {
            index: _image(path, file, index, packed)
            for index, hdu in enumerate(file)
            if hdu.is_image and len(hdu.shape) > 1
        }
    if stamp and 0 in images:
        images[0] = replace(images[0], stamp=stamp, standing=Standing.MAIN)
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


def _image(path: Path, file: fits.HDUList, index: int, packed: bool) -> Dataset:
    hdu: Any = file[index]
    header, shape = hdu.header, tuple(hdu.shape)
    axes, spectrum = describe_axes(file, hdu)
    tiles = tuple(map(int, hdu.tile_shape)) if isinstance(hdu, fits.CompImageHDU) else None
    dataset = Dataset(
        f"HDU {index}",
        shape,
        np.dtype(_TYPES[header["BITPIX"]]),
        partial(_read, path, index),
        axes,
        chunks=shape if packed else tiles,
        spectrum=spectrum,
        voxel_size_m=voxel_size_m(header, axes),
        standing=Standing.AUXILIARY if re.fullmatch(_AUXILIARY, hdu.name) else Standing.PLAIN,
        aliases=(str(index), hdu.name),
    )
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


def write(path: Path, cube: Cube) -> None:
    """Write the primary HDU with a WAVE axis, or WAVE-TAB when the bands are unevenly spaced."""
    file = fits.HDUList([fits.PrimaryHDU(cube.data)])
    header = file[0].header
    letters, band = (cube.axes or "yx")[::-1], cube.data.ndim - cube.band_axis
    for letter, size in zip("zyx", cube.voxel_size_m or (), strict=False):
        if size and letter in letters:
            header.update(_axis(letters.index(letter) + 1, letter.upper(), "m", 0.0, size))
    if (values := cube.wavelengths_nm) is not None:
        step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else 1.0
        if step and all(
            math.isclose(v, values[0] + i * step, rel_tol=1e-13) for i, v in enumerate(values)
        ):
            header.update(_axis(band, "WAVE", "nm", values[0], step))
        else:
            header.update(_axis(band, "WAVE-TAB", "nm", 1.0, 1.0))
            header.update({f"PS{band}_0": "WCS-TAB", f"PS{band}_1": "WAVELENGTH"})
            count = len(values)
            column = fits.Column(
                "WAVELENGTH", f"{count}D", "nm", dim=f"(1,{count})", array=values[None, :, None]
            )
            file.append(fits.BinTableHDU.from_columns([column], name="WCS-TAB"))
    stamp = make_stamp(cube)
    column = fits.Column("JSON", f"{len(stamp)}A", array=[stamp])
    file.append(fits.BinTableHDU.from_columns([column], name=KEY))
    file.writeto(path)


def _axis(n: int, kind: str, unit: str, start: float, step: float) -> dict[str, Any]:
    cards = {"CTYPE": kind, "CUNIT": unit, "CRPIX": 1.0, "CRVAL": start, "CDELT": step}
    return {f"{key}{n}": value for key, value in cards.items()}
