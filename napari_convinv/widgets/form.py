"""A form for any `Options` class."""

from collections.abc import Callable, Collection, Mapping
from html import escape
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_convinv.options import Options, describe
from napari_convinv.widgets.fields import OptionEditor
from napari_convinv.widgets.qt_utils import Rows, Section


class OptionsForm(QWidget):
    """A row for each setting of `options_type`, with advanced ones folded under `fold`.

    `only` and `exclude` pick settings by name; with no `fold`, none is folded. With a `viewer`,
    arrays are chosen from its layers, and drawn ones are laid on the layer that `image` returns.
    """

    changed = Signal()

    def __init__(
        self,
        options_type: type,
        viewer: Any = None,
        *,
        only: Collection[str] | None = None,
        exclude: Collection[str] = (),
        fold: str | None = "Advanced",
        image: Callable[[], Any] = lambda: None,
    ) -> None:
        super().__init__()
        self._type = options_type
        self.fields: dict[str, OptionEditor] = {}
        plain, advanced = Rows(), Rows()
        for stated in describe(options_type):
            if stated.name in exclude or (only is not None and stated.name not in only):
                continue
            if stated.kinds == ("callable",) and not stated.words:
                continue
            field = self.fields[stated.name] = OptionEditor(stated, viewer, image)
            field.changed.connect(self.changed)
            spec = field.spec
            label = f"{spec.label} ({spec.unit})" if spec.unit else spec.label
            typed = spec.kinds and not {"bool", "array"} & set(spec.kinds)
            hint = f" Give {spec.wanted()}." if typed else ""
            rows = advanced if spec.advanced and fold else plain
            rows.add(label, field, f"<p>{escape(spec.help + hint, quote=False)}</p>")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(plain)
        if fold and any(field.spec.advanced for field in self.fields.values()):
            layout.addWidget(Section(fold, advanced))

    def values(self) -> dict[str, Any]:
        """The settings on the form, by name. A wrong entry is refused."""
        return {name: field.value() for name, field in self.fields.items()}

    def value(self) -> Any:
        """The form as an instance of its class."""
        return self._type(**self.values())

    def hide_fields(self, names: Collection[str]) -> None:
        """Show all the fields but these."""
        for name, field in self.fields.items():
            if isinstance(rows := field.parent(), Rows):
                rows.show_row(field, name not in names)

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Show those of `values` that are on the form; `changed` is emitted once."""
        blocked = self.blockSignals(True)
        try:
            for name, field in self.fields.items():
                if name in values:
                    field.set_value(values[name])
        finally:
            self.blockSignals(blocked)
        self.changed.emit()

    def set_value(self, options: Options) -> None:
        self.set_values(vars(options))
