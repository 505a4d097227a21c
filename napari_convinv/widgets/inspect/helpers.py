"""Removing the layers of marks that a tab added. Renaming such a layer keeps it."""

from typing import Any


def remove_helper(viewer: Any, layer: Any, name: str, selected: Any = None) -> None:
    """Remove `layer` if it is still called `name`, and hand its selection back to `selected`."""
    layers = viewer.layers
    if layer in layers and layer.name == name:
        was_active = layers.selection.active == layer
        layers.remove(layer)
        if was_active and selected is not None and selected in layers:
            layers.selection.active = selected
