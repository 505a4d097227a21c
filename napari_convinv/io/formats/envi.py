"""ENVI: a raw binary file and a text header beside it."""

import gzip
import math
import os
import re
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import (
    DEFLATE_LIMIT,
    Dataset,
    Window,
    require_bytes,
    times,
)
from napari_convinv.io.formats import gdal
from napari_convinv.io.formats.envi_fields import described, fields_of
from napari_convinv.io.formats.envi_header import Header, format_list
from napari_convinv.io.loading import planes
from napari_convinv.io.stamp import KEY, make_stamp, parse_stamp

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16"}
_TYPES |= {12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_INTERLEAVES = {"bsq": "cyx", "bil": "ycx", "bip": "yxc"}
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".hyspex", ".cube")
_SIDECARS = re.compile(
    r"\.(hdr|sta|xml|ovr|enp|txt|csv|json|log|prj|png|jpg|tiff?|bak|np[yz]|mat|h5|nc|fits|pdf)"
)


def find_header(path: Path) -> Path | None:
    """The header of a data file: ``x.img.hdr`` or else ``x.hdr``, in either case."""
    names = [path.name + end for end in (".hdr", ".HDR")]
    names += [path.stem + end for end in (".hdr", ".HDR", ".Hdr")]
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def _data_files(header: Path) -> list[Path]:
    """The files that a header may describe."""
    stem = header.stem.lower()
    if not header.parent.is_dir():
        return []
    found = [
        path
        for path in sorted(header.parent.iterdir())
        if stem in (path.name.lower(), path.stem.lower())
        and not _SIDECARS.fullmatch(path.suffix.lower())
        and path.is_file()
        and (find_header(path) or header).name.lower() == header.name.lower()
    ]
    exact = [path for path in found if path.name.lower() == stem]
    return exact or [path for path in found if path.suffix.lower() in _DATA_SUFFIXES] or found


def _is_about_tiff(header: Header) -> bool:
    """Whether a header only describes a TIFF, which has its own layout."""
    return header.fields.get("file type", "").lower() in ("tiff", "geotiff")


def with_header(dataset: Dataset, tiff: Path) -> Dataset:
    """The image in a TIFF, with what an ENVI header beside it adds."""
    if dataset.stamp or (path := find_header(tiff)) is None:
        return dataset
    try:
        header = Header(path)
    except ConvinvError:
        return dataset
    return described(dataset, header) if _is_about_tiff(header) else dataset


def _pair(path: Path) -> tuple[Header, Path]:
    if path.suffix.lower() != ".hdr":
        if (header_path := find_header(path)) is None:
            raise ConvinvError(f"{path.name} has no header: put {path.stem}.hdr beside it.")
        return Header(header_path), path
    header, found = Header(path), _data_files(path)
    if _is_about_tiff(header):
        tiffs = [path.stem, *(path.stem + end for end in (".tif", ".tiff", ".TIF", ".TIFF"))]
        found = list(filter(Path.is_file, map(path.with_name, tiffs)))[:1] or found
    if not found:
        raise ConvinvError(f"{path.name} has no data file: put {path.stem}.img beside it.")
    if len(found) > 1:
        names = " and ".join(each.name for each in found)
        raise ConvinvError(f"{path.name} could describe {names}: open the data file instead.")
    return header, found[0]


def described_tiff(path: Path) -> Path | None:
    """The TIFF file that this pair's header is about, if it is about one."""
    header, data = _pair(path)
    return data if _is_about_tiff(header) else None


