"""The choice of what the measurements' axes are."""

from itertools import permutations

from qtpy.QtWidgets import QComboBox

from napari_convinv.widgets.qt_utils import shrinkable

_WORDS = {"t": "time", "c": "channels", "k": "multiplexed frames", "z": "z"}


def _title(letters: str, remark: str = "") -> str:
    words = ", ".join(_WORDS[letter] for letter in letters if letter in _WORDS)
    return f"{words} ({remark or letters})"


class AxesChooser(QComboBox):
    """Every order of letters that the measurements could have, after "automatic"."""

    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("axes")
        shrinkable(self)
        self._own: str | None = None
        self.addItem("automatic", None)

    @property
    def letters(self) -> str | None:
        return self.currentData()

    def offer(self, ndim: int, own: str | None, keep: bool) -> None:
        """List the choices for a layer whose file has the letters `own`, with no signal."""
        chosen, self._own = self.letters if keep else None, own
        self.blockSignals(True)
        while self.count() > 1:
            self.removeItem(1)
        for outer in permutations(_WORDS, ndim - 2) if ndim > 2 else ():
            self.addItem(_title("".join(outer) + "yx"), "".join(outer) + "yx")
        self.set_letters(chosen)
        self.blockSignals(False)

    def set_letters(self, letters: str | None) -> None:
        """Show a setting. As in Python, a file with the same letters knows their order best."""
        if letters and self._own and set(letters) == set(self._own):
            letters = self._own
        if letters and self.findData(letters) < 0:
            self.addItem(_title(letters), letters)
        self.setCurrentIndex(self.findData(letters) if letters else 0)

    def show_proposal(self, letters: str | None) -> None:
        self.setItemText(0, _title(letters, "auto") if letters else "automatic")
