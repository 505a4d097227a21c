"""Saves a `Cube` in the format that its name asks for."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import formats
from napari_convinv.io.formats import envi
from napari_convinv.io.loading import require_room

SAVE_FORMATS = {
    "OME-TIFF": (".ome.tif", ".ome.tiff", ".tif", ".tiff"),
    "ENVI": (".hdr", ".img", ".dat", ".raw", ".bsq"),
    "FITS": (".fits", ".fit", ".fts"),
    "HDF5": (".h5", ".hdf5"),
    "MATLAB": (".mat",),
    "NPZ": (".npz",),
    "OME-Zarr": (".ome.zarr", ".zarr"),
    "NPY (values only)": (".npy",),
}
"""The name endings of each format that `write_cube` writes; the first is the usual one."""

_LACKING = {
    "tiff": {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"},
    "envi": {"bool": "uint8", "float16": "float32", "int8": "int16"},
    "fits": {"bool": "uint8", "float16": "float32"},
    "matlab": {"bool": "uint8", "float16": "float32"},
}
"""The types that a format lacks, and the wider ones that stand in."""


def check_target(path: str | os.PathLike[str], overwrite: bool = True) -> None:
    """Refuse a name that `write_cube` would refuse, before the work that makes the cube."""
    target = Path(path).expanduser()
    if not any(target.name.lower().endswith(endings) for endings in SAVE_FORMATS.values()):
        usual = ", ".join(endings[0] for endings in SAVE_FORMATS.values())
        raise ConvinvError(
            f"Cannot tell the format from the name {target.name!r}: end it in {usual}."
        )
    kind = formats.by_suffix(target)
    for file in envi.pair_to_write(target) if kind == "envi" else [target]:
        if file.is_dir() and not (
            kind == "zarr" and (formats.is_zarr(file) or not os.listdir(file))
        ):
            raise ConvinvError(f"{file} is a folder with other contents: choose another name.")
        if file.exists() and not overwrite:
            raise ConvinvError(
                f"{file} exists: choose another name, or overwrite it (--overwrite)."
            )
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ConvinvError(f"Cannot write in {folder}: choose a folder that you may write in.")


def write_cube(path: str | os.PathLike[str], cube: Cube | Any, overwrite: bool = True) -> None:
    """Save a cube, or a bare array, with its wavelengths, pixel size and metadata.

    The name's ending picks one of `SAVE_FORMATS`. If the write fails, an old file stays whole.
    """
    check_target(path, overwrite)
    target = Path(path).expanduser()
    kind = formats.by_suffix(target) or ""
    cube = cube if isinstance(cube, Cube) else Cube(cube)
    cube = replace(cube, data=_storable(cube.data, kind, target.name))
    if kind == "envi":
        header, data = envi.pair_to_write(target)
        with atomic_path(header) as new_header, atomic_path(data) as new_data:
            envi.write(new_header, new_data, cube)
        return
    with atomic_path(target) as temporary:
        formats.module(kind).write(temporary, cube)


def _storable(data: Any, kind: str, name: str) -> Any:
    """`data` as a NumPy or Dask array, in a type that the format has."""
    if not isinstance(data, np.ndarray):
        import dask.array as da

        data = da.asarray(data)
        if kind in ("fits", "matlab", "npz", "npy"):
            require_room(name, data.nbytes, data.shape)
            data = data.compute()
    dtype = np.dtype(_LACKING.get(kind, {}).get(data.dtype.name, data.dtype.name))
    widened = data.dtype.kind in "iu" and dtype.kind == "f"
    if widened and max(int(data.max()), -int(data.min())) > 2**53:
        raise ConvinvError(f"{name} cannot hold integers this large: save as HDF5, FITS or NPZ.")
    return data.astype(dtype, copy=False)
