"""Warnings as one line each, with a button for every cure."""

from collections.abc import Sequence
from html import escape
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QPushButton, QSizePolicy, QVBoxLayout, QWidget

from napari_convinv.analysis.wording import cure_words, headline, named_cures, plain
from napari_convinv.widgets.pieces import CAUTION_STYLE, Note, button

_CURES = {
    "psf_background": ("Subtract the PSF's background", "auto"),
    "psf_recentre": ("Recentre the PSF", True),
    "psf_normalise": ("Normalise the PSF", True),
    "remove_spikes": ("Leave out hot and dead pixels", True),
}


class _Line(QPushButton):
    """A warning's headline, cut to the width that there is."""

    def __init__(self, warning: str) -> None:
        super().__init__()
        self._headline = f"▸ {headline(warning)}"
        self.setText(self._headline)
        self.setToolTip(f"<p>{escape(plain(warning))}</p>")
        self.setStyleSheet(f"QPushButton {{ {CAUTION_STYLE} text-align: left; background: none; }}")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def resizeEvent(self, event: Any) -> None:
        room, metrics = self.width() - 12, self.fontMetrics()
        self.setText(metrics.elidedText(self._headline, Qt.TextElideMode.ElideRight, room))


class WarningsView(QWidget):
    """A click on a line unfolds the warnings in full."""

    cure_chosen = Signal(dict)

    def __init__(self) -> None:
        super().__init__()
        self._text = Note(name="warnings")
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(2)
        self._layout.addWidget(self._text)
        self._warnings: list[str] | None = None
        self._lines: list[_Line] = []
        self._cures: dict[str, Any] = {name: value for name, (_, value) in _CURES.items()}
        self._buttons: dict[str, QPushButton] = {}
        for name in _CURES:
            self._button(name)
        self.show_warnings([])

    def show_warnings(self, warnings: Sequence[str]) -> None:
        if list(warnings) == self._warnings:
            return
        self._warnings = list(warnings)
        for widget in (*self._lines, *self._buttons.values()):
            widget.hide()
        for line in self._lines:
            line.deleteLater()
        self._lines = [_Line(warning) for warning in warnings]
        for line, warning in zip(self._lines, warnings, strict=True):
            line.clicked.connect(self._unfold)
            self._layout.addWidget(line)
            usual = {name: value for name, (_, value) in _CURES.items() if name in warning}
            for name, value in (usual | named_cures(warning)).items():
                self._cures[name], made = value, self._button(name)
                known = name in _CURES and _CURES[name][1] == value
                made.setText(_CURES[name][0] if known else cure_words({name: value}))
                self._layout.addWidget(made)
                made.show()
        self._layout.addWidget(self._text)
        self._text.setText("\n\n".join(map(plain, warnings)))
        self._text.hide()
        self.setVisible(bool(warnings))

    def _button(self, name: str) -> QPushButton:
        if name not in self._buttons:
            made = button(
                "", f"fix_{name}", lambda: self.cure_chosen.emit({name: self._cures[name]})
            )
            made.setParent(self)
            self._buttons[name] = made
        return self._buttons[name]

    def _unfold(self) -> None:
        self._text.setVisible(self._text.isHidden())
