"""The dictionary as it adapts."""

import numpy as np
from qtpy.QtCore import Signal

from napari_convinv.widgets.qt_utils import GreyPicture, Section, button


class AtomsView(Section):
    """Shown only for a run that has a dictionary."""

    save_asked = Signal()

    def __init__(self) -> None:
        super().__init__("Dictionary", expanded=True)
        self._picture = GreyPicture(200, "atoms")
        self._shown: np.ndarray | None = None
        self.add(self._picture)
        self.add(
            button(
                "Save dictionary…", "save_dictionary", self.save_asked, "Write the atoms to a file"
            )
        )
        self.hide()

    def show_mosaic(self, mosaic: np.ndarray | None) -> None:
        self.setVisible(mosaic is not None)
        if mosaic is None or mosaic is self._shown:
            return
        self._shown = mosaic
        self._picture.show_levels(mosaic)
