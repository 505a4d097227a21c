"""`Cube.header`: where and when the images were taken, in terms that no one format owns.

==================  ==============================================================================
``unit``, ``date``  The unit of the values; the time of the observation in ISO 8601
``time_step_s``     The time between frames
``origin_m``        The position ``[z, y, x]`` of the first voxel's centre
``band_names``      One name a band
==================  ==============================================================================
"""

from contextlib import suppress
from datetime import datetime
from typing import Any

from napari_convinv.io.dataset import Voxel

_BAND_BY_BAND = ("band_names", "fwhm_nm")
_PLACE = ("origin_m",)


def known(**values: Any) -> dict[str, Any]:
    """Those of the values that are neither None nor empty."""
    return {key: value for key, value in values.items() if value not in (None, "", [], {})}


def iso_date(text: object) -> str | None:
    """A date, with or without its time, as ISO 8601 with its time; None if it is not one."""
    with suppress(ValueError):
        return datetime.fromisoformat(str(text).strip()).isoformat()
    return None


def without_bands(header: dict[str, Any]) -> dict[str, Any]:
    """The header of other bands of the same scene."""
    return {key: value for key, value in header.items() if key not in _BAND_BY_BAND}


def without_place(header: dict[str, Any]) -> dict[str, Any]:
    """The header of some unknown part of the scene."""
    return {key: value for key, value in header.items() if key not in _PLACE}


def with_bands(header: dict[str, Any], bands: int, kept: slice) -> dict[str, Any]:
    """The header of a part of so many bands. What does not fit them is left out."""
    fitting = (key for key in _BAND_BY_BAND if len(header.get(key, ())) == bands)
    return without_bands(header) | {key: header[key][kept] for key in fitting}


def with_window(
    header: dict[str, Any], voxel: Voxel, rows: slice, cols: slice, binning: int
) -> dict[str, Any]:
    """The header of a crop, then binned, so that each new pixel lies where its old ones did."""
    moved = dict(header)
    if origin := header.get("origin_m"):
        starts = [0, *(span.start + (binning - 1) / 2 for span in (rows, cols))]
        moved["origin_m"] = [
            a + b * (c or 0) for a, b, c in zip(origin, starts, voxel, strict=True)
        ]
    return moved
