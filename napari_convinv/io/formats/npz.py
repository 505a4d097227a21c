"""NumPy's NPZ: a zip of named NPY arrays."""

import struct
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.dataset import DEFLATE_LIMIT, Dataset, Window, read_raw
from napari_convinv.io.formats.npy import pickle_refusal, read_header
from napari_convinv.io.formats.variables import Variable, interpret, named_arrays, stamp_text
from napari_convinv.io.loading import LAZY_BYTES
from napari_convinv.io.stamp import KEY, make_stamp


def scan(path: Path) -> list[Dataset]:
    """The images in the archive."""
    with zipfile.ZipFile(path) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        variables = [Variable(_member(path, archive, each)) for each in members]
    datasets = interpret(variables, stamp_text(variables))
    if not datasets and any(each.dataset.dtype.hasobject for each in variables):
        raise pickle_refusal(path)
    return datasets


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Dataset:
    name = member.filename.removesuffix(".npy")
    with archive.open(member) as stream:
        size = min(member.file_size, path.stat().st_size * DEFLATE_LIMIT)
        shape, order, dtype = read_header(stream, path, size)
        start = stream.tell()
    # Small members go through zipfile, which verifies their checksum.
    if member.compress_type != zipfile.ZIP_STORED or size <= LAZY_BYTES or dtype.hasobject:
        return Dataset(name, shape, dtype, partial(_read, path, name), chunks=shape)
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)  # The lengths of the local header's last two fields.
        start += sum(struct.unpack("<HH", file.read(4))) + file.tell()
    return Dataset(name, shape, dtype, partial(read_raw, path, dtype, start, shape, order))


def _read(path: Path, name: str, window: Window) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return np.asarray(archive[name][window])


def write(path: Path, cube: Cube) -> None:
    """Write ``cube``, ``wavelengths_nm`` and ``pixel_size_m``."""
    parts = named_arrays(cube)
    parts[KEY] = make_stamp(cube)
    with path.open("wb") as stream:
        np.savez(stream, **parts)
