"""The fields of an ENVI header that say what the values mean, and where they were taken."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.dataset import Dataset, Voxel, calibrated
from napari_convinv.io.formats.envi_header import Header, format_list
from napari_convinv.io.formats.envi_map import map_fields, read_map
from napari_convinv.io.header import iso_date, known
from napari_convinv.io.units import Spectrum, to_metres

_OBSERVATION = ("sensor type", "sun azimuth", "sun elevation", "cloud cover")


def described(dataset: Dataset, header: Header) -> Dataset:
    """`dataset` calibrated, and with what the header says of it."""
    spectrum, fields = _spectrum(header), header.fields
    facts = known(
        unit=fields.get("data units"),
        date=next(filter(iso_date, [fields.get("acquisition time")]), None),
        envi={key: fields[key] for key in _OBSERVATION if key in fields},
        map=read_map(header),
    )
    if not dataset.stamp:  # A saved bank or volume lists these for each plane, and the stamp once.
        tied = fields.get("geo points") or fields.get("rpc info")
        facts |= known(
            band_names=header.items("band names"),
            fwhm_nm=_widths(header, spectrum),
            good_bands=header.items("bbl"),
            unkept=["the geo points or RPC model"] if tied else None,
        )
    voxel = _voxel_size(header)
    return replace(
        _calibrate(dataset, header),
        spectrum=spectrum or dataset.spectrum,
        voxel_size_m=voxel if voxel[2] else dataset.voxel_size_m,
        header=facts | dataset.header,
    )


def _widths(header: Header, spectrum: Spectrum | None) -> list[float] | None:
    """The bands' widths in nm. The header gives them in the unit of the wavelengths."""
    with suppress(ConvinvError):
        widths, centres = header.numbers("fwhm"), spectrum.resolve()[0] if spectrum else None
        if spectrum and centres is not None and widths.size == centres.size:
            return [float(f"{width:.12g}") for width in widths / spectrum.values * centres]
    return None


def _spectrum(header: Header) -> Spectrum | None:
    values, unit = header.numbers("wavelength"), header.fields.get("wavelength units", "")
    if not values.size:
        return from_labels(header.items("band names"))
    return Spectrum(values, "" if unit.lower().strip("<>") in ("unknown", "unspecified") else unit)


def _voxel_size(header: Header) -> Voxel:
    for key, position in (("pixel size", 0), ("map info", 5)):
        items = header.items(key)
        if len(items) > position and not re.match("geographic|arbitrary|pixel", items[0], re.I):
            unit = re.search(r"units\s*=\s*(\w+)", header.fields[key], re.IGNORECASE)
            sizes = [to_metres(each, unit[1] if unit else "m") for each in items[position:]]
            return None, sizes[1] if len(sizes) > 1 else None, sizes[0]
    return None, None, None


def _calibrate(dataset: Dataset, header: Header) -> Dataset:
    def term(key: str, default: float, counts: tuple[int, ...] = (1,)) -> np.ndarray:
        values = header.numbers(key)
        if values.size not in (0, *counts):
            raise ConvinvError(
                f"{header.name} has {values.size} entries in {key}: give {counts[-1]}, with "
                "decimal points."
            )
        return (values if values.size else np.array([default])).reshape(along)

    along = [-1 if letter == "c" else 1 for letter in dataset.axes] or [1]
    each = (1, dataset.shape[dataset.axes.index("c")] if "c" in dataset.axes else 1)
    divisor = term("reflectance scale factor", 1).item() or 1
    gain, offset = term("data gain values", 1, each), term("data offset values", 0, each)
    return calibrated(
        dataset, gain / divisor, offset / divisor, term("data ignore value", np.nan).ravel()
    )


def fields_of(cube: Cube) -> dict[str, Any]:
    """The fields for the wavelengths, pixel size and header of `cube`."""
    header, fields = cube.header, {}
    bands = np.indices(cube.data.shape[:-2])[cube.band_axis].ravel()
    lists = {"band names": header.get("band_names"), "bbl": header.get("good_bands")}
    if cube.wavelengths_nm is not None:
        fields["wavelength units"] = "Nanometers"
        lists |= {"wavelength": cube.wavelengths_nm.tolist(), "fwhm": header.get("fwhm_nm")}
    for key, values in lists.items():
        if values and len(values) == cube.data.shape[cube.band_axis]:
            fields[key] = format_list(_inert(values[band]).replace(",", " ") for band in bands)
    if voxel := cube.voxel_size_m:
        fields["pixel size"] = f"{{{voxel[2]}, {voxel[1]}, units=Meters}}"
    words = {"data units": header.get("unit"), "acquisition time": header.get("date")}
    fields |= {key: _inert(text) for key, text in (words | header.get("envi", {})).items() if text}
    return fields | (map_fields(header["map"]) if "map" in header else {})


def _inert(value: object) -> str:
    """Text that cannot become the header's syntax."""
    return " ".join(re.sub("[{};=]", " ", str(value)).split())
