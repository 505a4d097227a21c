"""The short guide behind the Help button."""

from importlib.resources import files

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QTextBrowser, QVBoxLayout, QWidget


def show_help(parent: QWidget) -> None:
    """Open it in a window of its own, or raise that window."""
    if (window := parent.findChild(QDialog, "help_window")) is None:
        window, text = QDialog(parent), QTextBrowser()
        window.setObjectName("help_window")
        window.setWindowTitle("Deconvolution help")
        window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        text.setMarkdown((files("napari_convinv.widgets") / "help.md").read_text(encoding="utf-8"))
        QVBoxLayout(window).addWidget(text)
        window.resize(620, 620)
    window.show()
    window.raise_()
