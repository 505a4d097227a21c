"""The small pieces that every widget is laid out with."""

from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import (
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

WARNING_STYLE = "border-left: 3px solid #e69f00; border-radius: 0; padding-left: 4px;"
PANEL_WIDTH, LABEL_WIDTH = 350, 114


class Note(QLabel):
    """Wrapped plain text that takes no room while it is empty."""

    def __init__(self, text: str = "", name: str = "") -> None:
        super().__init__()
        self.setObjectName(name)
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setMinimumWidth(1)
        self.setText(text)

    def setText(self, text: str | None) -> None:
        super().setText(text)
        if not text or self.parent() is not None:
            self.setVisible(bool(text))


class GreyPicture(QLabel):
    """A small image, as large as fits the panel's width and `height`."""

    def __init__(self, height: int, name: str = "") -> None:
        super().__init__()
        self.setObjectName(name)
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._height = height

    def show_levels(self, levels: np.ndarray, width: int = PANEL_WIDTH - 50) -> None:
        """Show `levels`, from 0 for black to 1 for white."""
        grey, (rows, cols) = (255 * np.nan_to_num(levels)).astype(np.uint8).tobytes(), levels.shape
        pixmap = QPixmap.fromImage(QImage(grey, cols, rows, cols, QImage.Format.Format_Grayscale8))
        self.setPixmap(pixmap.scaled(width, self._height, Qt.AspectRatioMode.KeepAspectRatio))


class Section(QWidget):
    """A heading that folds its contents away. Its button's object name is `name`, or its title."""

    def __init__(
        self,
        title: str,
        *contents: QWidget,
        expanded: bool = False,
        name: str = "",
        tooltip: str = "",
    ) -> None:
        super().__init__()
        self._title, self._body = title, column(*contents)
        self.header = QPushButton()
        self.header.setObjectName(name or title)
        self.header.setCheckable(True)
        self.header.setToolTip(tooltip or f"Show or hide: {title}")
        self.header.setStyleSheet(
            "text-align: left; font-weight: bold; background: transparent; padding: 3px 0;"
        )
        lay_out(self, self.header, self._body)
        self.header.toggled.connect(self.expand)
        self.expand(expanded)

    def add(self, widget: QWidget) -> None:
        layout = self._body.layout()
        assert layout is not None
        layout.addWidget(widget)

    def indent(self) -> None:
        self._body.setContentsMargins(8, 0, 0, 0)

    def expand(self, expanded: bool = True) -> None:
        self.header.setChecked(expanded)
        self.header.setText(f"{'▾' if expanded else '▸'} {self._title}")
        self._body.setVisible(expanded)


class Rows(QWidget):
    """Labels on the left and fields on the right."""

    def __init__(self, fields: dict[str, QWidget] | None = None) -> None:
        super().__init__()
        self._form = QFormLayout(self)
        self._form.setContentsMargins(0, 0, 0, 0)
        self._form.setVerticalSpacing(3)
        self._form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for label, field in (fields or {}).items():
            self.add(label, field)

    def add(self, label: str, field: QWidget, tooltip: str = "") -> None:
        caption = QLabel(label)
        caption.setMinimumWidth(max(LABEL_WIDTH, caption.sizeHint().width()))
        if tooltip:
            field.setToolTip(tooltip)
        caption.setToolTip(field.toolTip())
        self._form.addRow(caption, field)

    def show_row(self, field: QWidget, shown: bool) -> None:
        for widget in (field, self._form.labelForField(field)):
            assert widget is not None
            widget.setVisible(shown)


class _WheelGuard(QObject):
    """Lets the wheel scroll the panel, not change whichever field passes under the pointer."""

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        return False


def shrinkable(field: QWidget) -> QWidget:
    """Fit `field` for a narrow, scrolling panel, however long its contents are."""
    if isinstance(field, QComboBox):
        field.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        field.setMinimumContentsLength(4)
    field.setMinimumWidth(40)
    field.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    field.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
    field.installEventFilter(_WheelGuard(field))
    return field


def row(*widgets: QWidget) -> QWidget:
    """`widgets` side by side."""
    return lay_out(QWidget(), *widgets, layout_type=QHBoxLayout)


def column(*widgets: QWidget) -> QWidget:
    """`widgets` one above another."""
    return lay_out(QWidget(), *widgets)


def lay_out(holder: QWidget, *widgets: QWidget, layout_type: type = QVBoxLayout) -> QWidget:
    layout = layout_type(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def button(text: str, name: str, action: Any = None, tooltip: str = "") -> QPushButton:
    """A button with the Qt object name `name`, which calls or emits `action` with no argument."""
    made = QPushButton(text)
    made.setObjectName(name)
    made.setToolTip(tooltip)
    if action is not None:
        call = getattr(action, "emit", action)
        made.clicked.connect(lambda: call())
    return made
