"""Draws a `Figure`, in the panel or in a window of its own."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QVBoxLayout, QWidget

from napari_convinv.widgets.design.figures import Figure
from napari_convinv.widgets.plots import COLOURS, Plot
from napari_convinv.widgets.qt_utils import Note, row
from napari_convinv.widgets.workbench import Workbench

_MOST_TICKS = 6
_DECADES = 7
_LOG_AXIS_PX = 72


class _Canvas(Plot):
    def draw(self, figure: Figure) -> None:
        self.clear()
        self.setLabel("bottom", figure.x_label)
        self.setLabel("left", figure.y_label)
        self.setLogMode(y=figure.log and figure.image is None)
        # pyqtgraph leaves too little room for a label such as 0.0001.
        self.getAxis("left").setWidth(_LOG_AXIS_PX if figure.log and figure.curves else None)
        self.invertY(bool(figure.columns))
        self.setAspectLocked(False)
        rows = [str(row + 1) for row in range(round(figure.box[3]))] if figure.columns else []
        for side, names in (("bottom", figure.columns), ("left", rows)):
            ticks = list(enumerate(names, 1))[::-1][:: 1 + len(names) // (_MOST_TICKS + 1)]
            self.getAxis(side).setTicks([ticks] if names else None)
        if figure.image is not None:
            item = pg.ImageItem(figure.image, axisOrder="row-major", autoDownsample=True)
            item.setColorMap("inferno" if figure.log else pg.ColorMap(None, ["k", "w"]))
            item.setLevels(figure.levels)
            item.setRect(*figure.box)
            self.addItem(item)
            down, across = figure.image.shape
            self.setAspectLocked(True, across / figure.box[2] * figure.box[3] / down)
        if figure.curves is not None:
            x, values = figure.curves
            floor = values.max() / 10**_DECADES if figure.log else 0
            colours = pg.colormap.get("turbo").map(np.linspace(0.1, 0.9, len(values)), "qcolor")
            for line, colour in zip(values, colours, strict=True):
                if figure.has_points:
                    self.curve(None, width=2).setData(
                        x, line, symbol="o", symbolSize=6, symbolBrush=COLOURS[0]
                    )
                else:
                    self.plot(x, np.maximum(line, floor), pen=colour)
            if figure.noise is not None:
                noise = self.curve("Noise level", -1, width=3, style=Qt.PenStyle.DashLine)
                noise.setData(x[x > 0], figure.noise[x > 0])
        self.enableAutoRange()
        if figure.curves is not None and figure.has_points:
            self.setYRange(0, 1.05 * figure.curves[1].max(), padding=0)


class _ZoomingCanvas(_Canvas):
    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self.setMinimumHeight(200)
        self.setMaximumHeight(10_000)
        self.setMouseEnabled(True, True)
        self.showButtons()

    def wheelEvent(self, event: Any) -> None:
        pg.PlotWidget.wheelEvent(self, event)


class FigureView(QWidget):
    """A figure over its caption. `name` starts the Qt names of its parts, and its file's name."""

    def __init__(self, bench: Workbench, name: str, hint: str, height: int) -> None:
        super().__init__()
        self._bench = bench
        self.figure: Figure | None = None
        self.canvas = _Canvas(bench.viewer, height=height)
        self.caption = Note(name=f"{name}_caption")
        self._buttons = row(
            bench.button(
                "Enlarge", f"{name}_enlarge", self._enlarge, "Open it in a window, to zoom in"
            ),
            bench.button(
                "Export PNG…",
                f"{name}_png",
                lambda: bench.export_png(self.canvas, name),
                "Save this figure as a PNG image",
            ),
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (self.canvas, self.caption, self._buttons):
            layout.addWidget(part)
        self.show_text(hint)

    def show_figure(self, figure: Figure) -> None:
        self.canvas.draw(figure)
        self.canvas.setToolTip(f"<p>{figure.caption}</p>")
        self._hold(figure, figure.caption)

    def show_text(self, text: object) -> None:
        """Put `text` in place of the figure."""
        self._hold(None, str(text))

    def _hold(self, figure: Figure | None, caption: str) -> None:
        self.figure = figure
        self.caption.setText(caption)
        for part in (self.canvas, self._buttons):
            part.setVisible(figure is not None)

    def _enlarge(self) -> None:
        assert self.figure is not None
        window, canvas = QDialog(self), _ZoomingCanvas(self._bench.viewer)
        window.setWindowTitle("Scroll to zoom, drag to move")
        window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        layout = QVBoxLayout(window)
        layout.addWidget(canvas, 1)
        layout.addWidget(Note(self.figure.caption))
        canvas.draw(self.figure)
        window.resize(760, 700)
        window.show()
