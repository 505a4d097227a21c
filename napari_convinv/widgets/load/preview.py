"""One plane of the cube as it would be loaded, with a slider through the others."""

import math
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSlider, QVBoxLayout, QWidget

from napari_convinv.cube import Cube
from napari_convinv.io.summary import summarise
from napari_convinv.widgets.job import BackgroundJob
from napari_convinv.widgets.qt_utils import GreyPicture, Note, row

_WIDTH, _HEIGHT = 310, 130


class Thumbnails(QWidget):
    """Planes are read by `job`, since a large file is read on demand."""

    def __init__(self, job: BackgroundJob) -> None:
        super().__init__()
        self.cube: Cube | None = None
        self._job = job
        self.picture, self.caption, self.facts = GreyPicture(_HEIGHT), QLabel(), Note(name="facts")
        self.picture.setFixedHeight(_HEIGHT)
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setObjectName("plane")
        self.slider.setToolTip("The plane to preview")
        self.slider.valueChanged.connect(self._request)
        job.succeeded.connect(self.picture.show_levels)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for widget in (self.picture, row(self.slider, self.caption), self.facts):
            layout.addWidget(widget)
        self.hide()

    def show_cube(self, cube: Cube | None) -> None:
        """Show `cube`, or nothing."""
        self.cube = cube
        self.setVisible(cube is not None)
        if cube is None:
            self._job.cancel()
            self.picture.clear()
            return
        self.facts.setText("\n".join(f"{title}: {text}" for title, text in summarise(cube).items()))
        self.slider.setMaximum(math.prod(cube.data.shape[:-2]) - 1)
        self._request()

    def _request(self) -> None:
        if self.cube is None:
            return
        index = tuple(map(int, np.unravel_index(self.slider.value(), self.cube.data.shape[:-2])))
        values = self.cube.wavelengths_nm
        place = ", ".join(map(str, index))
        self.caption.setText(
            f"plane {place}"
            + ("" if values is None else f": {values[index[self.cube.band_axis]]:g} nm")
        )
        self._job.restart(partial(_grey_levels, self.cube.data, index))


def _grey_levels(data: Any, index: tuple[int, ...]) -> np.ndarray:
    step = max(1, max(data.shape[-2:]) // (2 * _WIDTH))
    plane = np.asarray(data[index][::step, ::step], dtype=float)
    finite = plane[np.isfinite(plane)]
    low, high = np.percentile(finite, (0.1, 99.9)) if finite.size else (0, 1)
    high = high if high > low else finite.max()
    scaled = np.nan_to_num((plane - low) / (high - low or 1))
    return np.clip(scaled, 0, 1) ** 0.7
