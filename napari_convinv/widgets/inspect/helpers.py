"""Removing the layers of marks that a tab added. Renaming such a layer keeps it."""

from typing import Any

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QWidget


def remove_helper(viewer: Any, layer: Any, name: str, selected: Any = None) -> None:
    """Remove `layer` if it is still called `name`, and hand its selection back to `selected`."""
    layers = viewer.layers
    if layer in layers and layer.name == name:
        was_active = layers.selection.active == layer
        layers.remove(layer)
        if was_active and selected is not None and selected in layers:
            layers.selection.active = selected


class _ContextGuard(QObject):
    """Lives as long as its parent, the canvas."""

    def make_current(self) -> None:
        canvas: Any = self.parent()
        canvas.makeCurrent()


def guard_layer_removal(viewer: Any, docked: QWidget) -> None:
    """From now on, make the canvas's OpenGL context current before any layer is removed.

    napari 0.9 frees a layer's buffers in whichever context is current. If that is Qt's own, the
    next redraw after removing a Shapes layer can crash the process.
    """
    window: Any = docked
    while window.parent() is not None:
        window = window.parent()
    for canvas in window.findChildren(QWidget):
        if canvas.inherits("QOpenGLWidget") and canvas.findChild(_ContextGuard) is None:
            viewer.layers.events.removing.connect(_ContextGuard(canvas).make_current)
