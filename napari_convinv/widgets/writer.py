"""Saves a layer from napari's File menu."""

from typing import Any

from napari_convinv.io import write_cube
from napari_convinv.widgets.layers import data_cube


def write_image(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Write one image layer with its wavelengths, pixel size and record."""
    write_cube(path, data_cube(data, attributes))
    return [path]
