"""What a format has no field for, so that other programs will not find it in a saved cube."""

from pathlib import Path

from napari_convinv.cube import Cube
from napari_convinv.io import formats
from napari_convinv.io.formats.envi_map import map_fields
from napari_convinv.io.header import even_step
from napari_convinv.io.maps import is_upright, reference_system

_HOLDERS = {
    "sky": ("the sky coordinates", "fits"),
    "map": ("the map coordinates", "geotiff tiff envi hdf5"),
    "crs": ("the map's reference system", "geotiff tiff envi hdf5"),
    "origin_m": ("the stage position", "tiff zarr"),
    "coordinates": ("the coordinates of the axes", "fits hdf5"),
    "unit": ("the unit", "fits geotiff envi hdf5 zarr"),
    "date": ("the date", "fits geotiff tiff envi hdf5"),
    "air": ("that the wavelengths are in air", "fits"),
    "fwhm_nm": ("the widths of the bands", "geotiff envi"),
    "time_step_s": ("the time step", "fits tiff hdf5 zarr"),
    "depth": ("the depth step", "fits tiff hdf5 zarr matlab npz"),
}


def losses(path: Path, kind: str, cube: Cube) -> tuple[str, ...]:
    """Sentences on what saving `cube` as `path`, in the format `kind`, leaves out."""
    held = _held(cube, kind)
    lost = [
        words
        for key, (words, kinds) in _HOLDERS.items()
        if key in held and not (held[key] and kind in kinds.split())
    ]
    notes = [f"{path.name} lacks {each}." for each in cube.header.get("unkept", ())]
    if kind == "png" and (changes := formats.module(kind).quantised(cube)[1]):
        notes.append(f"The values in {path.name} were {changes}.")
    if kind in ("npy", "png"):
        rest = {
            "the wavelengths": cube.wavelengths_nm is not None,
            "the pixel size": cube.pixel_size_m,
        }
        axes = cube.axes if kind == "npy" else None
        lost += [words for words, present in (rest | {"the axes": axes}).items() if present]
        if lost:
            notes.append(
                f"{kind.upper()} holds values only, so {path.name} lacks {', '.join(lost)}."
            )
    elif lost:
        notes.append(
            f"{path.name} has no field for {', '.join(lost)}, which only napari-convinv will find "
            "in it: for other programs, save in the input's format."
        )
    return tuple(notes)


def _held(cube: Cube, kind: str) -> dict[str, bool]:
    """What the cube has, and whether it is of a sort that a format with such a field can take."""
    header = cube.header
    held = dict.fromkeys(header, True)
    if cube.voxel_size_m and cube.voxel_size_m[0] and "z" in (cube.axes or ""):
        held["depth"] = True
    if place := header.get("map"):
        if kind == "envi":
            held["map"] = bool(map_fields(place))
        elif kind == "hdf5":
            held["map"] = is_upright(place)
        own = "geotiff" if kind == "tiff" else kind
        if held["map"] and own not in place and place.keys() & {"geotiff", "envi", "crs"}:
            held["crs"] = reference_system(place) is not None
    # Wavelengths, voxel sizes and a map have fields of their own.
    said = "c" * (cube.wavelengths_nm is not None) + "yx" * ("map" in header)
    axes = [axis for letter, axis in header.get("coordinates", {}).items() if letter not in said]
    axes = [axis["values"] for axis in axes if axis["attributes"].get("units")]
    held.pop("coordinates", None)
    if axes:
        held["coordinates"] = kind != "fits" or all(even_step(values, 1e-7) for values in axes)
    return held
