"""The arrays that an HDF5 file holds or points to, and whether their values are all there."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from napari_convinv.io.dataset import Dataset, Window, require_bytes, times, unreadable
from napari_convinv.io.loading import LAZY_BYTES

_MOST_LEVELS = 32


class Link(NamedTuple):
    """One name of an array. `node` is None if the name leads to none that can be read."""

    dataset: Dataset
    group: h5py.Group
    node: h5py.Dataset | None


@cache
def _register_filters() -> None:
    """Add Blosc, LZ4, Zstandard and others, in place of any built for netCDF4's own HDF5."""
    import hdf5plugin

    with suppress(RuntimeError):  # One that is in use cannot be replaced, and need not be.
        hdf5plugin.register(force=True)


def open_file(path: Path) -> h5py.File:
    """Open a file to read, naming both sizes if it is truncated."""
    _register_filters()
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if stored := re.search(r"stored_eof = (\d+)", str(error)):
            require_bytes(path, int(stored[1]), path.stat().st_size)
        raise


def links_in(path: Path, group: h5py.Group, prefix: str = "", seen: Any = None) -> Iterator[Link]:
    """Every name of an array below `group`. Other files are followed within its folder only."""
    seen = {group.id} if seen is None else seen
    for key in sorted(
        group, key=lambda key: isinstance(group.get(key, getlink=True), h5py.SoftLink)
    ):
        name, link = prefix + key, group.get(key, getlink=True)
        fault = _absence(group, link.filename) if isinstance(link, h5py.ExternalLink) else ""
        node = None if fault else group.get(key)
        if node is None:
            fault = fault or f"links to {link.path}, which is missing: export it again."
            yield Link(unreadable(name, fault), group, None)
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            yield Link(stored_dataset(path, name, node), group, node)
        elif (
            isinstance(node, h5py.Group) and node.id not in seen and name.count("/") < _MOST_LEVELS
        ):
            seen.add(node.id)
            yield from links_in(path, node, f"{name}/", seen)


def _absence(node: h5py.HLObject, name: str) -> str:
    """Why the file that `node` calls `name` is not read, or blank."""
    folder = Path(os.path.abspath(node.file.filename)).parent
    # HDF5 too looks beside the file for one that has moved.
    places = [Path(os.path.abspath(folder / name)), folder / Path(name).name]
    place = next(filter(Path.is_file, places), None)
    if name == "." or (place and place.is_relative_to(folder)):
        return ""
    state = "outside this file's folder" if place else "missing"
    return f"has values in {Path(name).name}, which is {state}: put it beside this file."


def stored_dataset(path: Path, name: str, node: h5py.Dataset) -> Dataset:
    """An array as it is stored."""
    if node.dtype.names and node.ndim > 1:
        fields = ", ".join(node.dtype.names)
        kind = "complex values" if "imag" in fields else f"records ({fields[:60]})"
        return unreadable(name, f"holds {kind}: save real intensities instead.", node.shape)
    dataset = Dataset(name, node.shape, node.dtype, partial(_read, path, name), chunks=node.chunks)
    layout = node.id.get_create_plist()
    filters = (layout.get_filter(i)[0] for i in range(layout.get_nfilters()))
    for code in (code for code in filters if not h5py.h5z.filter_avail(code)):
        return replace(dataset, fault=f"needs the HDF5 filter {code}: unpack it with h5repack.")
    if node.external:
        raw = Path(node.external[0][0]).name
        return replace(dataset, fault=f"has raw values in {raw}: join them with h5repack.")
    if node.is_virtual:
        return _virtual(dataset, node)
    if node.nbytes > LAZY_BYTES and not node.id.get_storage_size():
        claim = f"claims {node.nbytes} bytes ({times(node.shape)}) but holds 0"
        return replace(dataset, fault=f"{claim}: it was never filled, so export it again.")
    return dataset


def is_partly_written(node: h5py.Dataset) -> bool:
    """Whether some of the array was never stored, and so reads as its fill value."""
    if node.is_virtual:
        spaces = [source.vspace for source in node.virtual_sources()]
        return (
            all(map(_is_bounded, spaces))
            and sum(s.get_select_npoints() for s in spaces) < node.size
        )
    if node.chunks is None:
        return not (node.id.get_storage_size() or node.external)
    counts = (-(-length // side) for length, side in zip(node.shape, node.chunks, strict=True))
    return node.id.get_num_chunks() < math.prod(counts)


def _is_bounded(space: Any) -> bool:
    regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return not (
        regular and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab())
    )


def _virtual(dataset: Dataset, node: h5py.Dataset) -> Dataset:
    """HDF5 itself fills the place of a missing source in silence."""
    folder = Path(node.file.filename).parent
    for file, name in {(each.file_name, each.dset_name) for each in node.virtual_sources()}:
        if "%b" in file + name:  # A run of files that ends where they do.
            continue
        places = [node.file.filename] if file == "." else [folder / file, folder / Path(file).name]
        if (place := next(filter(os.path.isfile, places), None)) is None:
            return replace(dataset, fault=_absence(node, file))
        with suppress(OSError), h5py.File(place, "r") as source:
            if isinstance(source.get(name), h5py.Dataset):
                continue
        fault = (
            f"has values in {Path(place).name}, which is damaged or lacks {name}: copy it again."
        )
        return replace(dataset, fault=fault)
    return dataset


def _read(path: Path, name: str, window: Window) -> np.ndarray:
    with open_file(path) as file:
        return np.asarray(file[name][window])
