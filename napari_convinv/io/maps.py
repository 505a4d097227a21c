"""A header's map: GDAL's six numbers that place the pixels' corners, and their reference system."""

from typing import Any


def reference_system(place: dict[str, Any]) -> Any:
    """The map's reference system as a ``pyproj.CRS``, or None if it has none that PROJ knows."""
    import pyproj

    try:
        return pyproj.CRS(place["crs"]) if "crs" in place else None
    except pyproj.exceptions.CRSError:
        return None


def is_upright(place: dict[str, Any]) -> bool:
    """Whether x follows the columns alone and y the rows, as a coordinate for each axis needs."""
    return not (place["transform"][2] or place["transform"][4])


def moved_map(place: dict[str, Any], top: float, left: float, binning: float) -> dict[str, Any]:
    """The map of a crop from this corner, then binned."""
    x, dx, rx, y, ry, dy = place["transform"]
    x, y = x + left * dx + top * rx, y + left * ry + top * dy
    return place | {"transform": [x, dx * binning, rx * binning, y, ry * binning, dy * binning]}
