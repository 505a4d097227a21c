"""How layers are displayed: contrast, colormap and blending."""

from functools import cache
from typing import Any

import numpy as np
from napari.utils import Colormap

from napari_convinv.analysis.display import Stretch, contrast_limits, sky_stretch
from napari_convinv.cube import Cube

_INHERITED = ("colormap", "blending", "gamma", "rendering", "interpolation2d", "interpolation3d")
_ASINH_CONTROLS = 64


@cache
def asinh_colormap() -> Colormap:
    """Grey on an asinh scale. napari has no such stretch, and the layer's values must stay."""
    controls = np.expm1(np.linspace(0, 5, _ASINH_CONTROLS)) / np.expm1(5)
    greys = Stretch((0, 1), is_asinh=True)(controls)
    return Colormap(np.outer(greys, np.ones(3)), controls=controls, name="gray asinh")


def opening_look(cube: Cube) -> dict[str, Any]:
    """For measurements in memory. napari spans an integer type's range, and a sky goes black."""
    if not isinstance(cube.data, np.ndarray):
        return {}
    if sky := sky_stretch(cube):
        return {"contrast_limits": sky.limits, "colormap": asinh_colormap()}
    return {"contrast_limits": contrast_limits(cube.data)}


def inherited_look(layer: Any) -> dict[str, Any]:
    """What a layer that is derived from `layer` takes over."""
    return {name: getattr(layer, name) for name in _INHERITED}


def is_plain_grey(layer: Any) -> bool:
    return bool(layer.colormap.name == "gray" and layer.gamma == 1)


def set_contrast(layer: Any, limits: tuple[float, float]) -> None:
    """Set the limits, and leave room on the slider beyond both."""
    (low, high), (least, most) = limits, layer.contrast_limits_range
    layer.contrast_limits_range = min(least, low - (high - low) / 2), max(most, 2 * high - low)
    layer.contrast_limits = limits


def mend_thumbnail(layer: Any) -> None:
    """Keep an RGB image's thumbnail in its contrast. napari's is white for floats above 1."""

    def redraw(event: Any = None) -> None:
        own = layer if event is None else event.source
        step = -(-max(own.data.shape[:2]) // min(own.thumbnail.shape[:2]))
        rgb = Stretch(own.contrast_limits)(np.nan_to_num(own.data[::step, ::step]))
        with own.events.thumbnail.blocker(redraw):
            own.thumbnail = np.dstack([rgb, np.ones(rgb.shape[:2])])

    if layer.rgb and layer.ndim == 2:
        layer.events.thumbnail.connect(redraw)
        redraw()


def error_look(sigma: np.ndarray, is_rgb: bool = False) -> dict[str, Any]:
    """That of a layer of standard errors, which starts hidden."""
    limits = 0.0, max(contrast_limits(sigma)[1], 1e-30)
    return {"contrast_limits": limits, "visible": False} | ({} if is_rgb else {"colormap": "magma"})
