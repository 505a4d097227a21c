"""One module a format. Each has ``scan(path) -> list[Dataset]``, and most ``write(path, cube)``."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset
from napari_convinv.io.formats.envi import described_tiff, find_header

TITLES = {
    "envi": "ENVI",
    "fits": "FITS",
    "grid": "text",
    "hdf5": "HDF5 or NetCDF-4",
    "matlab": "MATLAB",
    "netcdf": "NetCDF-3",
    "npy": "NPY",
    "npz": "NPZ",
    "picture": "picture",
    "png": "PNG",
    "tiff": "TIFF",
    "vendor": "microscope file",
    "zarr": "Zarr",
}
TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".asc", ".dat", ".prn")
"""Read as a grid of numbers when named, but never taken for an image by the name alone."""
SUFFIXES = {
    "envi": (".hdr", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".hyspex"),
    "fits": (".fits", ".fit", ".fts", ".fz", ".fits.gz", ".fit.gz", ".fts.gz"),
    "hdf5": (".h5", ".hdf5", ".hdf", ".he5", ".hspy", ".nxs", ".nc4"),
    "matlab": (".mat",),
    "netcdf": (".nc", ".cdf"),
    "npy": (".npy",),
    "npz": (".npz",),
    "picture": (".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".pnm", ".gif", ".webp", ".jp2"),
    "png": (".png",),
    "tiff": (".tif", ".tiff", ".btf", ".tf8"),
    "vendor": (".nd2", ".lif", ".dv", ".r3d", ".czi", ".oib", ".oif", ".oir", ".vsi"),
    "zarr": (".zarr",),
}
_SIGNATURES = {
    "fits": (b"SIMPLE  =",),
    "hdf5": (b"\x89HDF\r\n",),
    "matlab": (b"MATLAB 5", b"MATLAB 7"),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "npy": (b"\x93NUMPY",),
    "picture": (b"\xff\xd8\xff", b"GIF8"),
    "png": (b"\x89PNG\r\n",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}


def module(kind: str) -> ModuleType:
    """The module of a format, imported on first use along with its library."""
    return import_module(f"{__name__}.{kind}")


def scan(kind: str, path: Path) -> list[Dataset]:
    """The arrays in a file of this format. An ENVI header may stand for a TIFF file beside it."""
    if kind == "envi" and (tiff := described_tiff(path)):
        kind, path = "tiff", tiff
    return module(kind).scan(path)


def by_suffix(path: Path) -> str | None:
    """The format that a name suggests."""
    return next((kind for kind, ends in SUFFIXES.items() if path.name.lower().endswith(ends)), None)


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a Zarr array or group."""
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def identify(path: Path) -> str:
    """The format of a file, from its first bytes or else from its name."""
    if path.is_dir():
        return "zarr"
    if not path.is_file():
        raise ConvinvError(f"{path.name} is not an ordinary file: save the data to a file first.")
    with path.open("rb") as stream:
        start = stream.read(16)
    if not start:
        raise ConvinvError(f"{path.name} is empty (0 bytes): copy or export it again.")
    if path.name.lower().endswith(".companion.ome"):
        return "tiff"
    named = by_suffix(path)
    signed = next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None)
    if signed and named != "vendor" and not (named in ("envi", None) and find_header(path)):
        return signed
    if start.startswith(b"\x0e\x03\x13\x01"):
        raise ConvinvError(f"{path.name} is HDF4, which is not read: convert it with h4toh5.")
    if start.startswith(b"version https:"):
        raise ConvinvError(f"{path.name} is a Git LFS pointer: fetch the data with git lfs pull.")
    if path.suffix.lower() in TEXT_SUFFIXES and (not named or _is_text_alone(path, start)):
        return "grid"
    if named or find_header(path):
        return named or "envi"
    raise ConvinvError(
        f"{path.name} is in no known format: give ENVI (with its .hdr), FITS, MATLAB, TIFF, HDF5, "
        "NetCDF, NPY, NPZ, Zarr, PNG, JPEG, BMP, PGM, or rows of numbers as .txt or .csv."
    )


def _is_text_alone(path: Path, start: bytes) -> bool:
    return not find_header(path) and all(32 <= byte < 127 or byte in b"\t\r\n" for byte in start)
