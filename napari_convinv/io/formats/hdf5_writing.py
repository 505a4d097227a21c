"""A cube as an HDF5 file that is also valid NetCDF-4, with CF coordinates."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.formats.variables import named_arrays
from napari_convinv.io.header import coordinate, known
from napari_convinv.io.loading import planes
from napari_convinv.io.maps import is_upright, reference_system
from napari_convinv.io.stamp import KEY, make_stamp

_NAMES = {"t": "time", "c": "band", "k": "measurement"}
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable."


def write(path: Path, cube: Cube, sigma: np.ndarray | None = None) -> None:
    """Write ``cube`` with a dimension scale on each axis."""
    shape, header = cube.data.shape, cube.header
    # Through a Python file, a full disk is a plain OSError and leaves HDF5 in a sound state.
    with path.open("w+b") as stream, h5py.File(stream, "w", track_order=True) as file:
        file.attrs.update(known(time_coverage_start=header.get("date")), **{KEY: make_stamp(cube)})
        data = file.create_dataset("cube", shape, cube.data.dtype)
        data.attrs.update(known(units=header.get("unit")))
        for index, plane in zip(np.ndindex(*shape[:-2]), planes(cube.data), strict=True):
            data[index] = plane
        images = [data]
        if sigma is not None:
            images.append(file.create_dataset("standard_error", data=sigma))
            images[1].attrs.update(data.attrs)
            data.attrs["ancillary_variables"] = "standard_error"
        for name, value in named_arrays(cube).items():
            if name != "cube":
                file[name] = value
                file[name].attrs["units"] = name.rpartition("_")[2]
        if "voxel_size_m" in file:
            file["voxel_size_m"].dims[0].attach_scale(_dimension(file, "zyx", 3))
        system = reference_system(header["map"]) if "map" in header else None
        if system and is_upright(header["map"]):
            file["crs"] = np.int32(0)
            file["crs"].attrs.update(system.to_cf())
            data.attrs["grid_mapping"] = "crs"
        for axis, letter in enumerate(cube.axes or "ijkcyx"[-len(shape) :]):
            scale = _dimension(file, *_coordinate(cube, axis, letter, system))
            for image in images:
                image.dims[axis].attach_scale(scale)
            if axis == cube.band_axis and cube.wavelengths_nm is not None:
                file["wavelengths_nm"].dims[0].attach_scale(scale)


def _coordinate(cube: Cube, axis: int, letter: str, system: Any) -> tuple[str, Any, dict[str, Any]]:
    """An axis's name, its values or else its length, and their attributes."""
    name, length = _NAMES.get(letter, letter), cube.data.shape[axis]
    if axis == cube.band_axis and cube.wavelengths_nm is not None:
        return "wavelength", cube.wavelengths_nm, {"units": "nm"}
    if own := coordinate(cube.header, letter, length):
        return re.sub(r"\W", "_", own["name"]), own["values"], own["attributes"]
    if letter in "yx" and "map" in cube.header and is_upright(cube.header["map"]):
        x, dx, _, y, _, dy = cube.header["map"]["transform"]
        start, step = (x, dx) if letter == "x" else (y, dy)
        described = (
            [a for a in system.cs_to_cf() if a.get("axis") == letter.upper()] if system else []
        )
        return name, start + step * (np.arange(length) + 0.5), next(iter(described), {})
    if letter == "t" and "time_step_s" in cube.header:
        return name, cube.header["time_step_s"] * np.arange(length), {"units": "s"}
    return name, length, {}


def _dimension(file: h5py.File, name: str, values: Any, attributes: Any = ()) -> h5py.Dataset:
    name = f"{name}_{len(file)}" if name in file else name
    if isinstance(values, int):
        scale = file.create_dataset(name, (values,), "f4")
        scale.make_scale(f"{_NO_VARIABLE}{values:10}")
        return scale
    scale = file.create_dataset(name, data=values)
    scale.make_scale(name)
    scale.attrs.update(attributes)
    return scale
