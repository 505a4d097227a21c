"""Makes sense of named arrays with attributes, as in NPZ, MATLAB, HDF5, NetCDF and Zarr files.

It follows the CF conventions, and finds a vector of wavelengths by its name.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.dataset import Dataset, Standing, Voxel, stacked
from napari_convinv.io.formats.cf import as_text, grid_map, unpacked
from napari_convinv.io.header import iso_date, known
from napari_convinv.io.loading import require_room
from napari_convinv.io.stamp import KEY, parse_stamp
from napari_convinv.io.units import (
    SPECTRAL_NAME,
    SPREAD_NAME,
    UNKNOWN,
    Spectrum,
    is_spectral,
    to_metres,
    unit_in,
)

_AXIS_NAMES = {
    "y": r"y|rows?|lines?|lat|latitude|height|northing|down_?track|along_?track|number_of_lines",
    "x": r"x|cols?|columns?|samples?|lon|longitude|width|easting|cross_?track|pixels_per_line",
    "c": r"c|ch|channels?|bands?|spectral|spectrum|number_of_bands",
    "t": r"t|times?|frames?",
    "z": r"z|depth|levels?|focus|slices?",
}
_AUXILIARY = (
    r"lat|latitude|lon|longitude|.*_(bnds|bounds)"
    r"|(.*/)?(previews?|thumbnails?|statistics|mipmaps|(swizzled|permuted|transposed)\w*)(/.*)?"
    r"|(.*[/._])?(dark|flat|white|bias)s?(_?(field|frame|ref|reference|current|image)s?)?"
)
_DATES = ("time_coverage_start", "start_time", "acquisition_time", "acquisition_date", "date-obs")
_DESCRIPTIONS = ("units", "long_name", "standard_name", "calendar", "axis", "positive")


@dataclass(frozen=True)
class Variable:
    """An array of any size, with what the file says about it."""

    dataset: Dataset
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()
    """The name of each axis."""
    scales: tuple[str, ...] = ()
    """The variable that holds each axis's coordinates, when it is not named after the axis."""

    @property
    def leaf(self) -> str:
        """The name within its group."""
        return re.split("[/.]", self.dataset.name)[-1]

    def text(self, *keys: str) -> str:
        """The first of these attributes that is present, in any case, as text."""
        lowered = {key.lower(): value for key, value in self.attributes.items()}
        return next((as_text(lowered[key]) for key in keys if key in lowered), "")

    @property
    def unit(self) -> str:
        """The unit of the values, from an attribute or from the name."""
        return self.text("units", "unit") or unit_in(self.leaf)


def axis_letter(name: str) -> str:
    """The letter of `Dataset.axes` for an axis's name."""
    found = (key for key, names in _AXIS_NAMES.items() if re.fullmatch(names, name, re.IGNORECASE))
    return next(found, "c" if SPECTRAL_NAME.search(name) else "?")


def named_arrays(cube: Cube) -> dict[str, Any]:
    """The names under which a cube's parts are saved, and found again by `interpret`."""
    parts = {"cube": cube.data, "wavelengths_nm": cube.wavelengths_nm}
    parts["pixel_size_m"] = cube.pixel_size_m
    if (voxel := cube.voxel_size_m) and (voxel[0] or voxel[1] != voxel[2]):
        parts["voxel_size_m"] = np.array(voxel, dtype=float)
    return {name: value for name, value in parts.items() if value is not None}


def interpret(
    variables: Sequence[Variable], stamp: object = None, attributes: Mapping[str, Any] | None = None
) -> list[Dataset]:
    """The images among `variables`, calibrated and described. `attributes` are the file's."""
    faulty = [v.dataset for v in variables if v.dataset.fault]
    sound = {v.dataset.name: v for v in variables if not v.dataset.fault}
    numeric = {name: v for name, v in sound.items() if v.dataset.dtype.kind in "biufc"}
    datasets = []
    for variable in numeric.values():
        if variable.dataset.depth > 1 or _is_declared(variable, stamp):
            dataset = _describe(variable, numeric, stamp)
            mapping = sound.get(variable.text("grid_mapping"))
            datasets.append(_with_header(dataset, variable, mapping, attributes or {}))
    faulty = [each for each in faulty if each.depth > 1 or not each.shape]
    return _with_band_stack(datasets) + faulty


