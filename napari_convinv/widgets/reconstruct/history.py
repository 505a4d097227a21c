"""The list of runs."""

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QSizePolicy

from napari_convinv.analysis.wording import settings_words
from napari_convinv.widgets.qt_utils import Note, Section, button
from napari_convinv.widgets.reconstruct.runs import Run, RunLog

_ROWS_SHOWN = 3


class HistoryView(Section):
    """Every run in `log`, newest first, over the settings of the one that is selected."""

    chosen = Signal(object)
    """The `Run` that the user selected."""
    restored = Signal(object)
    """Its settings."""

    def __init__(self, log: RunLog) -> None:
        super().__init__("Runs", expanded=True, name="History", tooltip="Every run so far")
        self.runs = log.runs
        self._list, self._settings = QListWidget(), Note(name="run_settings")
        self._list.setObjectName("history")
        self._list.setToolTip("Select a run to show it. Save, Report and Inspect act on that one")
        self._list.setTextElideMode(Qt.TextElideMode.ElideRight)
        self._list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._list.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
        self._list.currentRowChanged.connect(self._picked)
        self._list.itemClicked.connect(self._picked)
        self._list.itemActivated.connect(self._restore)
        self.add(self._list)
        self.add(self._settings)
        tip = "Put the selected run's settings on the form"
        self.add(button("Restore its settings", "restore", self._restore, tip))
        self.refresh()
        self.select(log.shown)

    def refresh(self) -> None:
        """List the runs again, with no signal."""
        self._list.blockSignals(True)
        self._list.clear()
        for run in self.runs:
            QListWidgetItem(run.caption, self._list).setToolTip(run.caption)
        self._list.blockSignals(False)
        rows = min(len(self.runs), _ROWS_SHOWN)
        self._list.setFixedHeight(max(0, rows * self._list.sizeHintForRow(0) + 8))
        if self.parent() is not None or not self.runs:
            self.setVisible(bool(self.runs))

    def select(self, run: Run | None) -> None:
        """Mark `run`, with no signal."""
        self._list.blockSignals(True)
        self._list.setCurrentRow(self.runs.index(run) if run in self.runs else -1)
        self._list.blockSignals(False)
        words = {} if run is None else settings_words(run.settings, changed_only=True)
        words.pop("Prior", None)  # The run's name has it.
        self._settings.setText("; ".join(f"{label}: {value}" for label, value in words.items()))

    def _picked(self) -> None:
        if self._list.currentRow() >= 0:
            self.chosen.emit(self.runs[self._list.currentRow()])

    def _restore(self) -> None:
        if self.runs:
            self.restored.emit(self.runs[max(0, self._list.currentRow())].settings)
