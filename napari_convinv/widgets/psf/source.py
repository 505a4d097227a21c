"""What the sources that make one PSF, or one a channel, have in common."""

from typing import Any

from qtpy.QtCore import Signal

from napari_convinv.cube import Cube
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.layers import add_cube
from napari_convinv.widgets.workbench import Workbench


class PsfSource(Workbench):
    """A panel that makes a PSF for the layer that `measurements` has chosen."""

    psf_added = Signal(object)

    def __init__(self, viewer: Any, measurements: LayerChooser) -> None:
        super().__init__(viewer)
        self.measurements = measurements

    def hand_over(self, psf: Cube, name: str) -> None:
        self.psf_added.emit(add_cube(self.viewer, psf, name, "psf"))
