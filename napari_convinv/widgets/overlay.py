"""The slider's wavelength, written on the canvas."""

from typing import Any
from weakref import WeakSet

import numpy as np

_watched: WeakSet[Any] = WeakSet()


def show_wavelength(viewer: Any) -> None:
    """From now on, label the canvas with the wavelength of the band that is on show."""
    viewer = getattr(viewer, "__wrapped__", viewer)
    if viewer is None or viewer in _watched:
        return
    _watched.add(viewer)
    ours = ""

    def update() -> None:
        nonlocal ours
        overlay, text = viewer.canvas.overlays.text, _caption(viewer)
        if text != ours and (overlay.text in ("", ours) or not overlay.visible):
            overlay.text, overlay.visible, ours = text, bool(text), text

    for emitter in (viewer.dims.events.point, viewer.dims.events.ndisplay, viewer.layers.events):
        emitter.connect(update, position="last")
    update()


def band_index(viewer: Any, layer: Any) -> int | None:
    """The band of a 3D layer that the slider is at, or None when it shows no single band."""
    dims = viewer.dims
    if layer.ndim != 3 or dims.ndim < 3 or dims.ndim - 3 in dims.displayed:
        return None
    index = round(layer.world_to_data(dims.point)[0])
    return index if 0 <= index < layer.data.shape[0] else None


def _caption(viewer: Any) -> str:
    for layer in reversed(viewer.layers):
        wavelengths = layer.metadata.get("wavelengths_nm")
        if wavelengths is None or not layer.visible:
            continue
        index = band_index(viewer, layer)
        if index is not None and np.size(wavelengths) == layer.data.shape[0]:
            assumed = " (unit assumed)" if layer.metadata.get("unit_assumed") else ""
            return f"{wavelengths[index]:.6g} nm{assumed}"
    return ""
