"""The live plots of a run."""

from typing import Any

import numpy as np
import pyqtgraph as pg

from napari_convinv.widgets.plots import COLOURS, Plot
from napari_convinv.widgets.reconstruct.session import Session


class ConvergencePlot(Plot):
    """The cost, and on the right the PSNR. The solver's residuals are in a plot of their own."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, "Iteration", "Cost (%)", height=130)
        self.setObjectName("convergence")
        self.setToolTip("What the run minimises, as a share of its largest value.")
        self.residuals = Plot(viewer, "Iteration", "Residual (ratio)", height=150)
        self.residuals.setObjectName("residuals")
        self.residuals.legend_above()
        self.residuals.setLogMode(y=True)
        # Over fewer decades than this, pyqtgraph prints its minor labels on top of each other.
        self.residuals.plotItem.vb.setLimits(minYRange=4)
        self.curves = [
            self.curve(None, width=2),
            self.residuals.curve("Mismatch (primal)", 1),
            self.residuals.curve("Movement (dual)", 2),
        ]
        self.getAxis("left").setLabel("Cost (%)", color=COLOURS[0])
        self.getAxis("right").setLabel("PSNR (dB)", color=COLOURS[3])
        self.psnr = pg.PlotDataItem(pen=pg.mkPen(COLOURS[3], width=2))
        self._right = pg.ViewBox(enableMouse=False, enableMenu=False)
        self._right.addItem(self.psnr)
        self.scene().addItem(self._right)
        self._right.setXLink(self.plotItem)
        self.getAxis("right").linkToView(self._right)
        self.plotItem.vb.sigResized.connect(self._align)
        self.hide()

    def show_run(self, session: Session) -> None:
        table = np.array(session.curves[:]).reshape(-1, 4).T
        table[1] *= 100 / (table[1].max(initial=0) or 1)
        for curve, values in zip(self.curves, table[1:], strict=True):
            curve.setData(table[0], np.where(values > 0, values, np.nan))
        scores = np.array([point for point in session.psnr[:] if np.isfinite(point[1])])
        self.psnr.setData(*scores.reshape(-1, 2).T)
        if bool(scores.size) != self.getAxis("right").isVisible():
            self.showAxis("right", bool(scores.size))
        self.setVisible(bool(table.size))

    def clear_run(self) -> None:
        for curve in (*self.curves, self.psnr):
            curve.setData([], [])

    def _align(self) -> None:
        self._right.setGeometry(self.plotItem.vb.sceneBoundingRect())
