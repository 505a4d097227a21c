"""Where one of our widgets goes when others are open already."""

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
