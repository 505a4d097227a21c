"""The choice among the four sources of a PSF."""

from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.design import DesignWidget
from napari_convinv.widgets.pages import Pages
from napari_convinv.widgets.psf.microscope import MicroscopePanel
from napari_convinv.widgets.psf.points import PointsPanel
from napari_convinv.widgets.psf.simple import SimpleBlurPanel
from napari_convinv.widgets.qt_utils import Note, button, row


class PsfSources(QWidget):
    """Makes a PSF for the layer that `measurements` has chosen."""

    made = Signal(object)
    """The new PSF layer."""
    file_asked = Signal()

    def __init__(self, viewer: Any, measurements: LayerChooser) -> None:
        super().__init__()
        self._measurements = measurements
        self.pages = Pages("psf_sources")
        self.pages.add(
            {
                "Beads, stars": lambda: self._heard(PointsPanel(viewer, measurements)),
                "Microscope": lambda: self._heard(MicroscopePanel(viewer, measurements)),
                "Simple blur": lambda: self._heard(SimpleBlurPanel(viewer, measurements)),
                "Sieve": lambda: self._heard(DesignWidget(viewer)),
            }
        )
        from_file = button("Open a PSF…", "open_psf", self.file_asked)
        from_file.setFixedWidth(130)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(row(Note(" Make a PSF below, or:"), from_file))
        layout.addWidget(self.pages, 1)

    def suggest(self, beads: Any) -> None:
        """Begin on the layer `beads`, or with None turn to a microscope that the file describes."""
        if beads is not None:
            panel = self.pages.turn_to("Beads, stars")
            panel.image.choose(beads)
            panel.guarded(panel.find_points)()
        elif self._measurements.layer.metadata.get("optics"):
            self.pages.turn_to("Microscope")

    def _heard(self, source: Any) -> QWidget:
        source.psf_added.connect(self.made)
        return source
