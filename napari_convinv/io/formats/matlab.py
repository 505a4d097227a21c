"""MATLAB files, v5 and v7.3. Arrays are shown as MATLAB shows them: (rows, cols, bands)."""

import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import (
    DEFLATE_LIMIT,
    Dataset,
    Window,
    require_bytes,
    restacked,
    stacked,
    times,
    transposed,
    unreadable,
)
from napari_convinv.io.formats.cf import as_text
from napari_convinv.io.formats.variables import (
    Variable,
    interpret,
    named_arrays,
    stamp_text,
)
from napari_convinv.io.stamp import KEY, make_stamp

_CLASSES = {"double": "f8", "single": "f4", "logical": "?", "char": "U"}
_CLASSES |= {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MOST_LEVELS = 8
_SPARSE = "is a sparse matrix: save it as full(...)."
_SIZE_NAMES = (("h", "w"), ("nrow", "ncol"), ("rows", "cols"), ("lines", "samples"), ("nr", "nc"))


def scan(path: Path) -> list[Dataset]:
    """The images among the variables and the fields of structs."""
    with path.open("rb") as stream:
        is_hdf5 = stream.read(10) == b"MATLAB 7.3"
    datasets = list(_version_73(path) if is_hdf5 else _version_5(path))
    variables = [Variable(replace(each, bands_last=not each.axes)) for each in datasets]
    images = interpret(variables, stamp_text(variables))
    return [_unfolded(image, datasets) for image in images]


def _version_5(path: Path) -> Iterator[Dataset]:
    size = path.stat().st_size
    _check_length(path, size)
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind in _CLASSES:
            least = math.prod(shape) // DEFLATE_LIMIT
            require_bytes(path, least, size, f"{name} ({times(shape)}), even compressed,")
            read = partial(_read, path, name)
            yield Dataset(name, shape, np.dtype(_CLASSES[kind]), read, chunks=shape)
        elif kind == "sparse":
            yield unreadable(name, _SPARSE, shape)
        elif kind in ("struct", "cell"):
            yield from _nested(name, _read(path, name, ()))


def _check_length(path: Path, size: int) -> None:
    """Walk the variables' tags, since SciPy lists a truncated file without complaint."""
    with path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(128)[126:])
        while order and len(tag := stream.read(8)) == 8:
            end = stream.seek(struct.unpack(f"{order}II", tag)[1], 1)
            require_bytes(path, end, size)


def _read(path: Path, name: str, window: Window) -> np.ndarray:
    return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name][window]


def _nested(name: str, value: Any) -> Iterator[Dataset]:
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _nested(
                f"{name}.{field}", value[field].item() if value.size == 1 else value[field]
            )
    elif value.dtype.kind in "biufc":
        yield Dataset(name, value.shape, value.dtype, value.__getitem__, chunks=value.shape)
    elif value.dtype == object:
        cells = [list(_nested(f"{name}{{{i}}}", cell)) for i, cell in enumerate(value.flat, 1)]
        yield from _cells(name, value.shape, cells)


def _cells(name: str, shape: tuple[int, ...], cells: list[list[Dataset]]) -> list[Dataset]:
    """Cells that each hold an image of one size as a stack, and any others one by one."""
    parts = [each for cell in cells for each in cell]
    alike = all(len(cell) == 1 for cell in cells) and len({each.shape for each in parts}) == 1
    if not (alike and len(parts[0].shape) == parts[0].depth == 2) or any(e.fault for e in parts):
        return [each for each in parts if each.depth > 1]
    return [replace(restacked(stacked(name, parts), shape), axes="?" * len(shape) + "yx")]


def _version_73(path: Path) -> Iterator[Dataset]:
    from napari_convinv.io.formats.hdf5_links import open_file

    with open_file(path) as file:
        for name in file:
            if not name.startswith("#"):
                yield from _stored(path, name, file[name])


def _stored(path: Path, name: str, node: Any, level: int = 0) -> Iterator[Dataset]:
    """The arrays in one variable, field or cell of a v7.3 file."""
    import h5py

    from napari_convinv.io.formats.hdf5_links import stored_dataset

    kind = as_text(node.attrs.get("MATLAB_class", "double"))
    if "MATLAB_empty" in node.attrs or level > _MOST_LEVELS:
        return
    if "MATLAB_sparse" in node.attrs:
        yield unreadable(name, _SPARSE)
    elif isinstance(node, h5py.Group):
        for field in node:
            yield from _stored(path, f"{name}.{field}", node[field], level + 1)
    elif h5py.check_ref_dtype(node.dtype):
        links = enumerate(node[()].T.flat, 1)
        cells = [list(_stored(path, f"{name}{{{i}}}", node.file[r], level + 1)) for i, r in links]
        yield from _cells(name, node.shape[::-1], cells)
    elif kind in _CLASSES and kind != "char":
        stored = stored_dataset(path, node.name.lstrip("/"), node)
        # HDF5 lists a MATLAB array's axes backwards.
        flipped = transposed(stored, range(len(stored.shape))[::-1])
        yield replace(flipped, name=name, aliases=(stored.name,))


def _unfolded(image: Dataset, datasets: list[Dataset]) -> Dataset:
    """A bands x pixels matrix as a cube, when scalars beside it give the image's size."""
    scalars = {e.name.lower(): e for e in datasets if e.depth == 0 and e.dtype.kind in "iuf"}
    names = next((pair for pair in _SIZE_NAMES if scalars.keys() >= set(pair)), None)
    if names is None or len(image.shape) != 2:
        return image
    rows, cols = (int(scalars[name].whole().item()) for name in names)
    if min(rows, cols) < 2 or image.shape.count(rows * cols) != 1:
        return image
    pixels = image.shape.index(rows * cols)
    shape = (rows, cols, image.shape[1 - pixels])

    def read(window: Window) -> np.ndarray:
        return np.moveaxis(image.whole(), pixels, 0).reshape(shape, order="F")[window]

    note = f"Assumed that the pixels of {image.name!r} fill {rows} x {cols} column by column."
    return replace(image, shape=shape, chunks=shape, read=read, axes="yxc", notes=(note,))


def write(path: Path, cube: Cube) -> None:
    """Write a v5 file whose ``cube`` is (rows, cols, bands), then measurements for a bank."""
    if cube.data.nbytes >= 2**31:
        raise ConvinvError(
            f"A MATLAB v5 variable holds under 2 GiB, and this is {cube.data.nbytes / 2**30:.1f}: "
            "save it as HDF5, which MATLAB opens with h5read."
        )
    parts = named_arrays(cube) | {"cube": cube.data.T.swapaxes(0, 1), KEY: make_stamp(cube)}
    with path.open("wb") as stream:
        scipy.io.savemat(stream, parts)
