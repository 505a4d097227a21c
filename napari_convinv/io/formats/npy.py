"""NumPy's NPY: one array with no names for its axes. Pickles are never loaded."""

import math
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, read_raw, require_bytes, times


def read_header(stream: IO[bytes], path: Path, size: int) -> tuple[tuple[int, ...], str, np.dtype]:
    """The shape, memory order and type of the array in a stream of `size` bytes."""
    if stream.read(1) == b"\x80":
        raise pickle_refusal(path)
    stream.seek(0)
    major, _ = np.lib.format.read_magic(stream)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, fortran, dtype = read(stream)
    if not dtype.hasobject:
        expected = stream.tell() + math.prod(shape) * dtype.itemsize
        require_bytes(path, expected, size, f"{times(shape)} {dtype.name}")
    return shape, "F" if fortran else "C", dtype


def pickle_refusal(path: Path) -> ConvinvError:
    """The refusal of Python objects."""
    return ConvinvError(
        f"{path.name} holds a pickle (Python objects), which could run code and is never loaded: "
        "save a plain numeric array."
    )


def scan(path: Path) -> list[Dataset]:
    """The file's array."""
    with path.open("rb") as stream:
        shape, order, dtype = read_header(stream, path, path.stat().st_size)
        read = partial(read_raw, path, dtype, stream.tell(), shape, order)
    if dtype.hasobject:
        raise pickle_refusal(path)
    return [Dataset(path.stem, shape, dtype, read)] if len(shape) > 1 else []


def write(path: Path, cube: Cube) -> None:
    """Write the values alone."""
    with path.open("wb") as stream:
        np.save(stream, cube.data, allow_pickle=False)
