"""What kind of image a layer holds, and which layer it was made from."""

from typing import Any

from napari_convinv.widgets.layers import layer_cube, layer_role


def source_of(viewer: Any, result: Any) -> Any:
    """The layer that the layer `result` was made from, if it is still there; else None."""
    wanted = None if result is None else result.metadata.get("source")
    return next((each for each in viewer.layers if str(each.unique_id) == str(wanted)), None)


def is_spectral(layer: Any) -> bool:
    """Whether `layer` is a stack of bands: it has wavelengths, or a run made it of frames."""
    if layer.rgb or layer.ndim != 3 or layer.data.shape[0] < 2:
        return False
    cube = layer_cube(layer)
    letters = cube.axes or ""
    if {"z", "t"} & set(letters):
        return False
    has_bands = layer_role(layer) in ("result", "truth", "scene") and "c" not in letters
    return has_bands or cube.wavelengths_nm is not None


def depth_axis(layer: Any) -> int | None:
    """A volume's z axis. The first of three unnamed axes counts as one, unless it is spectral."""
    if layer.rgb or layer.ndim < 3:
        return None
    letters = layer_cube(layer).axes or ""
    if "z" in letters:
        return letters.index("z")
    return 0 if layer.ndim == 3 and not letters and not is_spectral(layer) else None
