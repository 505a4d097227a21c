"""A run's diagnostics, one line each, and its verdict; with a button for every fix."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from html import escape
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QPushButton, QSizePolicy, QVBoxLayout, QWidget

from napari_convinv.analysis.wording import fix_words, name_channels, plain
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.widgets.qt_utils import WARNING_STYLE, Note, button

_TRUSTED_STYLE = WARNING_STYLE.replace("#e69f00", "#009e73")
_INFO_STYLE = WARNING_STYLE.replace("#e69f00", "#56b4e9")
_USUAL_FIXES: dict[str, tuple[str, Any]] = {
    "psf_background": ("Subtract the PSF's background", "auto"),
    "psf_recentre": ("Recentre the PSF", True),
    "psf_normalise": ("Normalise the PSF", True),
    "remove_spikes": ("Leave out hot and dead pixels", True),
}


class _Line(QPushButton):
    """A diagnostic's title, cut to the width that there is."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__()
        self._title = f"▸ {diagnostic.title}"
        self.setText(self._title)
        self.setToolTip(f"<p>{escape(plain(diagnostic))}</p>")
        style = _INFO_STYLE if diagnostic.severity == "info" else WARNING_STYLE
        self.setStyleSheet(f"QPushButton {{ {style} text-align: left; background: none; }}")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def resizeEvent(self, event: Any) -> None:
        room, metrics = self.width() - 12, self.fontMetrics()
        self.setText(metrics.elidedText(self._title, Qt.TextElideMode.ElideRight, room))


class WarningsView(QWidget):
    """A click on a line unfolds the messages in full."""

    fix_chosen = Signal(dict)
    channel_names: Sequence[str] = ()

    def __init__(self) -> None:
        super().__init__()
        self._text = Note(name="warnings")
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(2)
        self._layout.addWidget(self._text)
        self._shown: list[Diagnostic] | None = None
        self._lines: list[_Line] = []
        self._fixes = {name: {name: value} for name, (_, value) in _USUAL_FIXES.items()}
        self._buttons: dict[str, QPushButton] = {}
        for name in _USUAL_FIXES:
            self._button(name)
        self.show_diagnostics([])

    def show_diagnostics(self, diagnostics: Sequence[Diagnostic]) -> None:
        if list(diagnostics) == self._shown:
            return
        self._shown = list(diagnostics)
        for widget in (*self._lines, *self._buttons.values()):
            widget.hide()
        for line in self._lines:
            line.deleteLater()
        diagnostics = [
            replace(each, message=name_channels(each.message, self.channel_names))
            for each in diagnostics
        ]
        self._lines = [_Line(each) for each in diagnostics]
        for line, diagnostic in zip(self._lines, diagnostics, strict=True):
            line.clicked.connect(self._unfold)
            self._layout.addWidget(line)
            if fix := diagnostic.fix:
                name = "_".join(fix)
                self._fixes[name], made = fix, self._button(name)
                made.setText(_USUAL_FIXES[name][0] if name in _USUAL_FIXES else fix_words(fix))
                self._layout.addWidget(made)
                made.show()
        self._layout.addWidget(self._text)
        self._text.setText("\n\n".join(map(plain, diagnostics)))
        self._text.hide()
        self.setVisible(bool(diagnostics))

    def _button(self, name: str) -> QPushButton:
        if name not in self._buttons:
            made = button(
                "",
                f"fix_{name}",
                lambda: self.fix_chosen.emit(self._fixes[name]),
                "Change this setting for the next run",
            )
            made.setParent(self)
            self._buttons[name] = made
        return self._buttons[name]

    def _unfold(self) -> None:
        self._text.setVisible(self._text.isHidden())


class VerdictView(QWidget):
    fix_chosen = Signal(dict)
    channel_names: Sequence[str] = ()

    def __init__(self) -> None:
        super().__init__()
        self._fix: dict[str, Any] = {}
        self.sentence = Note(name="verdict")
        self._button = button(
            "",
            "cure",
            lambda: self.fix_chosen.emit(self._fix),
            "Apply the suggested fix, and run again",
        )
        self._button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._fit, self._can_fit = (
            button("Fit PSF…", "offer_fit", tooltip="Refine the PSF on the measurements"),
            False,
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(self.sentence)
        layout.addWidget(self._button)
        layout.addWidget(self._fit)
        self.hide()

    def offer_fit(self, action: Callable[[], None]) -> None:
        """From now on, show a button for `action` with a verdict that blames the PSF."""
        self._fit.clicked.connect(lambda: action())
        self._can_fit = True

    def show_verdict(self, verdict: Any, blames_psf: bool = False) -> None:
        """Show a result's verdict, or nothing for None."""
        self._fit.setVisible(blames_psf and self._can_fit)
        self.setVisible(verdict is not None)
        self._fix = {} if verdict is None else dict(verdict.cure)
        self._button.setVisible(bool(self._fix))
        if verdict is not None:
            self.sentence.setText(name_channels(plain(verdict.sentence), self.channel_names))
            self.sentence.setStyleSheet(_TRUSTED_STYLE if verdict.trusted else WARNING_STYLE)
            self._button.setText(f"{fix_words(self._fix)}, and run")
