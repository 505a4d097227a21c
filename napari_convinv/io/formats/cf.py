"""The CF conventions for packed values, missing values and map coordinates."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.io.dataset import Dataset, calibrated
from napari_convinv.io.header import even_step, known
from napari_convinv.io.units import NUMBER

_MISSING = re.compile(r"_?(fill|missing|no_?data|data_?ignore)_?(values?|vals)?|blank", re.I)
_NETCDF_FILLS = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767}
_NETCDF_FILLS |= {
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
}


def as_text(value: Any) -> str:
    """An attribute as text, however the file stores strings."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def netcdf_fill(dtype: np.dtype) -> float | None:
    """What NetCDF leaves in the unwritten part of a variable that declares no ``_FillValue``."""
    return _NETCDF_FILLS.get(dtype.str[1:])


def unpacked(dataset: Dataset, attributes: Mapping[str, Any]) -> Dataset:
    """`dataset` scaled, and with NaN for what its attributes mark as missing."""
    stored = dataset.dtype
    if as_text(attributes.get("_Unsigned")).lower() == "true" and stored.kind == "i":
        unsigned, read = np.dtype(f"u{stored.itemsize}"), dataset.read
        dataset = replace(dataset, dtype=unsigned, read=lambda part: read(part).astype(unsigned))

    def numbers(*keys: str, raw: bool = True) -> list[Any]:
        values = [value for key in keys if key in attributes for value in _numbers(attributes[key])]
        wraps = raw and dataset.dtype != stored
        return [int(v) % 256**stored.itemsize if wraps and v < 0 else v for v in values]

    missing = numbers(*(key for key in attributes if _MISSING.fullmatch(key.replace(" ", "_"))))
    limits = numbers("valid_range")
    if len(limits) != 2:
        limits = [next(iter(numbers(key)), None) for key in ("valid_min", "valid_max")]
    scale = next(iter(numbers("scale_factor", "BSCALE", raw=False)), 1.0)
    offset = next(iter(numbers("add_offset", "BZERO", raw=False)), 0.0)
    if stored.kind in "iu" and any(isinstance(limit, np.floating) for limit in limits):
        # Limits in floating point on packed integers describe the unpacked values.
        limits = [None if limit is None else (limit - offset) / scale for limit in limits]
        limits = [None if limit is None else round(limit) for limit in limits]
    if "Data_Ignore_Value" in attributes and (divisor := numbers("Scale_Factor", raw=False)):
        scale = 1 / divisor[0]  # NEON's reflectance files divide, as ENVI does.
    return calibrated(dataset, scale, offset, missing, (limits[0], limits[1]))


def _numbers(attribute: Any) -> list[Any]:
    values = np.ravel(attribute)
    if values.dtype.kind in "iuf":
        return list(values)
    return [float(text) for text in [as_text(attribute)] if re.fullmatch(NUMBER, text)]


def grid_map(coordinates: dict[str, Any], mapping: Mapping[str, Any]) -> dict[str, Any]:
    """The map of evenly spaced x and y, if they have a grid `mapping` or are degrees."""
    if not coordinates.keys() >= {"x", "y"}:
        return {}
    degrees = re.match("degrees?_?e", coordinates["x"]["attributes"].get("units", ""), re.I)
    xs, ys = (coordinates[letter]["values"] for letter in "xy")
    if not ((mapping or degrees) and (dx := even_step(xs, 1e-6)) and (dy := even_step(ys, 1e-6))):
        return {}
    crs = as_text(mapping.get("crs_wkt", mapping.get("spatial_ref", ""))) or _from_cf(mapping)
    unit = 1000 if coordinates["x"]["attributes"].get("units") == "km" else 1
    transform = [unit * each for each in (xs[0] - dx / 2, dx, 0, ys[0] - dy / 2, 0, dy)]
    return known(transform=transform, crs=crs or ("EPSG:4326" if degrees else None))


def _from_cf(mapping: Mapping[str, Any]) -> str:
    if not mapping:
        return ""
    import pyproj

    values = {
        key: np.squeeze(_numbers(value) or as_text(value)).tolist()
        for key, value in mapping.items()
    }
    try:
        return pyproj.CRS.from_cf(values).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        return ""
