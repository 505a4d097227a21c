"""`Cube.header`: where and when the images were taken, in terms that no one format owns.

================  ================================================================================
``unit``          The unit of the values
``date``          The time of the observation, in ISO 8601
``time_step_s``   The time between frames
``origin_m``      The position ``[z, y, x]`` of the first voxel's centre
``sky``           FITS cards; see `sky`
``sky_tables``    The look-up tables that they refer to; see `formats.fits_tables`
``map``           ``transform`` and ``crs`` (see `maps`), and the source format's own words for it
``coordinates``   By axis letter: the ``name``, ``values`` and ``attributes`` of its coordinate
``band_names``, ``fwhm_nm``, ``good_bands``  One entry a band
``channels``      For each channel, what is known of its colour and its optics; see `channels`
``air``           True when the wavelengths are those in air
``fits``, ``envi``  Further cards or fields that describe the observation
``binning``       The factor of binning so far, unless the voxel size is all that gives the scale
``unkept``        What the source had that cannot be carried over, in words
================  ================================================================================
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from napari_convinv.io.dataset import Voxel
from napari_convinv.io.maps import moved_map
from napari_convinv.io.photometry import binned_calibration, upsampled_calibration
from napari_convinv.io.sky import moved_sky, moved_tables
from napari_convinv.io.units import to_seconds

_BAND_BY_BAND = ("band_names", "fwhm_nm", "good_bands", "channels")


def known(**values: Any) -> dict[str, Any]:
    """Those of the values that are neither None nor empty."""
    return {key: value for key, value in values.items() if value not in (None, "", [], {})}


def iso_date(text: object) -> str | None:
    """A date in ISO 8601 as a date and a time, in UTC if it has a zone; None if it is not one."""
    with suppress(ValueError, OverflowError):
        date = datetime.fromisoformat(str(text).strip())
        return (date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date).isoformat()
    return None


def _without(header: dict[str, Any], keys: tuple[str, ...], letters: str) -> dict[str, Any]:
    axes = {a: each for a, each in header.get("coordinates", {}).items() if a not in letters}
    return known(**{k: v for k, v in header.items() if k not in keys} | {"coordinates": axes})


def without_bands(header: dict[str, Any]) -> dict[str, Any]:
    """The header of other bands of the same scene."""
    return _without(header, (*_BAND_BY_BAND, "air"), "ck")


def without_place(header: dict[str, Any]) -> dict[str, Any]:
    """The header of some unknown part of the scene."""
    return _without(header, ("origin_m", "sky", "sky_tables", "map"), "yx")


def with_part(
    header: dict[str, Any], voxel: Voxel, parts: dict[str, slice], bands: int, binning: int
) -> dict[str, Any]:
    """The header of `parts` of the axes, by letter, with rows and columns then binned.

    Each new pixel lies where its old ones did. `bands` is the length of the axis c.
    """
    moved = {key: value for key, value in header.items() if key not in _BAND_BY_BAND}
    for key in _BAND_BY_BAND:
        if len(header.get(key, ())) == bands:
            moved[key] = header[key][parts.get("c") or parts.get("k") or slice(None)]
    if "t" in parts and (date := _date_at(header, parts["t"].start)):
        moved["date"] = date
    corner = (parts["y"].start, parts["x"].start)
    if "sky" in header:
        moved["sky"] = moved_sky(header["sky"], *corner, binning)
        moved["sky_tables"] = moved_tables(header.get("sky_tables", {}), *corner, binning)
    if "map" in header:
        moved["map"] = moved_map(header["map"], *corner, binning)
    if origin := header.get("origin_m"):
        starts = [parts["z"].start if "z" in parts else 0, *(c + (binning - 1) / 2 for c in corner)]
        moved["origin_m"] = [
            a + b * (c or 0) for a, b, c in zip(origin, starts, voxel, strict=True)
        ]
    moved["coordinates"] = {}
    for letter, axis in header.get("coordinates", {}).items():
        values = axis["values"][parts.get(letter, slice(None))]
        if letter in "yx" and binning > 1:
            whole = values[: len(values) // binning * binning]
            values = np.reshape(whole, (-1, binning)).mean(axis=1).tolist()
        moved["coordinates"][letter] = axis | {"values": values}
    if binning > 1:
        moved = binned_calibration(moved, binning)
        if not voxel[2] or header.keys() & {"sky", "fits", "binning"}:
            moved["binning"] = header.get("binning", 1) * binning
    return known(**moved)


def with_shift(header: dict[str, Any], voxel: Voxel, rows: float, cols: float) -> dict[str, Any]:
    """The header of the same scene, moved by a fraction of a pixel to later rows and columns."""
    moved = dict(header)
    if "sky" in header:
        moved["sky"] = moved_sky(header["sky"], -rows, -cols, 1)
        moved["sky_tables"] = moved_tables(header.get("sky_tables", {}), -rows, -cols, 1)
    if "map" in header:
        moved["map"] = moved_map(header["map"], -rows, -cols, 1)
    if origin := header.get("origin_m"):
        steps = zip(origin, (0, rows, cols), voxel, strict=True)
        moved["origin_m"] = [at - shift * (size or 0) for at, shift, size in steps]
    moved["coordinates"] = dict(header.get("coordinates", {}))
    for letter, shift in (("y", rows), ("x", cols)):
        if (axis := moved["coordinates"].get(letter)) and len(axis["values"]) > 1:
            values = axis["values"] - shift * np.gradient(axis["values"])
            moved["coordinates"][letter] = axis | {"values": values.tolist()}
    return known(**moved)


def with_finer_pixels(
    header: dict[str, Any], voxel: Voxel, factor: int, frame: tuple[int, ...]
) -> dict[str, Any]:
    """The header of a `frame` at the same corner, whose pixels are `factor` times as small."""
    moved, size = dict(header), 1 / factor
    if "sky" in header:
        moved["sky"] = moved_sky(header["sky"], 0, 0, size)
        moved["sky_tables"] = moved_tables(header.get("sky_tables", {}), 0, 0, size)
    if "map" in header:
        moved["map"] = moved_map(header["map"], 0, 0, size)
    if origin := header.get("origin_m"):
        steps = zip(origin, (0, 1, 1), voxel, strict=True)
        moved["origin_m"] = [at + lateral * (size - 1) / 2 * (d or 0) for at, lateral, d in steps]
    moved["coordinates"] = dict(header.get("coordinates", {}))
    for letter, length in zip("yx", frame, strict=True):
        if (axis := moved["coordinates"].get(letter)) and len(old := axis["values"]) > 1:
            extended = [2 * old[0] - old[1], *old, 2 * old[-1] - old[-2]]
            places = (np.arange(length) + 0.5) * size + 0.5
            values = np.interp(places, range(len(extended)), extended)
            moved["coordinates"][letter] = axis | {"values": values.tolist()}
    return known(**upsampled_calibration(moved, factor) if factor > 1 else moved)


def with_loss(header: dict[str, Any], words: str) -> dict[str, Any]:
    """The header, with one more thing that cannot be carried over."""
    return header | {"unkept": list(dict.fromkeys([*header.get("unkept", ()), words]))}


def at_time(header: dict[str, Any], index: int) -> dict[str, Any]:
    """The header of one time point of a series."""
    return _without(header, ("time_step_s",), "t") | known(date=_date_at(header, index))


def _date_at(header: dict[str, Any], index: int) -> str | None:
    """The date of a time point, from a coordinate such as "days since 2000-01-01" or the step."""
    start, seconds = header.get("date"), index * header.get("time_step_s", 0)
    axis = header.get("coordinates", {}).get("t", {})
    words = axis.get("attributes", {})
    since = re.fullmatch(r"(\w+) since (.+)", words.get("units", ""))
    if since and re.search("standard|gregorian", words.get("calendar", "standard")):
        unit = to_seconds(1, since[1])
        if unit and iso_date(since[2]) and index < len(axis["values"]):
            start, seconds = since[2], unit * axis["values"][index]
    with suppress(OverflowError):
        if seconds and (date := iso_date(start)):
            return (datetime.fromisoformat(date) + timedelta(seconds=seconds)).isoformat()
    return start


def coordinate(header: dict[str, Any], letter: str, length: int) -> dict[str, Any] | None:
    """The coordinate of an axis, if the header has one of that length."""
    axis = header.get("coordinates", {}).get(letter)
    return axis if axis and len(axis["values"]) == length else None


def even_step(values: Any, tolerance: float = 1e-13) -> float | None:
    """The step between evenly spaced values, 1 for a single value, and otherwise None."""
    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else 1.0
    line = values[0] + step * np.arange(len(values))
    even = np.abs(line - values).max() <= tolerance * np.abs(values).max()
    return float(step) if step and even else None
