"""Before and after: the measurements over the left part of a result, in its contrast."""

from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSlider, QWidget

from napari_convinv.widgets.layers import placement, raise_image
from napari_convinv.widgets.qt_utils import shrinkable

_STEPS = 200
_LINKED = ("contrast_limits", "gamma", "colormap")


class Wipe(QWidget):
    """The slider that moves the edge. It shows only while there is one."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self.layer: Any = None
        self._after: Any = None
        self._before = np.empty((0, 0))
        self._slider = QSlider(Qt.Orientation.Horizontal)
        self._slider.setObjectName("wipe")
        self._slider.setRange(0, _STEPS)
        self._slider.setValue(_STEPS // 2)
        self._slider.valueChanged.connect(self._slid)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (QLabel("Before"), shrinkable(self._slider), QLabel("After")):
            layout.addWidget(part)
        self.hide()

    def lay_over(self, after: Any, before: np.ndarray) -> None:
        """Cover the left of the layer `after` with `before`, which has its shape."""
        self.clear()
        self._after, self._before = after, before
        self.layer = self._viewer.add_image(
            self._left(),
            name="before",
            rgb=False,
            metadata={"role": "view"},
            **{name: getattr(after, name) for name in _LINKED},
            **placement(after, after.ndim),
        )
        self.layer.contrast_limits_range = after.contrast_limits_range
        raise_image(self._viewer, self.layer)
        self._viewer.layers.selection.active = after
        for emitter in self._emitters():
            emitter.connect(self._link)
        self.show()

    def clear(self) -> None:
        if self.layer is not None:
            for emitter in self._emitters():
                emitter.disconnect(self._link)
            layer, self.layer, self._after, self._before = self.layer, None, None, np.empty((0, 0))
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
        self.hide()

    def _emitters(self) -> list[Any]:
        return [
            getattr(each.events, name) for each in (self.layer, self._after) for name in _LINKED
        ]

    def _link(self, event: Any) -> None:
        value = getattr(event.source, event.type)
        for layer in (self.layer, self._after):
            if getattr(layer, event.type) != value:
                setattr(layer, event.type, value)

    def _left(self) -> np.ndarray:
        return self._before[..., : max(1, self._before.shape[-1] * self._slider.value() // _STEPS)]

    def _slid(self) -> None:
        if self.layer is not None:
            self.layer.data = self._left()
