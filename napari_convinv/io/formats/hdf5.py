"""HDF5, with the conventions of NetCDF-4, dimension scales, NeXus and HyperSpy."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, Standing, Window, require_bytes, times
from napari_convinv.io.formats.variables import (
    NETCDF_FILL,
    Variable,
    as_text,
    axis_letter,
    interpret,
    named_arrays,
)
from napari_convinv.io.loading import LAZY_BYTES, planes
from napari_convinv.io.stamp import KEY, make_stamp
from napari_convinv.io.units import Spectrum, is_length, to_metres


def scan(path: Path) -> list[Dataset]:
    """The images in every group."""
    with open_file(path) as file:
        variables = [_variable(path, node) for node in arrays_in(file)]
        stamp = file.attrs.get(KEY)
    return interpret(variables, stamp)


def open_file(path: Path) -> h5py.File:
    """Open a file to read, naming both sizes if it is truncated."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if stored := re.search(r"stored_eof = (\d+)", str(error)):
            require_bytes(path, int(stored[1]), path.stat().st_size)
        raise


def arrays_in(file: h5py.File) -> list[h5py.Dataset]:
    """Every numeric array that the file itself holds. Links to other files are not followed."""
    nodes: list[Any] = []
    file.visititems(lambda _, node: nodes.append(node))
    arrays = [node for node in nodes if isinstance(node, h5py.Dataset) and node.shape is not None]
    return [node for node in arrays if node.dtype.kind in "biufc" and not node.external]


def plain_dataset(path: Path, node: h5py.Dataset) -> Dataset:
    """An array as it is stored."""
    name = node.name.lstrip("/")
    if node.nbytes > LAZY_BYTES and not node.is_virtual and not node.id.get_storage_size():
        raise ConvinvError(
            f"{path.name} claims {node.nbytes} bytes for {name!r} ({times(node.shape)}) but holds "
            "0: it was never filled, so export it again."
        )
    return Dataset(name, node.shape, node.dtype, partial(_read, path, name), chunks=node.chunks)


def _read(path: Path, name: str, window: Window) -> np.ndarray:
    with h5py.File(path, "r") as file:
        return np.asarray(file[name][window])


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    attributes = {}
    for key in set(node.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
        try:
            attributes[key] = node.attrs[key]
        except (OSError, TypeError):  # A type that h5py cannot represent.
            continue
    return attributes


def _variable(path: Path, node: h5py.Dataset) -> Variable:
    dataset, attributes = plain_dataset(path, node), _attributes(node)
    if as_text(attributes.get("NAME", "")).startswith("This is a netCDF dimension but not"):
        return Variable(replace(dataset, dtype=np.dtype("V1")))
    if node.dtype.kind == "f" and float(node.fillvalue) == NETCDF_FILL:
        attributes.setdefault("_FillValue", NETCDF_FILL)
    if node.ndim < 2:
        return Variable(dataset, attributes)
    if "axis-0" in node.parent:
        return Variable(_hyperspy(dataset, node.parent), attributes)
    scales = [dim[0].name.lstrip("/") if len(dim) else "" for dim in node.dims]
    names = [d.label or s.rpartition("/")[2] for d, s in zip(node.dims, scales, strict=True)]
    group = _attributes(node.parent)
    if as_text(group.get("signal", "")) == node.name.rpartition("/")[2]:
        dataset = replace(dataset, standing=Standing.MAIN)
        listed = [as_text(name) for name in np.ravel(group.get("axes", ()))]
        names, scales = (listed, listed) if len(listed) == node.ndim else (names, scales)
    interlace = as_text(attributes.get("INTERLACE_MODE", ""))
    if node.ndim == 3 and interlace:
        dataset = replace(dataset, axes="yxc" if interlace == "INTERLACE_PIXEL" else "cyx")
    return Variable(dataset, attributes, tuple(names), tuple(scales))


def _hyperspy(dataset: Dataset, group: h5py.Group) -> Dataset:
    """Use the ``axis-N`` groups: one signal axis is a spectrum, and two are an image."""
    nodes = [group.get(f"axis-{i}") for i in range(len(dataset.shape))]
    if any(node is None for node in nodes):
        return dataset
    axes = [_attributes(node) for node in nodes]
    signal = [i for i, axis in enumerate(axes) if not axis.get("navigate", True)]
    others = [i for i in range(len(axes)) if i not in signal]
    plane = signal if len(signal) == 2 else others[-2:]
    if len(plane) < 2:
        return dataset
    letters = [axis_letter(as_text(axis.get("name", ""))).replace("x", "?") for axis in axes]
    letters = [letter.replace("y", "?") for letter in letters]
    letters[plane[0]], letters[plane[1]] = "y", "x"
    if len(signal) == 1:
        letters[signal[0]] = "c"
    spectrum = None
    if "c" in letters:
        band = letters.index("c")
        axis = axes[band]
        values = axis.get("offset", 0) + axis.get("scale", 1) * np.arange(dataset.shape[band])
        values = np.asarray(nodes[band].get("axis", axis.get("axis", values)))
        unit, name = as_text(axis.get("units", "")), as_text(axis.get("name", ""))
        # An energy loss or a Raman shift has a spectral unit, and is no wavelength.
        if is_length(unit) or (axis_letter(name) == "c" and unit not in ("", "_None_")):
            spectrum = Spectrum(values, unit)
    steps = [to_metres(axis.get("scale"), as_text(axis.get("units", ""))) for axis in axes]
    voxel = tuple(map(dict(zip(letters, steps, strict=True)).get, "zyx"))
    return replace(dataset, axes="".join(letters), spectrum=spectrum, voxel_size_m=voxel)


def write(path: Path, cube: Cube) -> None:
    """Write ``cube`` with labelled axes, and ``wavelengths_nm`` as its dimension scale."""
    shape = cube.data.shape
    # Through a Python file, a full disk is a plain OSError and leaves HDF5 in a sound state.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs[KEY] = make_stamp(cube)
        data = file.create_dataset("cube", shape, cube.data.dtype)
        for index, plane in zip(np.ndindex(*shape[:-2]), planes(cube.data), strict=True):
            data[index] = plane
        for axis, letter in enumerate(cube.axes or "cyx", 0 if cube.axes else len(shape) - 3):
            data.dims[axis].label = {"c": "band", "t": "time"}.get(letter, letter)
        for name, value in named_arrays(cube).items():
            if name != "cube":
                file[name] = value
                file[name].attrs["units"] = name.rpartition("_")[2]
        if cube.wavelengths_nm is not None:
            file["wavelengths_nm"].make_scale("wavelength")
            data.dims[cube.band_axis].attach_scale(file["wavelengths_nm"])
