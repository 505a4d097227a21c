"""The settings of a `Design`, in the units that an optical engineer would type."""

from dataclasses import replace
from typing import Any, cast

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QFormLayout, QLabel, QLineEdit, QVBoxLayout, QWidget

from napari_convinv.errors import ConvinvError
from napari_convinv.io import parse_wavelengths
from napari_convinv.optics import Design
from napari_convinv.options import Spec, describe
from napari_convinv.widgets.fields import OptionEditor
from napari_convinv.widgets.qt_utils import Rows, Section, shrinkable

_IN_MILLIMETRES = ("diameter_m", "distances_m")
_PLANES = {"focus": "Each band's focus", "even": "Evenly spaced", "typed": "Typed distances"}
_PLAIN = (
    *("preset", "model", "diameter_m", "smallest_hole_m", "blur_width_px", "blur_growth_px"),
    "dispersion_px",
    *("wavelengths_nm", "source", "pixel_size_m", "planes", "distances_m", "planes_used"),
    *("plane_count", "suggest", "rows", "cols"),
)


class DesignForm(QWidget):
    """Shows only the settings that the chosen model uses.

    The three controls that its owner drives are placed among the settings that they fill in.
    """

    changed = Signal()

    def __init__(self, preset: QWidget, source: QWidget, suggest: QWidget) -> None:
        super().__init__()
        self._last = Design()
        self.fields = {
            s.name: OptionEditor(
                _as_typed(s), None, lambda: None, "mm" if s.name in _IN_MILLIMETRES else "µm"
            )
            for s in describe(Design)
        }
        self.planes = QComboBox()
        self.planes.setObjectName("planes")
        for word, text in _PLANES.items():
            self.planes.addItem(text, word)
        self.planes_used = QLabel()
        self.planes_used.setObjectName("planes_used")
        entries: dict[str, tuple[str, QWidget, str]] = {
            "preset": ("Preset", preset, "Fill in the form with one of the paper's instruments."),
            "suggest": ("", suggest, suggest.toolTip()),
            "source": ("From layer", source, "Take the wavelengths of a layer."),
            "planes": ("Planes", shrinkable(self.planes), "Where the detector planes are placed."),
            "planes_used": ("Plane count", self.planes_used, "How many planes this design has."),
        }
        for name, field in self.fields.items():
            spec = field.spec
            label = f"{spec.label} ({spec.unit})" if spec.unit else spec.label
            entries[name] = (label, field, f"<p>{spec.help}</p>")
            field.changed.connect(self._edited)
        plain, advanced = Rows(), Rows()
        for name in dict.fromkeys([*_PLAIN, *entries]):
            (plain if name in _PLAIN else advanced).add(*entries[name])
        self._editors = {name: editor for name, (_, editor, _) in entries.items()}
        self.advanced = Section("Advanced", advanced)
        self.advanced.header.setToolTip("More optical settings, the scene model and the exposure")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(plain)
        layout.addWidget(self.advanced)
        self.planes.currentIndexChanged.connect(self._planes_chosen)
        self.set_value(self._last)

    def value(self) -> Design:
        """The design on the form. A wrong entry is refused."""
        values: dict[str, Any] = {"distances_m": self.planes.currentData()}
        for name in self.fields.keys() - self._hidden():
            value = self.fields[name].value()
            if name == "wavelengths_nm":
                value = parse_wavelengths(value) if value else ()
            values[name] = value
        if not len(values["wavelengths_nm"]):
            raise ConvinvError("There are no wavelengths: type some, or take a layer's.")
        self._last = replace(self._last, **values)
        return self._last

    def set_value(self, design: Design) -> None:
        """Show `design`; `changed` is emitted once."""
        self._last = design
        typed = isinstance(design.distances_m, tuple)
        self.blockSignals(True)
        self.planes.setCurrentIndex(self.planes.findData("typed" if typed else design.distances_m))
        for name, value in vars(design).items():
            self._show(name, design.nominal_distances_m() if name == "distances_m" else value)
        self.blockSignals(False)
        self._edited()

    def set_wavelengths(self, wavelengths_nm: Any) -> None:
        self._show("wavelengths_nm", wavelengths_nm)

    def _show(self, name: str, value: Any) -> None:
        if name == "wavelengths_nm":
            value = ", ".join(f"{nm:.12g}" for nm in value)
        self.fields[name].set_value(value)
        for line in self.fields[name].findChildren(QLineEdit):
            line.setCursorPosition(0)

    def _hidden(self) -> set[str]:
        untyped = set() if self.planes.currentData() == "typed" else {"distances_m"}
        return Design.unused_by(self.fields["model"].value()) | untyped

    def _planes_chosen(self) -> None:
        if self.planes.currentData() == "typed":
            self._show("distances_m", [float(f"{d:.7g}") for d in self._last.nominal_distances_m()])
        self._edited()

    def _edited(self) -> None:
        hidden = self._hidden()
        is_even = self.planes.currentData() == "even"
        if "diameter_m" in hidden:
            hidden |= {"suggest"} if is_even else {"suggest", "plane_count"}
        if "plane_count" in Design.unused_by(self.fields["model"].value()):
            hidden.add("planes")
        if is_even:
            hidden.add("planes_used")
        for name, editor in self._editors.items():
            for part in (editor, _label_of(editor)):
                part.setHidden(name in hidden)
        # Only evenly spaced planes follow this field; otherwise it is the input of Suggest planes.
        count = self.fields["plane_count"]
        _label_of(count).setText(count.spec.label if is_even else "Planes to suggest")
        try:
            self.planes_used.setNum(len(self.value().nominal_distances_m()))
        except ConvinvError:
            self.planes_used.clear()
        self.changed.emit()


def _label_of(editor: QWidget) -> QLabel:
    form = cast(QFormLayout, cast(QWidget, editor.parentWidget()).layout())
    return cast(QLabel, form.labelForField(editor))


def _as_typed(spec: Spec) -> Spec:
    """`spec` as the form takes it: wavelengths as text, and no unit in the name of a length."""
    if spec.name == "wavelengths_nm":
        text = f"{spec.help} Give a list, or start:step:stop."
        return replace(spec, kinds=("text",), default="", help=text)
    if spec.name == "distances_m":
        spec = replace(spec, words=(), default=(), help="From the sieve to each detector plane.")
    return replace(spec, name=spec.name.removesuffix("_m"))
