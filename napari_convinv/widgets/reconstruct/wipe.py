"""Before and after: the measurements over the left part of a result, in its contrast."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QSlider, QWidget

from napari_convinv.widgets.coordinates import placement
from napari_convinv.widgets.layers import raise_images
from napari_convinv.widgets.looks import inherited_look, mend_thumbnail
from napari_convinv.widgets.qt_utils import shrinkable

_STEPS = 200
_LINKED = ("contrast_limits", "gamma", "colormap")


class _Cover(NamedTuple):
    before: Any
    after: Any
    values: np.ndarray
    """All of what `before` shows the left part of."""


class Wipe(QWidget):
    """The slider that moves the edge. It shows only while there is one."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self._covers: list[_Cover] = []
        self._slider = QSlider(Qt.Orientation.Horizontal)
        self._slider.setObjectName("wipe")
        self._slider.setRange(0, _STEPS)
        self._slider.setValue(_STEPS // 2)
        self._slider.valueChanged.connect(self._slid)
        self.setToolTip("The measurements are on the left of the edge, and the result on its right")
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (QLabel("Before"), shrinkable(self._slider), QLabel("After")):
            layout.addWidget(part)
        self.hide()

    @property
    def layers(self) -> list[Any]:
        """Those that it has added."""
        return [cover.before for cover in self._covers]

    def involves(self, layer: Any) -> bool:
        return any(layer in (cover.before, cover.after) for cover in self._covers)

    def lay_over(self, afters: Sequence[Any], befores: Sequence[np.ndarray]) -> None:
        """Cover the left of each of the layers `afters` with an array of its shape."""
        self.clear()
        for after, values in zip(afters, befores, strict=True):
            look = inherited_look(after) | {"contrast_limits": after.contrast_limits}
            # The lowest hides the result, and the other channels add to it.
            look["blending"] = "additive" if self._covers else "translucent_no_depth"
            before = self._viewer.add_image(
                self._left(values, after.rgb),
                name="before" if len(afters) == 1 else f"before {after.name}",
                rgb=after.rgb,
                metadata={"role": "view"},
                **look | placement(after, after.ndim),
            )
            before.contrast_limits_range = after.contrast_limits_range
            mend_thumbnail(before)
            self._covers.append(_Cover(before, after, values))
        raise_images(self._viewer, self.layers)
        self._viewer.layers.selection.active = afters[0]
        for emitter in self._emitters():
            emitter.connect(self._link)
        self._slid()
        self.show()

    def clear(self) -> None:
        for emitter in self._emitters():
            emitter.disconnect(self._link)
        layers, self._covers = self.layers, []
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
        self.hide()

    def _emitters(self) -> list[Any]:
        layers = (layer for cover in self._covers for layer in cover[:2])
        return [getattr(layer.events, name) for layer in layers for name in _LINKED]

    def _link(self, event: Any) -> None:
        value = getattr(event.source, event.type)
        for layer in next(cover[:2] for cover in self._covers if event.source in cover[:2]):
            if getattr(layer, event.type) != value:
                setattr(layer, event.type, value)

    def _left(self, values: np.ndarray, is_rgb: bool) -> np.ndarray:
        """A layer cannot be empty, so one column is left at the least."""
        cols = values.shape[-1 - is_rgb] * (_STEPS - self._slider.value()) // _STEPS
        return values[..., : max(1, cols), :] if is_rgb else values[..., : max(1, cols)]

    def _slid(self) -> None:
        for before, after, values in self._covers:
            before.data = self._left(values, after.rgb)
            before.visible = self._slider.value() < _STEPS
