"""The live plots of a run."""

from typing import Any

import numpy as np
import pyqtgraph as pg

from napari_convinv.widgets.plots import COLOURS, Plot
from napari_convinv.widgets.reconstruct.session import Session


class ConvergencePlot(Plot):
    """Each iteration's relative change, and on the right the PSNR.

    The cost is not drawn: an adaptive prior changes its objective as it goes, so that can rise.
    ADMM's residuals are in a plot of their own.
    """

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, "Iteration", "Relative change", height=150)
        self.setObjectName("convergence")
        self.setToolTip("How far each iteration moves the image. It falls as the run converges.")
        self.residuals = Plot(viewer, "Iteration", "Relative residual", height=150)
        self.residuals.setObjectName("residuals")
        self.residuals.setToolTip("ADMM's primal and dual residuals, which vanish at a minimum.")
        for plot in (self, self.residuals):
            plot.setLogMode(y=True)
            # Over fewer decades than this, pyqtgraph prints its minor labels on top of each other.
            plot.plotItem.vb.setLimits(minYRange=3)
        self.initial = self.curve("Initial estimate", -1, width=2)
        self.curves = [
            self.curve("Solution", width=2),
            self.residuals.curve("Primal", 1),
            self.residuals.curve("Dual", 2),
        ]
        self.getAxis("right").setLogMode(False)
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
        _draw([self.initial], session.initial_curve[:])
        _draw(self.curves, session.curves[:])
        scores = np.array([point for point in session.psnr[:] if np.isfinite(point[1])])
        self.psnr.setData(*scores.reshape(-1, 2).T)
        if bool(scores.size) != self.getAxis("right").isVisible():
            self.showAxis("right", bool(scores.size))
        self.setVisible(session.step > 0)

    def clear_run(self) -> None:
        for curve in (self.initial, *self.curves, self.psnr):
            curve.setData([], [])

    def _align(self) -> None:
        self._right.setGeometry(self.plotItem.vb.sceneBoundingRect())


def _draw(curves: list[Any], rows: list[Any]) -> None:
    """Each row is a step and a value for each curve. The lines break where steps are missing."""
    steps, *columns = np.array(rows).reshape(-1, 1 + len(curves)).T
    for curve, values in zip(curves, columns, strict=True):
        joined = (np.diff(steps, append=0) == 1) & (values > 0) & (np.roll(values, -1) > 0)
        curve.setData(steps, np.where(values > 0, values, np.nan), connect=joined)
