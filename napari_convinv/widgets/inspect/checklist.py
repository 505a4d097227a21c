"""A list of the viewer's cubes, with a tick for each one to compare."""

from typing import Any

from napari.layers import Image
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_convinv.widgets.layers import layer_role, layer_shape


def is_cube(layer: Any) -> bool:
    """Whether `layer` has spectra: it has several bands, and is no PSF or colour view."""
    if not isinstance(layer, Image) or layer_role(layer) == "psf":
        return False
    shape = layer_shape(layer)
    return len(shape) == 3 and shape[0] > 1 and not (layer.rgb and layer_role(layer) == "view")


class Checklist(QListWidget):
    """Until the user says otherwise, scenes and results are ticked, or else the topmost cube."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.setObjectName("layers")
        self.setToolTip("Tick the layers whose spectra are plotted")
        self.setFixedHeight(84)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self._viewer = viewer
        self._listed: list[Any] = []
        self._decided: dict[Any, bool] = {}
        self.ticked: list[Any] = []
        self.itemChanged.connect(self._toggled)
        viewer.layers.events.connect(self._layers_changed)
        self._refresh()

    def tick(self, layer: Any) -> None:
        if layer in self._listed and layer not in self.ticked:
            self._decided[layer.unique_id] = True
            self._refresh()

    def _layers_changed(self, event: Any) -> None:
        reshaped = event.type == "data" and [*filter(is_cube, self._viewer.layers)] != self._listed
        if reshaped or event.type in ("inserted", "removed", "reordered", "name"):
            self._refresh()

    def _refresh(self) -> None:
        self._listed = list(filter(is_cube, self._viewer.layers))
        usual = [each for each in self._listed if layer_role(each) not in ("measurements", "view")]
        usual = usual or self._listed[-1:]
        present = {each.unique_id for each in self._listed}
        self._decided = {key: tick for key, tick in self._decided.items() if key in present}
        self.clear()
        for layer in self._listed:
            item = QListWidgetItem(layer.name)
            ticked = self._decided.get(layer.unique_id, layer in usual)
            item.setCheckState(Qt.CheckState.Checked if ticked else Qt.CheckState.Unchecked)
            item.setToolTip(layer.name)
            self.addItem(item)
        self._collect()

    def _toggled(self, item: QListWidgetItem) -> None:
        layer = self._listed[self.row(item)]
        self._decided[layer.unique_id] = item.checkState() == Qt.CheckState.Checked
        self._collect()

    def _collect(self) -> None:
        items: list[Any] = [self.item(index) for index in range(self.count())]
        states = zip(self._listed, (item.checkState() for item in items), strict=True)
        self.ticked = [layer for layer, state in states if state == Qt.CheckState.Checked]
        self.changed.emit()
