"""Where a saved result keeps its standard errors, and how they are read back."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import formats
from napari_convinv.io.dataset import refusing_damage
from napari_convinv.io.reading import read_cube

KEY, _VERSION = "uncertainty", 1
"""The entry of a cube's metadata that says that errors were saved with it."""
INSIDE = {"fits": "ERR", "hdf5": "standard_error", "netcdf": "standard_error"}
"""The formats that hold them in the same file, and under what name."""


def split_off(cube: Cube, uncertainty: Any) -> tuple[Cube, np.ndarray | None]:
    """`cube` as it is saved with an `Uncertainty`, an array or None; and the standard errors."""
    metadata = {key: value for key, value in cube.metadata.items() if key != KEY}
    if uncertainty is None:
        return replace(cube, metadata=metadata), None
    sigma = np.asarray(getattr(uncertainty, "sigma", uncertainty))
    if sigma.dtype.kind not in "iuf" or sigma.squeeze().shape != tuple(
        n for n in cube.data.shape if n > 1
    ):
        raise ConvinvError(
            f"The uncertainty is {sigma.shape} and the image {cube.data.shape}: give that of this "
            "result."
        )
    metadata[KEY] = {"version": _VERSION}
    if hasattr(uncertainty, "notes"):
        metadata[KEY] |= {
            "notes": list(uncertainty.notes),
            "resolution": str(uncertainty.resolution),
        }
    return replace(cube, metadata=metadata), sigma.reshape(cube.data.shape).astype(np.float32)


def sigma_cube(cube: Cube, sigma: Any) -> Cube:
    """Standard errors with the axes and coordinates of their image."""
    return replace(cube, data=sigma, metadata={"role": "view"}, notes=())


def sidecar_of(path: Path) -> Path:
    """``x_sigma.ome.tif`` for ``x.ome.tif``. A picture's is a TIFF, which holds fractions."""
    stem = Path(path.stem).stem if path.stem.lower().endswith(".ome") else path.stem
    ending = ".ome.tif" if formats.by_suffix(path) == "png" else path.name.removeprefix(stem)
    return path.with_name(f"{stem}_sigma{ending}")


def read_sigma(path: str | os.PathLike[str]) -> Cube:
    """The standard errors that `write_cube` saved with a result.

    Parameters
    ----------
    path
        The result's file.

    Returns
    -------
    Cube
        With the result's axes and coordinates.

    Examples
    --------
    >>> write_cube("sky.fits", np.ones((4, 4)), uncertainty=np.full((4, 4), 0.5))
    ()
    >>> float(read_sigma("sky.fits").data.max())
    0.5
    """
    path = Path(path).expanduser()
    cube, kind = read_cube(path, lazy=True), formats.by_suffix(path)
    has_no_metadata = kind in ("npy", "png")
    if not (KEY in cube.metadata or has_no_metadata):
        raise ConvinvError(
            f"{path.name} was saved without an uncertainty: compute one, and save it."
        )
    if not has_no_metadata and cube.metadata[KEY].get("version") != _VERSION:
        raise ConvinvError(f"The uncertainty in {path.name} is of a newer release: update.")
    if kind not in INSIDE and not sidecar_of(path).exists():
        raise ConvinvError(f"{sidecar_of(path).name} is missing: put it beside {path.name}.")
    with refusing_damage(path.name):
        return sigma_cube(cube, np.reshape(_values(path, kind), cube.data.shape))


def _values(path: Path, kind: str | None) -> Any:
    if kind not in INSIDE:
        return read_cube(sidecar_of(path)).data
    if kind == "fits":
        from astropy.io import fits

        return fits.getdata(path, INSIDE[kind], memmap=False).astype(np.float32)
    import h5py

    with h5py.File(path) as file:
        return file[INSIDE[kind]][()]
