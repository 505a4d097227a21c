"""The plot of spectra, with a marker that is tied to the band slider."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_convinv.widgets.inspect.places import Spectra, Trace
from napari_convinv.widgets.layers import layer_cube
from napari_convinv.widgets.overlay import band_index, turn_to
from napari_convinv.widgets.plots import COLOURS, Plot

_STYLES = (Qt.PenStyle.DashLine, Qt.PenStyle.DotLine, Qt.PenStyle.DashDotLine)


class SpectrumPlot(Plot):
    """Each layer has a colour. With only one layer, each marked place has."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer, "Band", "Intensity", height=280)
        self.setObjectName("spectra")
        self.setToolTip(
            "Intensity in each band, shaded by any 95% interval. Drag the line to change band."
        )
        self._layers: list[Any] = []
        self._in_nm = False
        self.cursor_curves: dict[str, Any] = {}
        self._marks: list[Any] = []
        self._cursor_intervals: list[Any] = []
        self.marker = pg.InfiniteLine(movable=True, pen=pg.mkPen(COLOURS[-1], width=2))
        self.marker.sigDragged.connect(self._move_slider)
        self.marker.sigPositionChangeFinished.connect(self._move_marker)
        viewer.dims.events.point.connect(self._move_marker)
        viewer.dims.events.order.connect(self._move_marker)

    def set_layers(self, layers: list[Any]) -> None:
        """Start afresh with these layers."""
        self.clear()
        self._layers, self._marks, self._cursor_intervals = layers, [], []
        self._in_nm = all(layer_cube(layer).wavelengths_nm is not None for layer in layers)
        self.setLabel("bottom", "Wavelength (nm)" if self._in_nm else "Band")
        self.setLabel("left", "Intensity")
        self.cursor_curves = {
            layer.name: self.curve(_short(layer.name), index, width=2)
            for index, layer in enumerate(layers)
        }
        self.addItem(self.marker, ignoreBounds=True)
        if layers:
            ends = np.concatenate([self._bands(layer) for layer in layers])
            self.setXRange(ends.min(), ends.max(), padding=0.04)
        self._move_marker()

    def show_cursor(self, spectra: Spectra) -> None:
        """Fill the solid curves, and name their place on the axis."""
        self.setLabel("left", f"Intensity ({spectra[0][0].place})")
        found = {trace.layer: self._points(trace, values) for trace, values in spectra}
        for name, curve in self.cursor_curves.items():
            x, y = found.get(name, ([], []))
            curve.setData(x, y, symbol="o" if len(x) == 1 else None)
        for item in self._cursor_intervals:
            self.removeItem(item)
        names = list(self.cursor_curves)
        self._cursor_intervals = [
            item
            for trace, values in spectra
            if trace.layer in names
            for item in self._interval(trace, values, names.index(trace.layer))
        ]

    def show_marked(self, spectra: Spectra) -> None:
        for mark in self._marks:
            self.removeItem(mark)
        self._marks = []
        names = list(self.cursor_curves)
        places = list(dict.fromkeys(trace.place for trace, _ in spectra))
        for trace, values in spectra:
            if trace.layer not in names:
                continue
            place = places.index(trace.place)
            colour = names.index(trace.layer) if len(names) > 1 else place + 1
            x, y = self._points(trace, values)
            curve = self.curve(None, colour, width=2, style=_STYLES[place % len(_STYLES)])
            curve.setData(x, y)
            label = pg.TextItem(trace.place, COLOURS[colour % len(COLOURS)], anchor=(0.5, 1))
            known = np.flatnonzero(~np.isnan(y))
            at = known[len(known) * (place + 1) // (len(places) + 1)]  # so that none collide
            label.setPos(x[at], y[at])
            label.setVisible(trace.layer == names[0])
            self.addItem(label, ignoreBounds=True)
            self._marks += [curve, label, *self._interval(trace, values, colour)]

    def _interval(self, trace: Trace, values: np.ndarray, colour: int) -> list[Any]:
        if trace.sigma is None:
            return []
        return self.shade(*self._points(trace, values), self._points(trace, trace.sigma)[1], colour)

    def _points(self, trace: Trace, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self._abscissa(trace.wavelengths_nm, len(values))
        order = np.argsort(x, kind="stable")
        return x[order], values[order]

    def _abscissa(self, wavelengths_nm: np.ndarray | None, count: int) -> np.ndarray:
        return wavelengths_nm if self._in_nm and wavelengths_nm is not None else np.arange(count)

    def _bands(self, layer: Any) -> np.ndarray:
        cube = layer_cube(layer)
        return self._abscissa(cube.wavelengths_nm, cube.data.shape[0])

    def _move_marker(self) -> None:
        band = band_index(self._viewer, self._layers[0]) if self._layers else None
        self.marker.setVisible(band is not None)
        if band is not None and not self.marker.moving:
            self.marker.setValue(self._bands(self._layers[0])[band])

    def _move_slider(self) -> None:
        layer = self._layers[0]
        band = np.argmin(np.abs(self._bands(layer) - self.marker.value()))
        turn_to(self._viewer, layer, -3, int(band))


def _short(name: str) -> str:
    return name if len(name) <= 32 else f"{name[:15]}…{name[-16:]}"
