"""Where the sliders and the camera are, and the wavelength written on the canvas."""

from typing import Any

import numpy as np


def show_wavelength(viewer: Any) -> None:
    """From now on, label the canvas with the wavelength of the band that is on show."""
    ours = ""

    def update() -> None:
        nonlocal ours
        overlay, text = viewer.canvas.overlays.text, _caption(viewer)
        if text != ours and (overlay.text in ("", ours) or not overlay.visible):
            if not ours:
                # napari's notifications cover the usual corner.
                overlay.position = "top_left"
            overlay.text, overlay.visible, ours = text, bool(text), text

    for emitter in (viewer.dims.events.point, viewer.dims.events.ndisplay, viewer.layers.events):
        emitter.connect(update, position="last")
    update()


def band_index(viewer: Any, layer: Any, axis: int = -3) -> int | None:
    """Where the slider is along a layer's band axis, or None when it shows no single band."""
    dims = viewer.dims
    if min(layer.ndim, dims.ndim) < -axis or dims.ndim + axis in dims.displayed:
        return None
    index = round(layer.world_to_data(dims.point)[axis])
    return index if 0 <= index < layer.data.shape[: layer.ndim][axis] else None


def turn_to(viewer: Any, layer: Any, axis: int, index: int) -> None:
    """Move the slider to a plane along a layer's `axis`, which is counted from the end."""
    if layer.ndim >= -axis:
        place = layer.data_to_world([index] * layer.ndim)
        viewer.dims.set_point(viewer.dims.ndim + axis, place[axis])


def zoom_to(viewer: Any, layer: Any) -> None:
    """Fill a 2D view with `layer`. napari's own fit counts every layer, even a hidden one."""
    if tuple(viewer.dims.displayed) == (viewer.dims.ndim - 2, viewer.dims.ndim - 1):
        own, whole = (each.extent.world[:, -2:] for each in (layer, viewer.layers))
        viewer.reset_view()
        if np.ptp(own, axis=0).all():
            viewer.scene.camera.center = tuple(own.mean(0))
            viewer.scene.camera.zoom *= (np.ptp(whole, axis=0) / np.ptp(own, axis=0)).min()


def _caption(viewer: Any) -> str:
    """That of the topmost layer that has one. A stack of runs names the run as well."""
    for layer in reversed(viewer.layers):
        if not layer.visible:
            continue
        parts = []
        if (run := _entry(viewer, layer, "runs", -layer.ndim)) is not None:
            parts.append(str(run))
        if (wavelength := _entry(viewer, layer, "wavelengths_nm", _band_axis(layer))) is not None:
            assumed = " (unit assumed)" if layer.metadata.get("unit_assumed") else ""
            parts.append(f"{wavelength:.6g} nm{assumed}")
        if "composite_of" in layer.metadata:
            parts.append(layer.metadata["caption"])
        if parts or getattr(layer, "rgb", False):
            return ", ".join(parts)
    return ""


def _band_axis(layer: Any) -> int:
    """Counted from the end."""
    axes = layer.metadata.get("axes")
    return axes.index("c") - len(axes) if isinstance(axes, str) and "c" in axes else -3


def _entry(viewer: Any, layer: Any, key: str, axis: int) -> Any:
    values = layer.metadata.get(key)
    index = None if values is None else band_index(viewer, layer, axis)
    fits = index is not None and np.size(values) == layer.data.shape[: layer.ndim][axis]
    return values[index] if fits else None
