"""The tags that put a TIFF on a map."""

import math
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.dataset import Dataset
from napari_convinv.io.header import known
from napari_convinv.io.maps import reference_system
from napari_convinv.io.units import to_metres

_SCALE, _TIEPOINTS, _MATRIX, _RPC, _GDAL, _NODATA = 33550, 33922, 34264, 50844, 42112, 42113
_KEY_TAGS = {"keys": (34735, "H"), "doubles": (34736, "d"), "text": (34737, "s")}
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION = 1024, 1025, 2048, 3072, 3073
_USER_DEFINED, _POINT = 32767, 2
_METRES = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}
_ESRI = "ESRI PE String = "


def placed(dataset: Dataset, page: Any) -> Dataset:
    """`dataset` with the map and the pixel size of the page's tags."""
    tag, keys = page.tags.valueof, page.geotiff_tags or {}
    ties, header = np.ravel(tag(_TIEPOINTS, ())), dict(dataset.header)
    if tag(_RPC) is not None or ties.size > 6:
        header["unkept"] = ["the ground control points or RPC model"]
    if (matrix := tag(_MATRIX)) is not None:
        (dx, rx, _, x), (ry, dy, _, y) = np.reshape(matrix, (4, 4))[:2]
    elif ties.size == 6 and (scale := tag(_SCALE)) is not None:
        dx, rx, ry, dy = scale[0], 0, 0, -scale[1]
        x, y = ties[3] - ties[0] * dx, ties[4] - ties[1] * dy
    else:
        return replace(dataset, header=header)
    if keys.get("GTRasterTypeGeoKey") == _POINT:
        x, y = x - (dx + rx) / 2, y - (ry + dy) / 2
    stored = {name: np.asarray(tag(code, ())).tolist() for name, (code, _) in _KEY_TAGS.items()}
    transform = list(map(float, (x, dx, rx, y, ry, dy)))
    header["map"] = known(transform=transform, crs=_crs(keys), geotiff=known(**stored))
    voxel = dataset.voxel_size_m
    if keys.get("GTModelTypeGeoKey") == 1 and not voxel[2]:
        unit = _METRES.get(keys.get("ProjLinearUnitsGeoKey", 9001), 0)
        voxel = (None, *(to_metres(math.hypot(*step) * unit, "m") for step in ((rx, dy), (dx, ry))))
    return replace(dataset, header=header, voxel_size_m=voxel)


def _crs(keys: dict[str, Any]) -> str | None:
    name = "GeographicTypeGeoKey" if keys.get("GTModelTypeGeoKey") == 2 else "ProjectedCSTypeGeoKey"
    if 0 < (code := int(keys.get(name, 0))) < _USER_DEFINED:
        return f"EPSG:{code}"
    return str(keys.get("PCSCitationGeoKey", "")).partition(_ESRI)[2]


def map_tags(place: dict[str, Any]) -> list[tuple[Any, ...]]:
    """The tags of a header's map, for tifffile."""
    x, dx, rx, y, ry, dy = place["transform"]
    numbers = {_MATRIX: [dx, rx, 0, x, ry, dy, 0, y, 0, 0, 0, 0, 0, 0, 0, 1]}
    if rx == ry == 0 and dy < 0 < dx:
        numbers = {_SCALE: [dx, -dy, 0], _TIEPOINTS: [0, 0, 0, x, y, 0]}
    tags: list[Any] = [(code, "d", len(values), values, True) for code, values in numbers.items()]
    stored = dict(place.get("geotiff") or _keys(place))
    if "keys" in stored:
        table = np.reshape(stored["keys"], (-1, 4))
        table[1:][table[1:, 0] == _RASTER, 3] = 1  # The transform is of corners.
        stored["keys"] = table.ravel().tolist()
    for name, value in stored.items():
        values = value.encode() + b"\0" if isinstance(value, str) else np.ravel(value).tolist()
        tags.append((*_KEY_TAGS[name], len(values), values, True))
    return tags


def _keys(place: dict[str, Any]) -> dict[str, Any]:
    """The key tags for a reference system that came from another format."""
    if (system := reference_system(place)) is None:
        return {}
    if code := system.to_epsg():
        model, key = (2, _GEOGRAPHIC) if system.is_geographic else (1, _PROJECTED)
        return {"keys": [1, 1, 0, 3, _MODEL, 0, 1, model, _RASTER, 0, 1, 1, key, 0, 1, code]}
    text = f"{_ESRI}{system.to_wkt('WKT1_ESRI')}|"
    keys = [1, 1, 0, 3, _MODEL, 0, 1, _USER_DEFINED, _RASTER, 0, 1, 1]
    return {"keys": [*keys, _CITATION, _KEY_TAGS["text"][0], len(text.encode()), 0], "text": text}


def band_tags(cube: Cube) -> list[tuple[Any, ...]]:
    """The tags in which GDAL looks for the date, and each band's wavelength, name and unit."""
    root, header, bands = ElementTree.Element("GDALMetadata"), cube.header, len(cube.data)

    def add(name: str, values: Any, **more: str) -> None:
        for band, value in enumerate(values):
            item = ElementTree.SubElement(root, "Item", more, name=name, sample=str(band))
            item.text = str(value)

    if cube.wavelengths_nm is not None:
        add("wavelength", cube.wavelengths_nm.tolist())
        add("wavelength_units", ["Nanometers"] * bands)
        add("CENTRAL_WAVELENGTH_UM", (cube.wavelengths_nm / 1e3).tolist(), domain="IMAGERY")
    add("FWHM_UM", [width / 1e3 for width in header.get("fwhm_nm", ())], domain="IMAGERY")
    add("DESCRIPTION", header.get("band_names", ()), role="description")
    add("UNITTYPE", [header["unit"]] * bands if "unit" in header else (), role="unittype")
    if "date" in header:
        ElementTree.SubElement(root, "Item", name="ACQUISITIONDATETIME").text = header["date"]
    tags = [(_GDAL, "s", 0, ElementTree.tostring(root).decode(), True)]
    return tags + [(_NODATA, "s", 0, "nan", True)] * (cube.data.dtype.kind == "f")
