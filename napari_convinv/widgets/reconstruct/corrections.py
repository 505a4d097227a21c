"""What the calibration of the run on show corrected, in a sentence and a plot."""

from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QVBoxLayout, QWidget

from napari_convinv.widgets.plots import COLOURS, Plot
from napari_convinv.widgets.qt_utils import Note, Section, button, row, shrinkable


def _series(calibration: Any) -> dict[str, dict[str | None, np.ndarray]]:
    """The named curves under each axis title."""
    down, across = calibration.shifts_px.T
    return {
        "Shift (px)": {"y": down, "x": across},
        "Scale (%)": {None: 100 * (calibration.zooms - 1)},
        "Rotation (°)": {None: calibration.turns_deg},
        "Gain (%)": {None: 100 * (calibration.gains - 1)},
    }


class CorrectionsView(QWidget):
    """Hidden unless frames were corrected."""

    reuse_asked = Signal(dict)
    """The settings that apply this calibration to another run."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._calibration: Any = None
        self.sentence, self.plot = Note(name="calibration"), Plot(viewer, "Frame", height=150)
        self._choice = QComboBox()
        self._choice.setObjectName("plotted_correction")
        self._choice.setToolTip("Which part of the registration to plot")
        self._choice.currentIndexChanged.connect(self._draw)
        tip = "Correct the next runs by these amounts, with no new fit"
        reuse = button("Use again", "reuse_calibration", self._reuse, tip)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.sentence)
        layout.addWidget(Section("Corrections", self.plot, row(shrinkable(self._choice), reuse)))
        self.hide()

    def show_calibration(self, calibration: Any) -> None:
        self._calibration = calibration
        self.setVisible(calibration is not None and calibration.changes_anything)
        if not self.isHidden():
            self.sentence.setText(str(calibration))
            if not self._choice.count():
                self._choice.addItems(list(_series(calibration)))
            self._draw()

    def _draw(self) -> None:
        title = self._choice.currentText()
        self.plot.clear()
        self.plot.setLabel("left", title)
        for index, (name, values) in enumerate(_series(self._calibration)[title].items()):
            frames = np.arange(len(values))
            marks = {"symbol": "o", "symbolSize": 5, "symbolBrush": COLOURS[index]}
            self.plot.curve(name, index).setData(frames, values, **marks)
            self.plot.getAxis("bottom").setTickSpacing(1 + len(frames) // 9, 1)

    def _reuse(self) -> None:
        self.reuse_asked.emit({"calibrate": np.array(self._calibration)})
