"""The base of every dock widget, and the small pieces that they are laid out with."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils import notifications
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import (
    QComboBox,
    QDockWidget,
    QFileDialog,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_convinv.analysis.wording import plain
from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.docking import share_space
from napari_convinv.widgets.job import Job
from napari_convinv.widgets.overlay import show_wavelength
from napari_convinv.widgets.save_names import chosen_path

CAUTION_STYLE = "border-left: 3px solid #e69f00; border-radius: 0; padding-left: 4px;"
_WIDTH = 350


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

    def show_levels(self, levels: np.ndarray) -> None:
        """Show `levels`, from 0 for black to 1 for white."""
        grey, (rows, cols) = (255 * np.nan_to_num(levels)).astype(np.uint8).tobytes(), levels.shape
        pixmap = QPixmap.fromImage(QImage(grey, cols, rows, cols, QImage.Format.Format_Grayscale8))
        self.setPixmap(pixmap.scaled(_WIDTH - 50, self._height, Qt.AspectRatioMode.KeepAspectRatio))


class Section(QWidget):
    """A heading that folds its contents away. Its button's object name is `name`, or its title."""

    def __init__(
        self, title: str, *contents: QWidget, expanded: bool = False, name: str = ""
    ) -> None:
        super().__init__()
        self._title, self._body = title, column(*contents)
        self.header = QPushButton()
        self.header.setObjectName(name or title)
        self.header.setCheckable(True)
        self.header.setStyleSheet(
            "text-align: left; font-weight: bold; background: transparent; padding: 3px 0;"
        )
        _stack(self, self.header, self._body)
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
        caption.setMinimumWidth(max(114, caption.sizeHint().width()))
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
    return _stack(QWidget(), *widgets, layout_type=QHBoxLayout)


def column(*widgets: QWidget) -> QWidget:
    """`widgets` one above another."""
    return _stack(QWidget(), *widgets)


def _stack(holder: QWidget, *widgets: QWidget, layout_type: type = QVBoxLayout) -> QWidget:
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


class Panel(QWidget):
    """A scrolling column over a fixed foot that ends in a status line.

    Closing its dock, or the window, cancels its jobs.
    """

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.status = Note(name="status")
        self.folder = Path()
        """Where file dialogs open."""
        body, foot = QWidget(), QWidget()
        self._body, self._foot = QVBoxLayout(body), QVBoxLayout(foot)
        for layout in (self._body, self._foot):
            layout.setContentsMargins(4, 2, 4, 2)
            layout.setSpacing(4)
        self._body.addStretch()
        self._foot.addWidget(self.status)
        self.scroll_area = QScrollArea()
        self.scroll_area.setWidgetResizable(True)
        self.scroll_area.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll_area.setWidget(body)
        self.page = column(self.scroll_area, foot)
        _stack(self, self.page)
        self.setMinimumWidth(_WIDTH)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        show_wavelength(viewer)
        # napari docks a widget right after making it.
        docked = QTimer(self)
        docked.setSingleShot(True)
        docked.timeout.connect(self._docked)
        docked.start(0)

    def add(self, *widgets: QWidget) -> None:
        """Append to the scrolling column."""
        for widget in widgets:
            self._body.insertWidget(self._body.count() - 1, widget)

    def pin(self, *widgets: QWidget) -> None:
        """Append to the foot, which is always in view."""
        for widget in widgets:
            self._foot.insertWidget(self._foot.count() - 1, widget)

    def button(
        self, text: str, name: str, action: Callable[[], object], tooltip: str = ""
    ) -> QPushButton:
        """A button whose `action` may refuse."""
        return button(text, name, self.guarded(action), tooltip)

    def guarded(self, action: Callable[[], object]) -> Callable[..., None]:
        """`action` as a slot that ignores the signal's arguments and shows any refusal."""

        def slot(*_: object) -> None:
            try:
                action()
            except (ConvinvError, MemoryError) as error:
                self.complain(error)

        return slot

    def new_job(self, announced: bool = True) -> Job:
        """A job whose errors are shown, and which stops when this panel goes."""
        job = Job(self, announced)
        job.failed.connect(self.complain)
        return job

    def say(self, text: str) -> None:
        self.status.setText(text)

    def complain(self, error: Exception) -> None:
        """Show an error in the status line and as a notification."""
        if isinstance(error, MemoryError):
            error = ConvinvError("Memory ran out: crop or bin the images, or close some layers.")
        if isinstance(error, ConvinvError):
            self.say(plain(error))
            notifications.show_error(plain(error))
        else:
            self.say(f"Stopped by an unexpected {type(error).__name__}: {error}")
            notice = notifications.ErrorNotification(error)
            notifications.notification_manager.dispatch(notice)

    def ask_open(self, title: str, filters: str = "") -> Path | None:
        """Ask for a file to read; None if the user backs out."""
        return self._kept(QFileDialog.getOpenFileName(self, title, str(self.folder), filters)[0])

    def ask_open_many(self, title: str) -> list[Path]:
        """Ask for one or more files to read."""
        names = QFileDialog.getOpenFileNames(self, title, str(self.folder))[0]
        return [path for path in map(self._kept, names) if path]

    def ask_save(self, title: str, name: str, filters: str) -> Path | None:
        """Ask for a file to write, of one of the types in `filters`; `name` is suggested."""
        answer, chosen = QFileDialog.getSaveFileName(self, title, str(self.folder / name), filters)
        path = self._kept(answer)
        return path and chosen_path(path, name, filters, chosen)

    def ask_folder(self, title: str) -> Path | None:
        return self._kept(QFileDialog.getExistingDirectory(self, title, str(self.folder)))

    def _docked(self) -> None:
        if isinstance(self.parent(), QDockWidget):
            # The dock's title bar is taller than the room that napari gives it.
            self.setContentsMargins(0, 6, 0, 0)
        share_space(self, Panel)

    def _kept(self, answer: str) -> Path | None:
        if not answer:
            return None
        self.folder = Path(answer).parent
        return Path(answer)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, 640)

    def event(self, event: Any) -> bool:
        # napari takes a widget out of its dock when the dock is closed, and sends no close event.
        undocked = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if undocked or event.type() == QEvent.Type.Close:
            for job in self.findChildren(Job):
                job.cancel()
        return super().event(event)
