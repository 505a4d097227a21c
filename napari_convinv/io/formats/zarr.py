"""Zarr 2 and 3: bare arrays, groups as xarray writes them, and OME-Zarr."""

import asyncio
import base64
import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, Window, times
from napari_convinv.io.formats import ngff
from napari_convinv.io.formats.ome import stored_axes
from napari_convinv.io.formats.variables import Variable, interpret
from napari_convinv.io.header import known
from napari_convinv.io.loading import LAZY_BYTES

_CHUNK_SIDE = 1024


def scan(path: Path) -> list[Dataset]:
    """The images in every group. Labels and the lower levels of a pyramid are auxiliary."""
    datasets = interpret(list(_walk(path, path, {})), attributes=_node(path)[1])
    return [ngff.with_ome_xml(each, path / "OME" / "METADATA.ome.xml") for each in datasets]


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes()) if path.is_file() else {}


def _node(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The description of an array or a group, and its attributes."""
    node = _json(folder / "zarr.json") or _json(folder / ".zarray")
    return node, node.get("attributes") or _json(folder / ".zattrs")


def _walk(root: Path, folder: Path, levels: dict[Path, dict[str, Any]]) -> Iterator[Variable]:
    """The arrays below `folder`. `levels` collects what OME metadata says of each array."""
    node, attributes = _node(folder)
    if "shape" in node:
        yield _variable(root, folder, node, attributes, levels.get(folder, {}))
        return
    levels |= ngff.levels(folder, attributes)
    for child in sorted(folder.iterdir()):
        if child.is_dir() and not child.is_symlink():
            yield from _walk(root, child, levels)


def _variable(
    root: Path, folder: Path, node: dict[str, Any], attributes: dict[str, Any], ome: dict[str, Any]
) -> Variable:
    name = folder.relative_to(root).as_posix() if folder != root else root.stem
    codecs = json.dumps([node.get(key) for key in ("filters", "compressor", "codecs")])
    if "pickle" in codecs.lower():
        raise ConvinvError(
            f"{root.name} stores {name!r} as a pickle, which could run code and is never loaded: "
            "save plain numeric arrays."
        )
    if "O" in str(node.get("dtype")):
        return Variable(Dataset(name, (), np.dtype("V1"), partial(_read, folder)))
    array = zarr.open_array(folder, mode="r")
    dataset = Dataset(name, array.shape, array.dtype, partial(_read, folder), chunks=array.chunks)
    if dataset.nbytes > 64 * LAZY_BYTES and set(os.listdir(folder)) <= {
        "zarr.json",
        ".zarray",
        ".zattrs",
    }:
        raise ConvinvError(
            f"{root.name} claims {dataset.nbytes} bytes for {name!r} ({times(array.shape)}) but "
            "holds 0: it was never filled, so export it again."
        )
    if len(ome.get("axes", "")) != array.ndim:
        ome = ome | {"axes": "tczyx"[-array.ndim :] if ome else ""}
    dimensions = attributes.get("_ARRAY_DIMENSIONS") or node.get("dimension_names") or ()
    if "_ARRAY_DIMENSIONS" in attributes and not ome["axes"] and node.get("fill_value"):
        attributes = {"_FillValue": array.fill_value} | attributes  # As xarray stores it.
    if isinstance(fill := attributes.get("_FillValue"), str) and re.fullmatch(r"[\w+/]{11}=", fill):
        # For Zarr 3, xarray packs a float's bytes, since JSON has no NaN.
        attributes = attributes | {"_FillValue": np.frombuffer(base64.b64decode(fill), "<f8")}
    return Variable(replace(dataset, **ome), attributes, tuple(d or "" for d in dimensions))


def _read(folder: Path, window: Window) -> np.ndarray:
    return np.asarray(zarr.open_array(folder, mode="r")[window])


def write(path: Path, cube: Cube) -> None:
    """Write OME-Zarr 0.4 with one level, and its axes in the order that the standard asks."""
    try:
        _write(path, cube)
    except OSError:
        # Zarr reports the first failure while its other writes go on, and those would make the
        # folder again after it has been cleared away.
        sync(_others_ended())
        raise


async def _others_ended() -> None:
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(others, timeout=30)


def _write(path: Path, cube: Cube) -> None:
    if cube.axes:
        stored = dict(zip(cube.axes, stored_axes(cube), strict=False))
        cube = cube.ordered("".join(sorted(stored, key=lambda a: "tcz".index(stored[a]))) + "yx")
    rows, cols = cube.data.shape[-2:]
    shape = (*stored_axes(cube).values(), rows, cols)
    chunks = (1,) * (len(shape) - 2) + (min(rows, _CHUNK_SIDE), min(cols, _CHUNK_SIDE))
    group = zarr.open_group(path, mode="w", zarr_format=2)
    array = group.create_array(
        "0",
        shape=shape,
        dtype=cube.data.dtype,
        chunks=chunks,
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    data = cube.data.reshape(shape)
    if isinstance(data, np.ndarray):
        array[...] = data
    else:
        data.rechunk(chunks).store(array, lock=False)
    array.attrs.update(known(units=cube.header.get("unit")))
    group.attrs.update(ngff.attributes(cube, _limits(array)))


def _limits(array: zarr.Array) -> dict[str, float]:
    """A display range, from one chunk in the middle."""
    block = np.asarray(array.blocks[tuple(count // 2 for count in array.cdata_shape)], float)
    finite = block[np.isfinite(block)]
    low, high = float(finite.min(initial=0)), float(finite.max(initial=0)) or 1.0
    return {"min": low, "start": low, "end": high, "max": high}
