"""The other channels of the measurements: whether each is deconvolved too, and with which PSF."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QCheckBox, QVBoxLayout, QWidget

from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.qt_utils import LABEL_WIDTH, row


class ChannelsView(QWidget):
    """A row for each channel's layer. `likely_psf` gives the PSF layer of one, or None."""

    changed = Signal()

    def __init__(self, viewer: Any, likely_psf: Callable[[Any], Any]) -> None:
        super().__init__()
        self._viewer, self._likely_psf = viewer, likely_psf
        self._layers: list[Any] = []
        self._rows: list[tuple[QWidget, QCheckBox, LayerChooser]] = []
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(3)

    def offer(self, layers: Sequence[Any]) -> None:
        """Show these layers, all ticked, with no signal."""
        self._layers = list(layers)
        self.blockSignals(True)
        while len(self._rows) < len(layers):
            self._add_row()
        for index, (line, tick, chooser) in enumerate(self._rows):
            line.setVisible(index < len(layers))
            tick.setChecked(True)
            chooser.release()
        self.blockSignals(False)
        self.show_names()

    def show_names(self) -> None:
        for layer, (_, tick, chooser) in zip(self._layers, self._rows, strict=False):
            room = LABEL_WIDTH - 24
            tick.setText(
                self.fontMetrics().elidedText(layer.name, Qt.TextElideMode.ElideLeft, room)
            )
            tick.setToolTip(f"Deconvolve the channel {layer.name} in the same run")
            chooser.setToolTip(f"The PSF of the channel {layer.name}")

    def is_left_out(self, layer: Any) -> bool:
        return layer in self._layers and not self._rows[self._layers.index(layer)][1].isChecked()

    def chooser(self, layer: Any) -> LayerChooser | None:
        """That of the PSF of the channel `layer`, if it has a row."""
        return self._rows[self._layers.index(layer)][2] if layer in self._layers else None

    def _add_row(self) -> None:
        number, tick = len(self._rows) + 1, QCheckBox()
        rank = partial(self._rank, len(self._rows))
        chooser = LayerChooser(self._viewer, rank, blank="the PSF above", name=f"psf_{number}")
        tick.setObjectName(f"channel_{number}")
        tick.setFixedWidth(LABEL_WIDTH + 2)
        tick.toggled.connect(chooser.setEnabled)
        for signal in (tick.toggled, chooser.changed):
            signal.connect(self.changed)
        self._rows.append((line := row(tick, chooser), tick, chooser))
        self._layout.addWidget(line)

    def _rank(self, index: int, layer: Any) -> int | None:
        is_used = index < len(self._layers)
        return 0 if is_used and layer == self._likely_psf(self._layers[index]) else None