def _with_header(
    dataset: Dataset, variable: Variable, mapping: Variable | None, shared: Mapping[str, Any]
) -> Dataset:
    described = replace(variable, attributes={**shared, **variable.attributes})
    coordinates = dataset.header.get("coordinates", {})
    swath = re.search(r"\blat", variable.text("coordinates"), re.I) and "y" not in coordinates
    header = known(
        unit=variable.text("units", "unit"),
        date=next(filter(iso_date, map(described.text, _DATES)), None),
        map=grid_map(coordinates, mapping.attributes if mapping else {}),
        unkept=["the latitude and longitude of each pixel"] if swath else None,
    )
    if dataset.stamp:  # Its own map and coordinates say more than was written for others.
        return replace(dataset, header=known(unit=header.get("unit"), date=header.get("date")))
    return replace(dataset, header=header | dataset.header)


def _is_declared(variable: Variable, stamp: object) -> bool:
    """Whether this is an image even though it may be a single row or pixel."""
    dataset = variable.dataset
    return bool(stamp and dataset.name == "cube") or "x" in dataset.axes or len(dataset.shape) > 2


def _with_coordinates(variable: Variable, numeric: dict[str, Variable]) -> Dataset:
    """The calibrated array, with what the names and coordinates of its axes say."""
    dataset = _calibrate(variable)
    count = len(dataset.shape)
    names = variable.dimensions if len(variable.dimensions) == count else ("",) * count
    letters = list(dataset.axes or map(axis_letter, names))
    spectrum, sizes = dataset.spectrum, dict(zip("zyx", dataset.voxel_size_m, strict=True))
    group, coordinates = dataset.name.rpartition("/")[0], {}
    for axis, name in enumerate(variable.scales or names):
        scale = numeric.get(f"{group}/{name}") or numeric.get(name)
        if scale is None or scale.dataset.depth > 1:
            continue
        letter = letters[axis]
        if letter == "?":
            described = scale.text("axis") or scale.text("standard_name", "long_name")
            letter = letters[axis] = axis_letter(described)
        values = _calibrate(scale).whole().ravel()
        if letter != "?" and values.size == dataset.shape[axis] and np.isfinite(values).all():
            words = known(**{key: scale.text(key) for key in _DESCRIPTIONS})
            coordinates[letter] = {
                "name": scale.leaf,
                "values": values.tolist(),
                "attributes": words,
            }
        if letter in sizes and (values.size > 1 or not scale.dataset.shape):
            step = values[0] if values.size == 1 else (values[-1] - values[0]) / (values.size - 1)
            sizes[letter] = sizes[letter] or to_metres(step, scale.unit)
        elif letter == "c" and (is_spectral(scale.unit) or SPECTRAL_NAME.search(scale.leaf)):
            other = SPREAD_NAME.search(f"{scale.leaf} {scale.text('standard_name')}")
            spectrum = spectrum or (None if other else _spectrum(scale))
    voxel = _named_voxel(numeric) or tuple(sizes.values())
    header = dataset.header | known(coordinates=coordinates)
    return replace(
        dataset, axes="".join(letters), voxel_size_m=voxel, spectrum=spectrum, header=header
    )


def _describe(variable: Variable, numeric: dict[str, Variable], stamp: object) -> Dataset:
    dataset = _with_coordinates(variable, numeric)
    count = len(dataset.shape)
    if dataset.spectrum is None:
        dataset = _with_named_spectrum(dataset, variable, numeric)
    if dataset.voxel_size_m[0] and dataset.axes == "???" and not dataset.bands_last:
        dataset = replace(dataset, axes="zyx")
    if dataset.name == "cube" and (own := parse_stamp(stamp)):
        spare = "?" * (count - 3)
        axes = "yxc"[:count] + spare if dataset.bands_last else spare + "cyx"[-count:]
        return replace(dataset, stamp=own, axes=axes, standing=Standing.MAIN)
    if re.fullmatch(_AUXILIARY, dataset.name, re.IGNORECASE) or dataset.depth < 2:
        return replace(dataset, standing=min(dataset.standing, Standing.AUXILIARY))
    return dataset


