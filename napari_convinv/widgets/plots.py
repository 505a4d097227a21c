"""Plots that follow napari's theme."""

from typing import Any

import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize

# Okabe and Ito's colours, which stay apart for colour-blind readers and on either theme.
COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#0072b2", "#b8a800", "#999999")


class Plot(pg.PlotWidget):
    """A pyqtgraph plot of fixed height, with a legend of its named curves."""

    def __init__(
        self, viewer: Any, x_label: str = "", y_label: str = "", height: int = 170
    ) -> None:
        super().__init__(enableMenu=False)
        self._viewer = viewer
        self.setFixedHeight(height)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.legend = self.addLegend(offset=(-2, 1), labelTextSize="8pt", verSpacing=-7)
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

    def legend_above(self) -> None:
        """Put the legend in one row over the plot, where it hides no curve."""
        self.legend.setColumnCount(4)
        self.legend.setParentItem(self.plotItem)
        self.legend.anchor((0.5, 0), (0.5, 0), (0, -8))
        self.plotItem.layout.setContentsMargins(1, 18, 1, 1)

    def sizeHint(self) -> QSize:
        return QSize(200, self.height())

    def wheelEvent(self, event: Any) -> None:
        event.ignore()

    def _follow_theme(self) -> None:
        theme = get_theme(self._viewer.theme)
        text = theme.text.as_hex()
        self.setBackground(theme.background.as_hex())
        self.legend.setLabelTextColor(text)
        for _, label in self.legend.items:
            label.setText(label.text)
        for side in ("left", "bottom", "right", "top"):
            self.getAxis(side).setPen(text)
            self.getAxis(side).setTextPen(text)
