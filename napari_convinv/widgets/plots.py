"""Plots that follow napari's theme."""

from html import escape
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QGraphicsTextItem

from napari_convinv.error_bars.result import COVERAGE_FACTOR

# Okabe and Ito's colours, which stay apart for colour-blind readers and on either theme.
COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#0072b2", "#b8a800", "#999999")


class Legend(QGraphicsTextItem):
    """The names of a plot's curves, wrapped in a margin above the data area.

    pyqtgraph calls `addItem` and `removeItem` as named curves come and go.
    """

    def __init__(self, plot: pg.PlotItem) -> None:
        super().__init__(plot)
        self._entries: dict[Any, str] = {}
        plot.geometryChanged.connect(self._lay_out)

    def addItem(self, curve: Any, name: str) -> None:
        pen = pg.mkPen(curve.opts["pen"])
        stroke = "━━" if pen.style() == Qt.PenStyle.SolidLine else "╍╍"
        sample = f'<span style="color: {pen.color().name()}">{stroke}</span>'
        self._entries[curve] = f"{sample}&nbsp;{escape(name).replace(' ', '&nbsp;')}"
        self._lay_out()

    def removeItem(self, curve: Any) -> None:
        if self._entries.pop(curve, None):
            self._lay_out()

    def _lay_out(self) -> None:
        plot: Any = self.parentItem()
        entries = "&nbsp;&nbsp; ".join(self._entries.values())
        self.setHtml(f'<div align="center" style="font-size: 8pt">{entries}</div>')
        self.setTextWidth(plot.width())
        plot.layout.setContentsMargins(1, self.boundingRect().height() if entries else 1, 1, 1)
        plot.layout.activate()


class Plot(pg.PlotWidget):
    """A pyqtgraph plot of fixed height, under a legend of its named curves."""

    def __init__(
        self, viewer: Any, x_label: str = "", y_label: str = "", height: int = 170
    ) -> None:
        super().__init__(enableMenu=False)
        self._viewer = viewer
        self.setFixedHeight(height)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.legend = self.plotItem.legend = Legend(self.plotItem)
        for side, label in (("bottom", x_label), ("left", y_label)):
            self.getAxis(side).enableAutoSIPrefix(False)
            if label:
                self.setLabel(side, label)
        viewer.events.theme.connect(self._follow_theme)
        self._follow_theme()

    def curve(self, name: str | None, colour: int = 0, **pen: Any) -> Any:
        """Add an empty curve in one of `COLOURS`; fill it with ``setData(x, y)``."""
        made = pg.mkPen(COLOURS[colour % len(COLOURS)], **pen)
        return self.plot(name=name, pen=made, connect="finite")

    def shade(self, x: Any, y: Any, sigma: Any, colour: int = 0) -> list[Any]:
        """Add the 95% interval of a curve with these standard errors. Returns the items added."""
        known, brush = np.isfinite(y + sigma), QColor(COLOURS[colour % len(COLOURS)])
        brush.setAlpha(60)
        ends = ((y + sign * COVERAGE_FACTOR * sigma)[known] for sign in (-1, 1))
        low, high = (pg.PlotCurveItem(x[known], each, pen=pg.mkPen(None)) for each in ends)
        items = [low, high, pg.FillBetweenItem(low, high, brush)]
        for item in items:
            item.setZValue(-1)
            self.addItem(item)
        return items

    def sizeHint(self) -> QSize:
        return QSize(200, self.height())

    def wheelEvent(self, event: Any) -> None:
        event.ignore()

    def _follow_theme(self) -> None:
        theme = get_theme(self._viewer.theme)
        text = theme.text.as_hex()
        self.setBackground(theme.background.as_hex())
        self.legend.setDefaultTextColor(QColor(text))
        for side in ("left", "bottom", "right", "top"):
            self.getAxis(side).setPen(text)
            self.getAxis(side).setTextPen(text)