def _named_voxel(numeric: dict[str, Variable]) -> Voxel | None:
    """The sizes in the variables ``voxel_size_m`` or ``pixel_size_m``."""
    for name, count in (("voxel_size_m", 3), ("pixel_size_m", 1)):
        if name in numeric and math.prod(numeric[name].dataset.shape) == count:
            sizes = [to_metres(size, "m") for size in numeric[name].dataset.whole().ravel()]
            return tuple(sizes) if count == 3 else (None, sizes[0], sizes[0])
    return None


def _spectrum(variable: Variable) -> Spectrum:
    # "Wavenumber" says what the values are, and only by habit that they are per centimetre.
    habit = "cm-1" if re.search("wave_?n", variable.leaf, re.IGNORECASE) else ""
    values = _calibrate(variable).whole().ravel()
    if "freq" in variable.leaf.lower():
        habit = "Hz" if values.min() > 1e6 else UNKNOWN
    return Spectrum(values, variable.unit, habit)


def _with_named_spectrum(
    dataset: Dataset, variable: Variable, numeric: dict[str, Variable]
) -> Dataset:
    """Add the nearest vector or attribute that is named like wavelengths and fits an axis."""
    planar = len(dataset.shape) == 2
    lengths = (
        [1]
        if planar
        else [n for n, letter in zip(dataset.shape, dataset.axes, strict=True) if letter in "c?"]
    )

    def fits(name: str, size: int) -> bool:
        named = SPECTRAL_NAME.search(name) and not SPREAD_NAME.search(name)
        return bool(named) and size in lengths and (size > 1 or "wavelength" in name.lower())

    for key, value in variable.attributes.items():
        values = np.asarray(value if isinstance(value, list | np.ndarray | float) else "")
        if values.dtype.kind in "iuf" and fits(key, values.size):
            unit = variable.text(f"{key.lower()}_units", "wavelength_units", "wavelength_unit")
            return replace(dataset, spectrum=Spectrum(values.ravel(), unit or unit_in(key)))
    vectors = [
        each
        for each in numeric.values()
        if each.dataset.depth <= 1
        and fits(each.leaf, int(np.prod(each.dataset.shape)))
        and (each.dataset.depth or "/" not in each.dataset.name)
    ]
    if not vectors:
        return dataset
    place = set(enumerate(re.split("[/.]", dataset.name)[:-1]))
    vectors.sort(key=lambda each: -len(place & set(enumerate(re.split("[/.]", each.dataset.name)))))
    vectors.sort(key=lambda each: "wavelength" not in each.leaf.lower())
    notes = dataset.notes
    if len(vectors) > 1:
        others = ", ".join(repr(each.dataset.name) for each in vectors[1:4])
        notes += (f"Took the wavelengths from {vectors[0].dataset.name!r}, not {others}.",)
    return replace(dataset, spectrum=_spectrum(vectors[0]), notes=notes)


def _calibrate(variable: Variable) -> Dataset:
    return unpacked(variable.dataset, variable.attributes)


def _with_band_stack(datasets: list[Dataset]) -> list[Dataset]:
    """Add ``Band1``, ``Band2``, ... as one stack, which is how GDAL stores a cube in NetCDF."""
    bands = [each for each in datasets if re.fullmatch(r"band_?\d+", each.name, re.IGNORECASE)]
    if len(bands) < 2 or any(len(each.shape) > 2 or each.shape != bands[0].shape for each in bands):
        return datasets
    bands.sort(key=lambda each: int(re.sub(r"\D", "", each.name)))
    stack = stacked(f"{bands[0].name}..{bands[-1].name} stacked", bands)
    rest = [replace(e, standing=Standing.AUXILIARY) if e in bands else e for e in datasets]
    return [replace(stack, aliases=("stacked",)), *rest]


def stamp_text(variables: Sequence[Variable]) -> str | None:
    """The stamp of a file that keeps it in a text variable."""
    for dataset in (variable.dataset for variable in variables):
        if dataset.name == KEY and dataset.dtype.kind == "U":
            require_room(KEY, dataset.nbytes, dataset.shape)
            return as_text(dataset.whole())
    return None
