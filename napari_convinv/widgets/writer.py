"""Saves a cube for a widget, or a layer for napari's File menu."""

from pathlib import Path
from typing import Any

from napari.utils.notifications import show_warning

from napari_convinv.cube import Cube
from napari_convinv.io import check_target
from napari_convinv.io.writing import save
from napari_convinv.widgets.layers import data_cube, sigma_of


def save_cube(path: Path, cube: Cube, uncertainty: Any = None) -> str:
    """Write `cube`, and say what its format had to drop, if anything."""
    check_target(path)
    return " ".join(save(path.expanduser(), cube, uncertainty))


def write_image(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Write one image layer with its wavelengths, pixel size, record and standard errors."""
    cube = data_cube(data, attributes)
    if dropped := save_cube(Path(path), cube, sigma_of(cube, attributes.get("metadata") or {})):
        show_warning(dropped)
    return [path]
