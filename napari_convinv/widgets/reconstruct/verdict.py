"""Whether the run on show can be trusted, with a button for the cure."""

from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from napari_convinv.analysis.wording import cure_words, plain
from napari_convinv.widgets.pieces import CAUTION_STYLE, Note, button

_TRUSTED_STYLE = CAUTION_STYLE.replace("#e69f00", "#009e73")


class VerdictView(QWidget):
    cure_chosen = Signal(dict)

    def __init__(self) -> None:
        super().__init__()
        self._cure: dict[str, Any] = {}
        self.sentence = Note(name="verdict")
        self._button = button("", "cure", lambda: self.cure_chosen.emit(self._cure))
        self._button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(self.sentence)
        layout.addWidget(self._button)
        self.hide()

    def show_verdict(self, verdict: Any) -> None:
        """Show a result's verdict, or nothing for None."""
        self.setVisible(verdict is not None)
        self._cure = {} if verdict is None else dict(verdict.cure)
        self._button.setVisible(bool(self._cure))
        if verdict is not None:
            self.sentence.setText(plain(verdict.sentence))
            self.sentence.setStyleSheet(_TRUSTED_STYLE if verdict.trusted else CAUTION_STYLE)
            self._button.setText(f"{cure_words(self._cure)}, and run")
