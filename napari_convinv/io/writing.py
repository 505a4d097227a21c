"""Saves a `Cube` in the format that its name asks for."""

import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
from napari_convinv.io.losses import losses
from napari_convinv.io.record import result_cube
from napari_convinv.io.standard_errors import INSIDE, sidecar_of, sigma_cube, split_off

SAVE_FORMATS = {
    "OME-TIFF": (".ome.tif", ".ome.tiff", ".tif", ".tiff"),
    "ENVI": (".hdr", ".img", ".dat", ".raw", ".bsq"),
    "FITS": (".fits", ".fit", ".fts"),
    "HDF5": (".h5", ".hdf5", ".nc"),
    "MATLAB": (".mat",),
    "NPZ": (".npz",),
    "OME-Zarr": (".ome.zarr", ".zarr"),
    "NPY (values only)": (".npy",),
}
"""The name endings of each format that holds any cube; the first is the usual one."""
PICTURE_FORMATS = {"PNG": (".png",)}
"""The same, of those that hold one grey or RGB image."""

_WRITERS = {
    "fits": ("fits_writing", "write"),
    "geotiff": ("tiff", "write_geotiff"),
    "hdf5": ("hdf5_writing", "write"),
}
"""The module and the function, where they are not the format's own `write`."""

_LACKING = {
    "tiff": {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"},
    "envi": {"bool": "uint8", "float16": "float32", "int8": "int16"},
    "fits": {"bool": "uint8", "float16": "float32"},
    "matlab": {"bool": "uint8", "float16": "float32"},
}
"""The types that a format lacks, and the wider ones that stand in."""


class DroppedWarning(UserWarning):
    """A format has no field for something that is known of a cube."""


def check_target(
    path: str | os.PathLike[str], overwrite: bool = True, has_uncertainty: bool = False
) -> None:
    """Refuse a name that `write_cube` would refuse, before the work that makes the cube."""
    if not isinstance(path, str | os.PathLike):
        raise ConvinvError(f"A {type(path).__name__} is no file name: give the name first.")
    target = Path(path).expanduser()
    known = (SAVE_FORMATS | PICTURE_FORMATS).values()
    if not any(target.name.lower().endswith(endings) for endings in known):
        usual = ", ".join(endings[0] for endings in known)
        raise ConvinvError(
            f"Cannot tell the format from the name {target.name!r}: end it in {usual}."
        )
    check_place(target, overwrite)
    if has_uncertainty and formats.by_suffix(target) not in INSIDE:
        check_place(sidecar_of(target), overwrite)


def files_of(path: Path) -> tuple[Path, ...]:
    """The file itself, or both files of an ENVI pair."""
    path = path.expanduser()
    return envi.pair_to_write(path) if formats.by_suffix(path) == "envi" else (path,)


def check_place(path: Path, overwrite: bool) -> None:
    """Refuse a place where no file can be written, or where one would be lost unasked."""
    target, kind = path.expanduser(), formats.by_suffix(path)
    for file in files_of(target):
        if file.is_dir() and not (
            kind == "zarr" and (formats.is_zarr(file) or not os.listdir(file))
        ):
            raise ConvinvError(f"{file} is a folder with other contents: give a file's name.")
        if file.exists() and not overwrite:
            raise ConvinvError(
                f"{file} exists: choose another name, or overwrite it (--overwrite)."
            )
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ConvinvError(f"Cannot write in {folder}: choose a folder that you may write in.")


def write_cube(
    path: str | os.PathLike[str],
    cube: Cube | Any,
    overwrite: bool = True,
    *,
    uncertainty: Any = None,
) -> tuple[str, ...]:
    """Save a cube, a bare array or a `Result`, with all that is known of it.

    Parameters
    ----------
    path : path
        Its ending picks the format. If the write fails, an old file stays whole.
    cube : Cube, array or Result
    overwrite : bool
        Whether a file of that name may be replaced.
    uncertainty : Uncertainty or array, optional
        Standard errors to save too, for `read_sigma`: in FITS as the `ERR` extension, in HDF5 and
        NetCDF as CF's ancillary variable `standard_error`, and else in a file `NAME_sigma`.

    Returns
    -------
    tuple of str
        Sentences on what the format has no field for. They also raise a `DroppedWarning`.

    Notes
    -----
    | Ending | Values | Wavelengths | Pixel size | Metadata (JSON, version 1) |
    |---|---|---|---|---|
    | `.ome.tif`, `.tif` | Channels | `EmissionWavelength` | `PhysicalSizeX` | Image description |
    | `.hdr`, `.img` | BSQ | `wavelength` | `pixel size` | `convinv`, percent-encoded |
    | `.fits` | Primary HDU | `WAVE` or `WAVE-TAB` | `CDELT1` | `CONVINV` table |
    | `.h5`, `.nc` | `cube` | `wavelengths_nm` | `pixel_size_m` | `convinv` attribute |
    | `.mat` (v5, to 2 GiB) | `cube`, bands last | `wavelengths_nm` | `pixel_size_m` | `convinv` |
    | `.npz` | `cube` | `wavelengths_nm` | `pixel_size_m` | `convinv` |
    | `.ome.zarr` (0.4) | `0` | Channel labels | Scale | `convinv` attribute |
    | `.png` | One band, or red, green and blue, rounded to 8 or 16 bits | | | |

    A type that a format lacks is widened without loss. The OME formats put a bank's measurements on
    the time axis, and k on the first of c, t and z that is free. ENVI stores further axes as one
    run of bands. A cube with a map, saved as `.tif`, is a GeoTIFF.

    An ENVI pair and a Zarr folder take several renames. A kill between them never mixes old and
    new: what is missing of the old cube is in a hidden ``.convinv-*.previous`` folder beside the
    target, to be moved back. A killed save's ``.convinv-*.partial`` folder is deleted by the next
    save beside it: at once on the same machine, and from another after a day without change.

    Examples
    --------
    >>> write_cube("dated.fits", Cube(np.ones((4, 4)), header={"date": "2020-01-01"}))
    ()
    """
    check_target(path, overwrite, uncertainty is not None)
    if not isinstance(cube, Cube):
        cube = result_cube(cube) if hasattr(cube, "stop_reason") else Cube(cube)
    if notes := save(Path(path).expanduser(), cube, uncertainty):
        warnings.warn(" ".join(notes), DroppedWarning, stacklevel=2)
    return notes


def save(target: Path, cube: Cube, uncertainty: Any = None) -> tuple[str, ...]:
    """`write_cube` for a name that has been checked, and a caller that shows the notes itself."""
    kind, (cube, sigma) = _kind(target, cube), split_off(cube, uncertainty)
    if sigma is not None and kind not in INSIDE:
        save(sidecar_of(target), sigma_cube(cube, sigma))
    cube = replace(cube, data=_storable(cube.data, kind.removeprefix("geo"), target.name))
    if kind == "envi":
        header, data = envi.pair_to_write(target)
        with ExitStack() as last, atomic_path(header) as new_header, atomic_path(data) as new_data:
            envi.write(new_header, new_data, cube)
            last.enter_context(_set_aside({header: new_header, data: new_data}))
    else:
        module, function = _WRITERS.get(kind, (kind, "write"))
        with atomic_path(target) as temporary:
            getattr(formats.module(module), function)(temporary, cube, *[sigma] * (kind in INSIDE))
    return losses(target, kind, cube)


def _kind(target: Path, cube: Cube) -> str:
    kind = formats.by_suffix(target) or ""
    plain = kind == "tiff" and not target.stem.lower().endswith(".ome")
    if plain and "map" in cube.header and len(cube.data.shape) == 3:
        return "geotiff"
    return "hdf5" if kind == "netcdf" else kind


@contextmanager
def _set_aside(successors: dict[Path, Path]) -> Iterator[None]:
    """Keep old files in a hidden folder until all their successors are in place.

    No call replaces two files at once, and new values must never lie under an old header.
    """
    old = {Path(os.path.realpath(path)): new for path, new in successors.items() if path.exists()}
    name = f".convinv-{secrets.token_hex(6)}.previous"
    with ExitStack() as undo:
        for path, new in old.items():
            shutil.copymode(path, new)
            if not (folder := path.with_name(name)).exists():
                folder.mkdir()
                undo.callback(folder.rmdir)
            os.replace(path, folder / path.name)
            undo.callback(os.replace, folder / path.name, path)
        yield
        undo.pop_all()
    for path in old:
        shutil.rmtree(path.with_name(name), ignore_errors=True)


def _storable(data: Any, kind: str, name: str) -> Any:
    """`data` as a NumPy or Dask array, in a type that the format has."""
    if not isinstance(data, np.ndarray):
        import dask.array as da

        data = da.asarray(data)
        if kind in ("fits", "matlab", "npz", "npy", "png"):
            require_room(name, data.nbytes, data.shape)
            data = data.compute()
    dtype = np.dtype(_LACKING.get(kind, {}).get(data.dtype.name, data.dtype.name))
    widened = data.dtype.kind in "iu" and dtype.kind == "f"
    if widened and max(int(data.max()), -int(data.min())) > 2**53:
        raise ConvinvError(f"{name} cannot hold integers this large: save as HDF5, FITS or NPZ.")
    return data.astype(dtype, copy=False)
