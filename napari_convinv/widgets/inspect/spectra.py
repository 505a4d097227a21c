"""The tab of spectra: the mean, under the cursor, at pinned points and over drawn regions."""

from typing import Any

import numpy as np
from napari.layers import Points, Shapes
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_convinv.errors import ConvinvError
from napari_convinv.steps import finish
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.coordinates import placement
from napari_convinv.widgets.inspect import places
from napari_convinv.widgets.inspect.checklist import Checklist
from napari_convinv.widgets.inspect.spectrum_plot import SpectrumPlot
from napari_convinv.widgets.layers import layer_cube, remove_helper
from napari_convinv.widgets.plots import COLOURS
from napari_convinv.widgets.qt_utils import Note, Rows, row
from napari_convinv.widgets.workbench import Workbench

_CURSOR_MS, _MARKS_MS = 15, 120
_HOVER = "Move over the image for a pixel's spectrum. Drag the vertical line to change the band."
_CHANGES = ("data", "scale", "translate", "rotate", "affine", "metadata")


class SpectraTab(QWidget):
    """`at_cursor` and `marked` hold what is plotted; `means` stand in until the cursor moves."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench, self._viewer = bench, bench.viewer
        self.at_cursor: places.Spectra = []
        self.marked: places.Spectra = []
        self.means: places.Spectra = []
        self._position = tuple(self._viewer.cursor.position[-2:])
        self._own_layers: list[tuple[Any, str]] = []
        """The layers of marks that this tab added, each with the name that it was given."""
        self.layers, self.plot = Checklist(self._viewer), SpectrumPlot(self._viewer)
        self.points = LayerChooser(self._viewer, lambda _: 0, (Points,), name="points")
        self.shapes = LayerChooser(self._viewer, lambda _: 0, (Shapes,), name="regions")
        self.points.setToolTip("The Points layer at whose points spectra are plotted")
        self.shapes.setToolTip("The Shapes layer over whose shapes mean spectra are plotted")
        self.hint = Note(name="spectra_hint")
        pin = bench.button(
            "Pin points", "pin", self._pin, "Then click on the image to plot a spectrum"
        )
        draw = bench.button(
            "Draw regions", "draw", self._draw, "Then drag on the image to plot a mean"
        )
        exports = row(
            bench.button(
                "Export PNG…",
                "spectra_png",
                lambda: bench.export_png(self.plot, "spectra"),
                "Save this plot as a PNG image",
            ),
            bench.button("Export CSV…", "spectra_csv", self._export, "Save the plotted spectra"),
        )
        marks = Rows({"Points": row(self.points, pin), "Regions": row(self.shapes, draw)})
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for part in (self.layers, self.plot, self.hint, marks, exports):
            layout.addWidget(part)

        self._cursor_job, self._marks_job = bench.new_job(), bench.new_job()
        self._cursor_job.succeeded.connect(self._show_cursor)
        self._marks_job.succeeded.connect(self._show_marked)
        self._means_job = bench.new_job(announced=False)
        self._means_job.succeeded.connect(self._show_means)
        self._cursor_timer = self._timer(_CURSOR_MS, self._read_cursor)
        self._marks_timer = self._timer(_MARKS_MS, self._read_marks)
        self._viewer.cursor.events.position.connect(self._cursor_moved)
        self._viewer.layers.events.connect(self._layer_changed)
        self.layers.changed.connect(self._start_afresh)
        for chooser in (self.points, self.shapes):
            chooser.changed.connect(self._marks_timer.start)
        self._start_afresh()

    def showEvent(self, event: Any) -> None:
        self._read_means()

    def hideEvent(self, event: Any) -> None:
        if not event.spontaneous():
            self._remove_own_layers(only_empty=True)

    def _timer(self, milliseconds: int, action: Any) -> QTimer:
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(self._bench.guarded(action))
        return timer

    def _start_afresh(self) -> None:
        self._cursor_timer.stop()
        self._cursor_job.cancel()
        self._marks_job.cancel()
        self._means_job.cancel()
        self.at_cursor, self.marked, self.means = [], [], []
        self.plot.set_layers(self.layers.ticked)
        if self.layers.ticked:
            self.hint.setText(_HOVER)
        elif self.layers.count():
            self.hint.setText("Tick the layers whose spectra you want to compare.")
        else:
            self.hint.setText("Open a cube, or a sample from File > Open Sample, to see spectra.")
        self._marks_timer.start()

    def _cursor_moved(self) -> None:
        """A slider moves the cursor too, but not to another pixel."""
        position = tuple(self._viewer.cursor.position[-2:])
        if position != self._position:
            self._position = position
            self._cursor_outdated()

    def _cursor_outdated(self) -> None:
        if not (self._cursor_timer.isActive() or self._bench.isHidden()):
            self._cursor_timer.start()

    def _layer_changed(self, event: Any) -> None:
        if event.type in _CHANGES and not self._marks_timer.isActive():
            self._marks_timer.start()
            if self.at_cursor:
                self._cursor_outdated()

    def _read_means(self) -> None:
        if self.isVisible() and self.layers.ticked and not self.at_cursor:
            self._means_job.restart(places.reading_steps(places.mean_traces(self.layers.ticked)))

    def _show_means(self, spectra: places.Spectra) -> None:
        if spectra and not self.at_cursor:
            self.means = spectra
            self.plot.show_cursor(spectra)

    def _remove_own_layers(self, only_empty: bool) -> None:
        layers = self._viewer.layers
        for layer, name in self._own_layers:
            if not (only_empty and len(layer.data)):
                remove_helper(self._viewer, layer, name)
        self._own_layers = [pair for pair in self._own_layers if pair[0] in layers]

    def _read_cursor(self) -> None:
        layers = self.layers.ticked
        traces = places.point_traces(places.CURSOR, self._viewer.cursor.position, layers)
        if all(isinstance(layer_cube(layer).data, np.ndarray) for layer in layers):
            self._show_cursor(finish(places.reading_steps(traces)))
        elif not self._cursor_job.start(places.reading_steps(traces)):
            self._cursor_timer.start()

    def _show_cursor(self, spectra: places.Spectra) -> None:
        if spectra:  # the last ones stay while the cursor travels to the export buttons
            self.at_cursor, self.means = spectra, []
            self.plot.show_cursor(spectra)

    def _read_marks(self) -> None:
        if self._marks_job.running:
            self._marks_timer.start()
            return
        if not self.layers.count():
            self._remove_own_layers(only_empty=False)
        self._read_means()
        marked = [each for each in (self.points.layer, self.shapes.layer) if each is not None]
        for layer in marked:
            layer.refresh_text()  # the labels count the places, and some may have been deleted
            if len(layer.data) > places.MOST_PLACES:
                self.hint.setText(f"Only the first {places.MOST_PLACES} of {layer.name} are shown.")
        traces = places.marked_traces(self.points.layer, self.shapes.layer, self.layers.ticked)
        if traces:
            self._marks_job.start(places.reading_steps(traces))
        else:
            self._show_marked([])

    def _show_marked(self, spectra: places.Spectra) -> None:
        self.marked = spectra
        self.plot.show_marked(spectra)

    def _pin(self) -> None:
        if self.points.layer is None:
            size = self._mark_size()
            pins = self._viewer.add_points(
                name="Pinned points", size=size, face_color=COLOURS[1], **self._marking("P")
            )
            self._own_layers.append((pins, pins.name))
            self.points.choose(pins)
        self._activate(self.points.layer, "add", "Click on the image to pin its spectrum.")

    def _draw(self) -> None:
        if self.shapes.layer is None:
            style = {"edge_width": self._mark_size() / 4, "edge_color": COLOURS[1]}
            regions = self._viewer.add_shapes(
                name="Regions", face_color="transparent", **style, **self._marking("R")
            )
            self._own_layers.append((regions, regions.name))
            self.shapes.choose(regions)
        self._activate(self.shapes.layer, "add_rectangle", "Drag on the image to plot a mean.")

    def _first_layer(self) -> Any:
        if not self.layers.ticked:
            raise ConvinvError("No cube is ticked: open one, and tick it in the list.")
        return self.layers.ticked[0]

    def _mark_size(self) -> float:
        return max(layer_cube(self._first_layer()).data.shape[-2:]) / 50

    def _marking(self, letter: str) -> dict[str, Any]:
        """Marks have no band axis, so they stay in view as the slider moves."""
        text = {
            "string": letter + "{index}",
            "color": COLOURS[1],
            "anchor": "upper_left",
            "size": 9,
        }
        return {"ndim": 2, "text": text} | placement(self._first_layer(), 2)

    def _activate(self, layer: Any, mode: str, advice: str) -> None:
        layers = self._viewer.layers
        layers.move(layers.index(layer), len(layers))
        layers.selection.active = layer
        layer.visible, layer.mode = True, mode
        self._bench.say(advice)

    def _export(self) -> None:
        rows = [
            (trace.place, trace.layer, band, "" if nm is None else nm[band], value, sigma[band])
            for trace, values in self.means + self.at_cursor + self.marked
            for nm in [trace.wavelengths_nm]
            for sigma in [[""] * len(values) if trace.sigma is None else trace.sigma]
            for band, value in enumerate(values)
        ]
        if not rows:
            raise ConvinvError("There is no spectrum yet: move over the image, or pin a point.")
        header = ("place", "layer", "band", "wavelength_nm", "value", "standard_error")
        self._bench.export_csv("spectra", header, rows)
