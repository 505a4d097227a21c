"""The list of layers and files to train on."""

from pathlib import Path
from typing import Any

from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_convinv.widgets.layers import layer_role

_HEIGHT = 84
# Blurred data would teach the atoms its blur, so it is listed but not ticked.
_SHARP_ROLES = (None, "scene", "truth")


class Sources(QListWidget):
    """The viewer's image layers and any added files, each with a tick."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.setObjectName("sources")
        self.setToolTip("Tick sharp images or cubes like those that you want to reconstruct.")
        self.setFixedHeight(_HEIGHT)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self._viewer = viewer
        self._listed: list[Any] = []
        viewer.layers.events.connect(self._follow)
        self._fill([])

    def ticked(self) -> list[Any]:
        """The chosen layers and paths."""
        states = (item.checkState() for item in map(self.item, range(self.count())) if item)
        pairs = zip(self._listed, states, strict=True)
        return [source for source, state in pairs if state == Qt.CheckState.Checked]

    def add_files(self, paths: list[Path]) -> None:
        self._fill(paths)

    def _follow(self, event: Any) -> None:
        if event.type in ("inserted", "removed", "reordered", "name"):
            self._fill([])

    def _fill(self, added: list[Path]) -> None:
        known, ticked = self._listed, [*self.ticked(), *added]
        layers = [layer for layer in reversed(self._viewer.layers) if isinstance(layer, Image)]
        layers = [layer for layer in layers if layer_role(layer) not in ("psf", "view")]
        ticked += [new for new in layers if new not in known and layer_role(new) in _SHARP_ROLES]
        paths = [source for source in (*known, *added) if isinstance(source, Path)]
        self._listed = [*dict.fromkeys(paths), *layers]
        self.clear()
        for source in self._listed:
            item = QListWidgetItem(source.name, self)
            state = Qt.CheckState.Checked if source in ticked else Qt.CheckState.Unchecked
            item.setCheckState(state)
            item.setToolTip(str(source) if isinstance(source, Path) else "A layer")
