"""What one of our widgets does to napari's window once it is docked."""

from typing import Any

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget


def share_space(widget: QWidget, kind: type[QWidget]) -> None:
    """Make `widget` a tab beside others of its `kind`: each needs the window's height."""
    dock, window = widget.parent(), widget.window()
    if not (isinstance(dock, QDockWidget) and isinstance(window, QMainWindow)):
        return
    others = [
        other
        for other in window.findChildren(QDockWidget)
        if other is not dock
        and isinstance(other.widget(), kind)
        and not (other.isFloating() or other.isHidden())
        and window.dockWidgetArea(other) == window.dockWidgetArea(dock)
    ]
    if others:
        window.tabifyDockWidget(others[0], dock)
        dock.show()
        dock.raise_()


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
