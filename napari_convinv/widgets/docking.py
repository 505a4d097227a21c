"""Where one of our widgets goes when others are open already."""

from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

_LEAST_HEIGHT = 450


def share_space(widget: QWidget, kind: type[QWidget]) -> None:
    """Make `widget` a tab beside others of its `kind`, if a column of them would be too cramped."""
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
    if others and window.height() < _LEAST_HEIGHT * (len(others) + 1):
        window.tabifyDockWidget(others[0], dock)
        dock.show()
        dock.raise_()
