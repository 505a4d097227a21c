"""The dictionary as it adapts."""

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel

from napari_convinv.widgets.panel import Section, button

_SIZE = (300, 200)


class AtomsView(Section):
    """Shown only for a run that has a dictionary."""

    save_asked = Signal()

    def __init__(self) -> None:
        super().__init__("Dictionary", expanded=True)
        self._picture = QLabel()
        self._picture.setObjectName("atoms")
        self._picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._shown: np.ndarray | None = None
        self.add(self._picture)
        self.add(button("Save dictionary…", "save_dictionary", self.save_asked))
        self.hide()

    def show_mosaic(self, mosaic: np.ndarray | None) -> None:
        self.setVisible(mosaic is not None)
        if mosaic is None or mosaic is self._shown:
            return
        self._shown = mosaic
        grey = (255 * np.nan_to_num(mosaic)).astype(np.uint8).tobytes()
        rows, cols = mosaic.shape
        image = QImage(grey, cols, rows, cols, QImage.Format.Format_Grayscale8)
        pixmap = QPixmap.fromImage(image)
        self._picture.setPixmap(pixmap.scaled(*_SIZE, Qt.AspectRatioMode.KeepAspectRatio))
