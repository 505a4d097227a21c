"""ENVI's ``map info`` to and from a header's map."""

import math
import re
from typing import Any

import numpy as np

from napari_convinv.io.formats.envi_header import Header
from napari_convinv.io.header import known
from napari_convinv.io.maps import reference_system
from napari_convinv.io.units import NUMBER

# The EPSG codes of a datum's latitude and longitude, and of its northern UTM zone 0.
_DATUMS = {"WGS-84": (4326, 32600), "North America 1983": (4269, 26900)}
_DATUMS |= {"North America 1927": (4267, 26700)}


def read_map(header: Header) -> dict[str, Any]:
    """The map, or nothing if ``map info`` is absent or is not one."""
    items = header.items("map info")
    if len(items) < 7 or not all(re.fullmatch(NUMBER, item) for item in items[1:7]):
        return {}
    col, row, x, y, width, height = map(float, items[1:7])
    turns = [re.fullmatch(rf"rotation\s*=\s*({NUMBER})", item, re.IGNORECASE) for item in items]
    degrees = next((float(turn[1]) for turn in turns if turn), 0)
    if not np.isfinite([col, row, x, y, width, height, degrees]).all():
        return {}
    dx, rx, ry, dy = _steps(width, height, degrees)
    words = [item for item, turn in zip(items, turns, strict=True) if not turn]
    return known(
        transform=[x - (col - 1) * width, dx, rx, y + (row - 1) * height, ry, dy],
        crs=header.fields.get("coordinate system string") or _code(words),
        envi=known(words=[words[0], *words[7:]], projection=header.fields.get("projection info")),
    )


def _steps(width: float, height: float, degrees: float) -> list[float]:
    """The four steps of the transform, by GDAL's reading of ENVI's rotation."""
    if abs(degrees) == 180:
        return [width, 0, 0, height]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return [cos * width, sin * width, sin * height, -cos * height]


def _code(words: list[str]) -> str | None:
    geographic, zones = next((_DATUMS[word] for word in words if word in _DATUMS), (0, 0))
    if geographic and words[0].lower().startswith("geographic"):
        return f"EPSG:{geographic}"
    feet = any("feet" in word.lower() for word in words)
    if zones and words[0].upper() == "UTM" and words[7].isdecimal() and not feet:
        south = "south" in map(str.lower, words)
        return (
            f"EPSG:{zones + 100 * south + int(words[7])}" if zones == 32600 or not south else None
        )
    return None


def map_fields(place: dict[str, Any]) -> dict[str, str]:
    """The fields of a map; none if its pixels are sheared, which ENVI cannot say."""
    x, dx, rx, y, ry, dy = place["transform"]
    width, height = math.hypot(dx, rx), math.hypot(ry, dy)
    degrees = 180 if rx == ry == 0 < dy else math.degrees(math.atan2(rx, dx))
    if not np.allclose(_steps(width, height, degrees), [dx, rx, ry, dy], 0, 1e-9 * width):
        return {}
    system, own = reference_system(place), place.get("envi", {})
    name, *words = own.get("words") or _words(system)
    turn = [f"rotation={degrees:.15g}"] if degrees else []
    fields = {
        "map info": ", ".join(map(str, [name, 1, 1, x, y, width, height, *words, *turn])),
        "projection info": own.get("projection"),
        "coordinate system string": system and system.to_wkt("WKT1_ESRI"),
    }
    return {key: f"{{{text}}}" for key, text in fields.items() if text}


def _words(system: Any) -> list[str]:
    """The projection's name, and the words that follow the numbers."""
    if system is None:
        return ["Arbitrary"]
    base = system.geodetic_crs and system.geodetic_crs.to_epsg()
    datum = [name for name, codes in _DATUMS.items() if codes[0] == base]
    if system.is_geographic:
        return ["Geographic Lat/Lon", *datum, "units=Degrees"]
    unit = "units=Meters" if system.axis_info[0].unit_conversion_factor == 1 else "units=Feet"
    if zone := system.utm_zone:
        return ["UTM", zone[:-1], "North" if zone[-1] == "N" else "South", *datum, unit]
    return [re.sub(r"\W+", "_", system.name), *datum, unit]
