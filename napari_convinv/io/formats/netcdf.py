"""Classic NetCDF. NetCDF-4 is HDF5, and is read as that."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, Window
from napari_convinv.io.formats.cf import netcdf_fill
from napari_convinv.io.formats.variables import Variable, interpret


def scan(path: Path) -> list[Dataset]:
    """The images among the variables."""
    with path.open("rb") as stream:
        if stream.read(4) == b"CDF\x05":
            raise ConvinvError(
                f"{path.name} is CDF-5, which is not read: convert it with nccopy -4."
            )
        stream.seek(0)
        try:
            file = netcdf_file(stream, mmap=True)
        except (ValueError, IndexError, TypeError) as error:
            cause = " ".join(str(error).split())
            raise ConvinvError(
                f"{path.name} is truncated or is not NetCDF: its {path.stat().st_size} bytes do "
                f"not hold what its header lists ({cause}). Copy or export it again."
            ) from None
        with file:
            variables = [_variable(path, file, name) for name in file.variables]
    return interpret(variables, attributes=file._attributes)


def _variable(path: Path, file: netcdf_file, name: str) -> Variable:
    stored = file.variables[name]
    dataset = Dataset(name, stored.shape, stored.data.dtype, partial(_read, path, name))
    fill = {"_FillValue": netcdf_fill(dataset.dtype)} if len(stored.shape) > 1 else {}
    return Variable(dataset, fill | stored._attributes, stored.dimensions)


def _read(path: Path, name: str, window: Window) -> np.ndarray:
    with netcdf_file(path, mmap=True) as file:
        return np.array(file.variables[name].data[window])
