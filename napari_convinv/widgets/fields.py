"""One editor for each kind of setting."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from magicgui import widgets
from napari.layers import Image, Labels, Shapes
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QFileDialog, QHBoxLayout, QWidget

from napari_convinv.errors import ConvinvError
from napari_convinv.options import Spec
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.layers import layer_cube
from napari_convinv.widgets.qt_utils import button, shrinkable
from napari_convinv.widgets.regions import region_mask

_LARGEST_INT = 2**31 - 1
_PER_METRE = {"µm": 1e6, "mm": 1e3}
# No length that a form asks for is this small in its own unit, so such an entry is in metres.
_LEAST_TYPED_LENGTH = 1e-4


class OptionEditor(QWidget):
    """The editor of one setting. The control that holds it has the setting's name in Qt.

    An array is chosen from the layers; a drawn one is laid on the layer that `image` returns.
    A length in metres is shown and typed in `length_unit`, which `spec` then has.
    """

    changed = Signal()

    def __init__(
        self, spec: Spec, viewer: Any, image: Callable[[], Any], length_unit: str = "µm"
    ) -> None:
        super().__init__()
        default, self._per_metre = spec.default, 1.0
        if spec.unit == "m":
            self._per_metre = _PER_METRE[length_unit]
            names = "default", "minimum", "above", "maximum"
            typed = {name: _scaled(getattr(spec, name), self._per_metre) for name in names}
            spec = replace(spec, unit=length_unit, **typed)
        self.spec, self._image = spec, image
        self._given: Any = None
        """A value that came with loaded settings, and that no control can hold."""
        self._layout = QHBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(3)
        self.editor = _editor(spec)
        self.chooser: LayerChooser | None = None
        if self.editor is not None:
            self.editor.native.setObjectName(spec.name)
            self._layout.addWidget(shrinkable(self.editor.native), 1)
            self.editor.changed.connect(self._edited)
        if "path" in spec.kinds:
            self._layout.addWidget(
                button("…", f"{spec.name}_browse", self._browse, "Choose a file")
            )
        elif "array" in spec.kinds and "bool" not in spec.kinds and viewer is not None:
            drawn = self.editor is None
            self.chooser = LayerChooser(
                viewer,
                kinds=(Image, Labels, Shapes) if drawn else (Image,),
                blank="none" if drawn else "layer",
                name=spec.name if drawn else f"{spec.name}_layer",
            )
            self._layout.addWidget(self.chooser, 1)
            self.chooser.changed.connect(self._edited)
        self._forget = button("Loaded ✕", f"{spec.name}_forget", self._edited, "Stop using it")
        self._layout.addWidget(self._forget)
        self.set_value(default)

    def value(self) -> Any:
        """The checked value; a wrong entry is refused."""
        if self._given is not None:
            return self._given
        if self.chooser is not None and self.chooser.layer is not None:
            return self._array(self.chooser.layer)
        if self.editor is None:
            return self.spec.default
        value = self.editor.value
        if not isinstance(value, str):
            return self.spec.check(value)
        if self._per_metre != 1 and (metres := _in_metres(self.spec, value)) is not None:
            return metres
        typed = self.spec.parse(value) if value.strip() or self.spec.optional else self.spec.default
        return _scaled(typed, 1 / self._per_metre)

    def set_value(self, value: Any) -> None:
        """Show `value`. A chosen layer stays chosen if it holds that very array."""
        listed = isinstance(value, tuple) and "bool" in self.spec.kinds
        opaque = isinstance(value, np.ndarray) or callable(value) or listed
        if self.chooser is not None and self.chooser.layer is not None:
            if opaque and self._image() is not None and np.array_equal(self.value(), value):
                return
            self.chooser.choose(None)
        if self.editor is not None and not opaque:
            typed = isinstance(self.editor, widgets.LineEdit)
            self.editor.value = _text(_scaled(value, self._per_metre)) if typed else value
        self._hold(value if opaque else None)

    def _hold(self, given: Any) -> None:
        self._given = given
        self._forget.setVisible(given is not None)
        if self.editor is not None:
            self.editor.enabled = self.chooser is None or self.chooser.layer is None
        self.changed.emit()

    def _edited(self) -> None:
        self._hold(None)

    def _array(self, layer: Any) -> np.ndarray:
        if isinstance(layer, Image):
            return np.asarray(layer_cube(layer).data)
        if self._image() is None:
            raise ConvinvError(f"{layer.name} has no image to lie on: choose the image first.")
        return region_mask(layer, self._image())

    def _browse(self) -> None:
        path = QFileDialog.getOpenFileName(self, self.spec.label)[0]
        if path:
            self.set_value(Path(path))


def _editor(spec: Spec) -> Any:
    kinds = set(spec.kinds) - {"array", "callable"}
    if not kinds and spec.words:
        return widgets.ComboBox(choices=spec.words, nullable=spec.optional)
    if not kinds:
        return None
    plain = not spec.words and not spec.optional
    if kinds == {"bool"} and plain:
        return widgets.CheckBox()
    if kinds - {"floats"} == {"bool"}:
        choices = [*((word, word) for word in spec.words), ("yes", True), ("no", False)]
        return widgets.ComboBox(choices=choices, nullable=spec.optional)
    if kinds == {"int"} and plain:
        least = spec.minimum if spec.above is None else spec.above + 1
        return widgets.SpinBox(
            min=-_LARGEST_INT if least is None else int(least),
            max=_LARGEST_INT if spec.maximum is None else int(spec.maximum),
            value=spec.default,
        )
    # Typed, not spun: a weight or a length may be of any magnitude.
    line = widgets.LineEdit()
    line.native.setPlaceholderText("none" if spec.optional else _text(spec.default))
    return line


def _in_metres(spec: Spec, text: str) -> Any:
    """A length or several, if they are so small that they were typed in metres; else None."""
    value = replace(spec, minimum=None, above=None).parse(text) if text.strip() else None
    is_tiny = isinstance(value, float | tuple) and 0 < np.abs(value).max() < _LEAST_TYPED_LENGTH
    return value if is_tiny else None


def _scaled(value: Any, factor: float) -> Any:
    """A length or several in another unit, without the noise of binary fractions."""
    if factor == 1 or value is None or isinstance(value, str):
        return value
    if np.ndim(value):
        return tuple(_scaled(each, factor) for each in value)
    return float(f"{value * factor:.14g}")


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:g}" if float(f"{value:g}") == value else repr(value)
    return "" if value is None else str(value)
