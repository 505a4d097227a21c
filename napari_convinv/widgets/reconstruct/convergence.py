"""The live plot of a run."""

from typing import Any

import numpy as np
import pyqtgraph as pg

from napari_convinv.widgets.plots import COLOURS, Plot
from napari_convinv.widgets.reconstruct.session import Session


class ConvergencePlot(Plot):
    """The cost, as a share of its largest value, and the residuals; PSNR on the right."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, height=130)
        self.setObjectName("convergence")
        self.setToolTip("By iteration: the cost over its largest value, and both ADMM residuals.")
        self.setLogMode(y=True)
        self.getAxis("right").setLogMode(False)
        # Over fewer decades than this, pyqtgraph prints its minor labels on top of each other.
        self.plotItem.vb.setLimits(minYRange=4)
        self.curves = [self.curve(name, i) for i, name in enumerate(("cost", "primal", "dual"))]
        self.psnr = pg.PlotDataItem(pen=pg.mkPen(COLOURS[3], width=2))
        self.legend.setColumnCount(4)
        self.legend.setParentItem(self.plotItem)
        self.legend.anchor((0.5, 0), (0.5, 0), (0, -8))
        self.plotItem.layout.setContentsMargins(1, 18, 1, 1)
        self._right = pg.ViewBox(enableMouse=False, enableMenu=False)
        self._right.addItem(self.psnr)
        self.scene().addItem(self._right)
        self._right.setXLink(self.plotItem)
        self.getAxis("right").linkToView(self._right)
        self.plotItem.vb.sigResized.connect(self._align)
        self.hide()

    def show_run(self, session: Session) -> None:
        table = np.array(session.curves[:]).reshape(-1, 4).T
        table[1] /= table[1].max(initial=0) or 1
        for curve, values in zip(self.curves, table[1:], strict=True):
            curve.setData(table[0], np.where(values > 0, values, np.nan))
        scores = np.array([point for point in session.psnr[:] if np.isfinite(point[1])])
        self.psnr.setData(*scores.reshape(-1, 2).T)
        if bool(scores.size) != self.getAxis("right").isVisible():
            self.showAxis("right", bool(scores.size))
            self.legend.removeItem(self.psnr)
            if scores.size:
                self.legend.addItem(self.psnr, "PSNR")
        self.setVisible(bool(table.size))

    def clear_run(self) -> None:
        for curve in (*self.curves, self.psnr):
            curve.setData([], [])

    def _align(self) -> None:
        self._right.setGeometry(self.plotItem.vb.sceneBoundingRect())
