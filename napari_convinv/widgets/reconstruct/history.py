"""Earlier runs."""

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QListWidget

from napari_convinv.solver.results import Result
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.panel import Section, button

_MOST_RUNS = 200


def summary(result: Result, psnr: float | None) -> str:
    score = "" if psnr is None else f", {psnr:.2f} dB"
    return f"{result.iterations} iterations, {result.seconds:.1f} s{score}"


class HistoryView(Section):
    """The settings of each run, newest first. No image is kept."""

    restored = Signal(object)

    def __init__(self) -> None:
        super().__init__("History")
        self._runs: list[Settings] = []
        self._count = 0
        self._list = QListWidget()
        self._list.setObjectName("history")
        self._list.setFixedHeight(100)
        self._list.setWordWrap(True)
        self._list.itemActivated.connect(self._restore)
        self.add(self._list)
        self.add(button("Restore its settings", "restore", self._restore))

    def record(self, result: Result, psnr: float | None) -> None:
        self._count += 1
        settings = result.settings
        self._runs.insert(0, settings)
        title = f"{self._count}. {settings.prior.title}, weight {result.weight:.3g}"
        self._list.insertItem(0, f"{title}: {summary(result, psnr)}")
        self._list.setCurrentRow(0)
        if len(self._runs) > _MOST_RUNS:
            self._runs.pop()
            self._list.takeItem(_MOST_RUNS)

    def _restore(self) -> None:
        if self._list.currentRow() >= 0:
            self.restored.emit(self._runs[self._list.currentRow()])
