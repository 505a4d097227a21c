"""A drop-down list of layers that follows the viewer and makes a sensible first choice."""

from collections.abc import Callable
from typing import Any

from napari.layers import Image
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QStyle, QStyleOptionComboBox, QStylePainter

from napari_convinv.widgets.layers import layer_role
from napari_convinv.widgets.qt_utils import shrinkable

Rank = Callable[[Any], Any]


def by_role(*roles: str | None) -> Rank:
    """Prefer layers in the order of `roles`; None stands for a layer from elsewhere."""

    def rank(layer: Any) -> int | None:
        role = layer_role(layer)
        return -roles.index(role) if role in roles else None

    return rank


class LayerChooser(QComboBox):
    """Lists the layers of the given `kinds`.

    It chooses the layer of highest `rank`, the topmost among equals, and never one whose rank is
    None. A choice that the user made holds until that layer goes. `blank` labels "no layer".
    """

    changed = Signal()

    def __init__(
        self,
        viewer: Any,
        rank: Rank = lambda layer: None,
        kinds: tuple[type, ...] = (Image,),
        blank: str = "none",
        name: str = "",
    ) -> None:
        super().__init__()
        self.setObjectName(name)
        shrinkable(self)
        self._viewer, self._rank, self._kinds, self._blank = viewer, rank, kinds, blank
        self._layers: list[Any] = [None]
        self._chosen: Any = None
        self._held = self._filling = False
        self.currentIndexChanged.connect(self._picked)
        events = viewer.layers.events
        for emitter in (events.inserted, events.removed, events.reordered):
            emitter.connect(self.refresh)
        events.connect(self._renamed)
        self.refresh()

    @property
    def layer(self) -> Any:
        """The chosen layer, or None."""
        return self._chosen

    @property
    def is_held(self) -> bool:
        """Whether the choice is the user's."""
        return self._held

    def choose(self, layer: Any) -> None:
        """Choose `layer`, or None, as the user would."""
        if layer in self._layers:
            self._held = True
            self.setCurrentIndex(self._layers.index(layer))

    def release(self) -> None:
        """Forget the user's choice, and choose by rank again."""
        self._held = False
        self.refresh()

    def shown_text(self) -> str:
        """The choice, shortened to fit in a way that keeps it apart from the other layers."""
        name, metrics, room = self.currentText(), self.fontMetrics(), self.width() - 46

        def cut(text: str) -> str:
            return metrics.elidedText(text, Qt.TextElideMode.ElideMiddle, room)

        twins = [each.name for each in self._layers[1:] if cut(each.name) == cut(name)]
        if len(twins) < 2:
            return cut(name)
        columns = enumerate(zip(*twins, strict=False))
        shared = next((i for i, letters in columns if len(set(letters)) > 1), 0)
        return metrics.elidedText(
            f"…{name[max(0, shared - 6) :]}", Qt.TextElideMode.ElideRight, room
        )

    def paintEvent(self, event: Any) -> None:
        painter, look = QStylePainter(self), QStyleOptionComboBox()
        self.initStyleOption(look)
        look.currentText = self.shown_text()
        painter.drawComplexControl(QStyle.ComplexControl.CC_ComboBox, look)
        painter.drawControl(QStyle.ControlElement.CE_ComboBoxLabel, look)

    def showPopup(self) -> None:
        view = self.view()
        assert view is not None
        view.setMinimumWidth(view.sizeHintForColumn(0) + 24)
        super().showPopup()

    def refresh(self) -> None:
        """List the layers again, and choose again unless the user has."""
        layers = reversed(self._viewer.layers)
        listed: list[Any] = [each for each in layers if isinstance(each, self._kinds)]
        self._layers = [None, *listed]
        self._held = self._held and self._chosen in self._layers
        chosen = self._chosen
        if not self._held:
            ranked = [(rank, each) for each in listed if (rank := self._rank(each)) is not None]
            chosen = max(ranked, key=lambda pair: pair[0])[1] if ranked else None
        self._filling = True
        self.clear()
        self.addItems([self._blank, *(layer.name for layer in listed)])
        self.setCurrentIndex(self._layers.index(chosen))
        self._filling = False
        self._take(chosen)

    def _renamed(self, event: Any) -> None:
        if event.type == "name":
            for index, layer in enumerate(self._layers[1:], 1):
                self.setItemText(index, layer.name)

    def _picked(self, index: int) -> None:
        if not self._filling and index >= 0:
            self._held = True
            self._take(self._layers[index])

    def _take(self, layer: Any) -> None:
        previous, self._chosen = self._chosen, layer
        if layer != previous:
            self.changed.emit()
