"""Zarr 2 and 3: bare arrays, groups as xarray writes them, and OME-Zarr."""

import asyncio
import json
import math
import os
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
from napari_convinv.io.dataset import Dataset, Standing, Window, times
from napari_convinv.io.formats.variables import Variable, axis_letter, interpret
from napari_convinv.io.loading import LAZY_BYTES
from napari_convinv.io.stamp import KEY, make_stamp, parse_stamp
from napari_convinv.io.units import from_labels, to_metres

_CHUNK_SIDE = 1024


def scan(path: Path) -> list[Dataset]:
    """The images in every group. Labels and the lower levels of a pyramid are auxiliary."""
    return interpret(list(_walk(path, path, {})))


def _json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes()) if path.is_file() else {}


def _walk(root: Path, folder: Path, levels: dict[Path, dict[str, Any]]) -> Iterator[Variable]:
    """The arrays below `folder`. `levels` collects what OME metadata says of each array."""
    node = _json(folder / "zarr.json") or _json(folder / ".zarray")
    attributes = node.get("attributes") or _json(folder / ".zattrs")
    if "shape" in node:
        yield _variable(root, folder, node, attributes, levels.get(folder, {}))
        return
    levels |= _ome_levels(folder, attributes)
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
    return Variable(replace(dataset, **ome), attributes, tuple(d or "" for d in dimensions))


def _read(folder: Path, window: Window) -> np.ndarray:
    return np.asarray(zarr.open_array(folder, mode="r")[window])


def _ome_levels(folder: Path, attributes: dict[str, Any]) -> dict[Path, dict[str, Any]]:
    """The `Dataset` fields of each array that a group's ``multiscales`` lists."""
    ome, levels = attributes.get("ome", attributes), {}
    channels = ome.get("omero", {}).get("channels", ())
    for image in ome.get("multiscales", ()):
        axes = [{"name": a} if isinstance(a, str) else a for a in image.get("axes", ())]
        kinds = {"channel": "c", "time": "t"}
        letters = "".join(kinds.get(a.get("type", "")) or axis_letter(a["name"]) for a in axes)
        for number, level in enumerate(image["datasets"]):
            steps = [each.get("coordinateTransformations", ()) for each in (level, image)]
            scales = [step["scale"] for group in steps for step in group if "scale" in step]
            pixel = None
            if scales and "x" in letters:
                across = letters.index("x")
                size = math.prod(scale[across] for scale in scales)
                pixel = to_metres(size, axes[across].get("unit") or "")
            full = number == 0 and "image-label" not in ome and folder.parent.name != "labels"
            levels[folder / level["path"]] = {
                "axes": letters,
                "spectrum": from_labels(channel.get("label") for channel in channels),
                "pixel_size_m": pixel,
                "standing": Standing.MAIN if full else Standing.AUXILIARY,
                "stamp": parse_stamp(attributes.get(KEY)),
            }
    return levels


def write(path: Path, cube: Cube) -> None:
    """Write OME-Zarr 0.4 with one level. A bank's measurements go on the time axis."""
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
    *stack, rows, cols = cube.data.shape
    shape: tuple[int, ...] = (stack[-1], rows, cols)
    shape = (math.prod(stack[:-1]), *shape) if len(stack) > 1 else shape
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
    group.attrs.update(_ome_attributes(cube, len(shape), _limits(array)))


def _limits(array: zarr.Array) -> dict[str, float]:
    """A display range, from one chunk in the middle."""
    block = np.asarray(array.blocks[tuple(count // 2 for count in array.cdata_shape)], float)
    finite = block[np.isfinite(block)]
    low, high = float(finite.min(initial=0)), float(finite.max(initial=0)) or 1.0
    return {"min": low, "start": low, "end": high, "max": high}


def _ome_attributes(cube: Cube, ndim: int, window: dict[str, float]) -> dict[str, Any]:
    space = {"type": "space"} | ({"unit": "micrometer"} if cube.pixel_size_m else {})
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name} | space for name in "yx"]
    scale = [1.0, 1.0] + [cube.pixel_size_m * 1e6 if cube.pixel_size_m else 1.0] * 2
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale[-ndim:]}]}
    labels = [f"Band {band}" for band in range(cube.data.shape[-3])]
    if cube.wavelengths_nm is not None:
        labels = [f"{value} nm" for value in cube.wavelengths_nm.tolist()]
    return {
        "multiscales": [{"version": "0.4", "axes": axes[-ndim:], "datasets": [level]}],
        "omero": {"channels": [{"label": n, "color": "FFFFFF", "window": window} for n in labels]},
        KEY: make_stamp(cube),
    }