def scan(path: Path) -> list[Dataset]:
    """The one cube of a pair, given either of its files."""
    header, data = _pair(path)
    lengths = {
        "c": header.integer("bands", minimum=1),
        "y": header.integer("lines", minimum=1),
        "x": header.integer("samples", minimum=1),
    }
    notes: list[str] = []
    dtype, axes = _dtype(header, notes), _axes(header, data, lengths["c"], notes)
    stored, offset = tuple(lengths[axis] for axis in axes), header.integer("header offset", 0)
    shape = tuple(lengths.values())
    before, after = _frame_offsets(header, axes)
    expected = offset + math.prod(shape) * dtype.itemsize + (before + after) * shape[1]
    actual = data.stat().st_size
    claim = f"{times(shape)} {dtype.name}"
    packed = header.integer("file compression", 0) == 1
    if packed:
        require_bytes(data, expected // DEFLATE_LIMIT, actual, f"{claim}, even compressed,")
    else:
        require_bytes(data, expected, actual, claim)
        _check_excess(data, expected, actual, claim, shape[1] * shape[2] * dtype.itemsize, notes)

    def read(window: Window) -> np.ndarray:
        window = tuple(window["cyx".index(axis)] for axis in axes)
        raw = _unpacked(data, expected, claim) if packed else np.memmap(data, "u1", "r")
        frames = raw[offset:expected].reshape(stored[0], -1)
        frames = frames[:, before : frames.shape[1] - after].view(dtype)
        block = np.array(frames.reshape(stored)[window])
        return block.transpose([axes.index(axis) for axis in "cyx"])

    # Interleaved bands lie together, so they are read together.
    lines = max(1, 2**24 // (shape[0] * shape[2] * dtype.itemsize))
    strips = (shape[0], min(lines, max(1, shape[1] // 2)), shape[2])
    dataset = Dataset(
        data.name,
        shape,
        dtype,
        read,
        "cyx",
        chunks=shape if packed else strips if axes == "yxc" else None,
        notes=tuple(notes),
        stamp=parse_stamp(unquote("".join(header.items(KEY)))),
    )
    dataset = described(dataset, header)
    if dataset.read is not read:
        return [dataset]
    # With no calibration in the header, GDAL may have kept one beside it.
    more = gdal.described(dataset, data)
    spectrum, facts = dataset.spectrum or more.spectrum, more.header | dataset.header
    return [replace(more, spectrum=spectrum, header=facts)]


def _frame_offsets(header: Header, axes: str) -> tuple[int, int]:
    """The bytes before and after each line of all bands, where a camera keeps its own data."""
    major, minor = (header.numbers(f"{kind} frame offsets") for kind in ("major", "minor"))
    if not (major.any() or minor.any()):
        return 0, 0
    whole = major.size == 2 and all(count >= 0 and count.is_integer() for count in major)
    if minor.any() or axes[0] != "y" or not whole:
        raise ConvinvError(
            f"{header.name} has frame offsets that are not read: only two major ones, in BIL or "
            "BIP, are. Save it again as ENVI Standard."
        )
    return int(major[0]), int(major[1])


def _check_excess(
    data: Path, expected: int, actual: int, claim: str, plane: int, notes: list[str]
) -> None:
    """A few bytes of padding are common; room for another band means a wrong header."""
    sizes = f"{claim} needs {expected} bytes, but there are {actual}"
    if actual - expected >= min(plane, max(4096, expected // 100)):
        raise ConvinvError(
            f"{data.name} is larger than its header says: {sizes}. Correct samples, lines, bands, "
            "data type or header offset."
        )
    if actual > expected:
        notes.append(f"Ignored the end of {data.name}: {sizes}.")


def _unpacked(path: Path, expected: int, claim: str) -> np.ndarray:
    with gzip.open(path) as stream:
        raw = stream.read(expected)
    require_bytes(path, expected, len(raw), claim)
    return np.frombuffer(raw, "u1")


def _dtype(header: Header, notes: list[str]) -> np.dtype:
    code, order = header.integer("data type"), header.integer("byte order", 0)
    if code not in _TYPES or order > 1:
        raise ConvinvError(
            f"{header.name} has data type {code} and byte order {order}: ENVI's types are "
            f"{', '.join(map(str, _TYPES))}, and its byte orders 0 and 1."
        )
    if code != 1 and not header.fields.get("byte order"):
        notes.append("Assumed little-endian values, as the header gives no byte order.")
    return np.dtype("<>"[order] + _TYPES[code])


def _axes(header: Header, data: Path, bands: int, notes: list[str]) -> str:
    interleave = header.fields.get("interleave", "").lower()
    if not interleave:
        interleave = data.suffix.lower()[1:] if bands > 1 else "bsq"
        if bands > 1:
            notes.append(f"Assumed the interleave {interleave} from the file's name.")
    if interleave not in _INTERLEAVES:
        found = header.fields.get("interleave", "")
        raise ConvinvError(f"{header.name} has the interleave {found!r}: give bsq, bil or bip.")
    return _INTERLEAVES[interleave]


def pair_to_write(path: Path) -> tuple[Path, Path]:
    """The header and data file that saving as `path` makes, leaving any other pair alone."""
    if path.suffix.lower() == ".hdr":
        inner = path.with_suffix("")
        usual = inner if inner.suffix.lower() in _DATA_SUFFIXES[1:] else path.with_suffix(".img")
        # A namesake with an unknown ending, such as a script, is never taken for the old data.
        old = _data_files(path) if path.exists() else []
        known = (f for f in old if f.suffix.lower() in _DATA_SUFFIXES or f.name == inner.name)
        return path, next(known, usual)
    header = find_header(path) or path.with_suffix(".hdr")
    if any(other != path for other in _data_files(header)):
        header = path.with_name(path.name + ".hdr")
    return header, path


def write(header: Path, data: Path, cube: Cube) -> None:
    """Write a band-sequential pair. A PSF bank is stored as one run of planes."""
    *stack, rows, cols = cube.data.shape
    dtype = cube.data.dtype.newbyteorder("<")
    fields = {
        "description": "{Written by napari-convinv}",
        "samples": cols,
        "lines": rows,
        "bands": math.prod(stack),
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(code for code, name in _TYPES.items() if dtype == f"<{name}"),
        "interleave": "bsq",
        "byte order": 0,
    }
    fields |= fields_of(cube)
    # Percent-encoding keeps braces, commas and line ends in names from becoming header syntax.
    stamp = quote(make_stamp(cube), safe=":/")
    fields[KEY] = format_list((stamp[i : i + 96] for i in range(0, len(stamp), 96)), per_line=1)
    text = "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items())
    header.write_text(text, encoding="utf-8")
    with data.open("wb") as stream:
        for plane in planes(cube.data):
            stream.write(np.ascontiguousarray(plane, dtype).data)
        stream.flush()
        os.fsync(stream.fileno())  # The slow part ends while an old pair is still in its place.
