"""PSNR, SSIM and SAM, overall and for each band, as a table and a plot."""

import numpy as np
from qtpy.QtWidgets import (
    QComboBox,
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from napari_convinv.widgets.plots import Plot
from napari_convinv.widgets.qt_utils import Note, row, shrinkable
from napari_convinv.widgets.workbench import Workbench

_TITLES = {"psnr": "PSNR (dB)", "ssim": "SSIM", "sam": "SAM (°)"}


class ScoresView(QWidget):
    """`scores` holds what `score_table` returned."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench = bench
        self.scores: dict[str, np.ndarray] = {}
        self._wavelengths: np.ndarray | None = None
        self._title = Note()
        self.table = QTableWidget(0, 1 + len(_TITLES))
        self.table.setObjectName("score_table")
        self.table.setToolTip(
            "<p>Against the ground truth: peak signal-to-noise ratio and structural similarity "
            "(higher is better), and spectral angle (lower is better).</p>"
        )
        self.table.setHorizontalHeaderLabels(["Band", *_TITLES.values()])
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.setFixedHeight(150)
        across, down = self.table.horizontalHeader(), self.table.verticalHeader()
        assert across is not None and down is not None
        across.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        down.setDefaultSectionSize(20)
        down.hide()
        self.plot = Plot(bench.viewer)
        self.plot.setToolTip("The chosen score of each band")
        self._curve = self.plot.curve(None, width=2)
        self.choice = QComboBox()
        self.choice.setObjectName("plotted_score")
        self.choice.setToolTip("The score that is plotted for each band")
        for name, title in _TITLES.items():
            self.choice.addItem(title, name)
        self.choice.currentIndexChanged.connect(self._draw)
        exports = row(
            shrinkable(self.choice),
            bench.button(
                "Export PNG…",
                "scores_png",
                lambda: bench.export_png(self.plot, "scores"),
                "Save this plot as a PNG image",
            ),
            bench.button("Export CSV…", "scores_csv", self._export, "Save the table of scores"),
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (self._title, self.table, self.plot, exports):
            layout.addWidget(part)

    def show_scores(
        self, title: str, scores: dict[str, np.ndarray], wavelengths_nm: np.ndarray | None
    ) -> None:
        self.scores, self._wavelengths = scores, wavelengths_nm
        self._title.setText(title)
        unit = "" if wavelengths_nm is None else " nm"
        names = ["Overall", *(f"{band:.6g}{unit}" for band in self._bands())]
        self.table.setRowCount(len(names))
        for index, name in enumerate(names):
            texts = [name, *(f"{scores[key][index]:#.4g}" for key in _TITLES)]
            for place, text in enumerate(texts):
                self.table.setItem(index, place, QTableWidgetItem(text))
        self._draw()
        self.show()

    def _bands(self) -> np.ndarray:
        count = len(self.scores["psnr"]) - 1
        return np.arange(count) if self._wavelengths is None else self._wavelengths

    def _draw(self) -> None:
        self.plot.setLabel("bottom", "Band" if self._wavelengths is None else "Wavelength (nm)")
        self.plot.setLabel("left", self.choice.currentText())
        order = np.argsort(self._bands())
        self._curve.setData(self._bands()[order], self.scores[self.choice.currentData()][1:][order])

    def _export(self) -> None:
        count = len(self._bands())
        nm = [""] * count if self._wavelengths is None else self._wavelengths
        columns = (["overall", *range(count)], ["", *nm], *(self.scores[key] for key in _TITLES))
        header = ("band", "wavelength_nm", "psnr_db", "ssim", "sam_deg")
        self._bench.export_csv("scores", header, list(zip(*columns, strict=True)))
