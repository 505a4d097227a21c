"""The choice of measurements, PSFs and truth among the layers."""

import math
from dataclasses import replace
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QVBoxLayout, QWidget

from napari_convinv.analysis.wording import plain
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.axis_inference import suggested_axes
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.layers import (
    layer_cube,
    layer_files,
    layer_role,
    layer_shape,
)
from napari_convinv.widgets.qt_utils import Note, Rows, button, row, shrinkable
from napari_convinv.widgets.reconstruct import ranking
from napari_convinv.widgets.reconstruct.axes import AxesChooser
from napari_convinv.widgets.reconstruct.given import Given
from napari_convinv.widgets.reconstruct.readings import (
    OWN,
    SHARED,
    VIEWS,
    problem_sentence,
    readings,
)

_ASK = "choose…"


class InputsView(QWidget):
    """A sentence on the problem, the layer lists, and a question if the PSFs can be read two ways.

    The list `truth` is for its owner to place, and the button `change` for it to show and serve.
    """

    changed = Signal()
    measurements_changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self._problem: str | None = None
        self.measurements = LayerChooser(viewer, ranking.as_measurements, name="measurements")
        self.psf = LayerChooser(
            viewer, lambda layer: ranking.as_psf(layer, self.measurements.layer), name="psf"
        )
        self.truth = LayerChooser(
            viewer,
            lambda layer: ranking.as_truth(layer, self.measurements.layer, self.psf.layer),
            name="truth",
        )
        self.axes, self.reading = AxesChooser(), QComboBox()
        self.reading.setObjectName("reading")
        self.truth.setToolTip("Optional. It is used for scores only, never by the solver.")
        self.sentence = Note(name="problem")
        self.change = button("Change", "change_data", tooltip="Open other files, or correct a role")
        self.change.setFixedWidth(70)
        self._rows = rows = Rows()
        rows.add("Measurements", self.measurements, "The blurred images, one or a stack.")
        rows.add("Axes", self.axes, "Depth is deblurred. Channels and times are solved apart.")
        rows.add("PSF", self.psf, "One PSF, a stack, or a bank (measurements, bands, rows, cols).")
        rows.add("The PSFs are", shrinkable(self.reading), "What the PSF layer's planes stand for.")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(row(self.sentence, self.change))
        layout.addWidget(rows)
        self.change.hide()
        self.changed.connect(self._describe)
        self.measurements.changed.connect(self._measured)
        self.psf.changed.connect(self._paired)
        self.axes.currentIndexChanged.connect(self._paired)
        self.reading.currentIndexChanged.connect(self.changed)
        self._had_measurements = False
        self._measured()

    def missing(self) -> str:
        """What the user must do before a run, if anything."""
        if self.measurements.layer is None:
            return "There are no measurements: open your files, or try File > Open Sample."
        if self.psf.layer is None:
            others = [each.name for each in self._viewer.layers if layer_role(each) == "psf"]
            if others:
                return (
                    f"There is no PSF for these measurements: {others[-1]} came with others. "
                    "Choose it under PSF if it fits, or open or make another."
                )
            return "There is no PSF: open one, or make one on the PSF tab."
        if self.reading.currentText() == _ASK:
            count = ranking.plane_count(self.measurements.layer)
            return (
                f"The data has {count} measurements and the PSF layer "
                f"has shape {layer_shape(self.psf.layer)}: say what the PSFs are, or choose others."
            )
        return ""

    def given(self) -> Given:
        if self.missing():
            raise ConvinvError(self.missing())
        layers = self.measurements.layer, self.psf.layer
        measurements, axes = self.named_measurements()
        return Given(
            measurements,
            layer_cube(layers[1]),
            reading=self.reading.currentText() or None,
            truth=None if self.truth.layer is None else layer_cube(self.truth.layer),
            files=tuple(path for layer in layers for path in layer_files(layer)[:1]),
            axes=axes,
        )

    def named_measurements(self) -> tuple[Cube, str | None]:
        """The measurements with the letters that were chosen or proposed, and those letters."""
        cube, letters = layer_cube(self.measurements.layer), self.axes.letters
        if letters is None and self.measurements.layer.rgb and cube.data.ndim == 3:
            # A colour picture's channels share a prior, through the readings of its PSFs.
            return replace(cube, axes=None), None
        if letters in (None, "yx"):
            letters = suggested_axes(cube, self.psf.layer and layer_cube(self.psf.layer))
        if letters is None or letters == cube.axes:
            return cube, letters
        named = replace(cube, axes=letters, wavelengths_nm=None)
        if named.band_axis == cube.band_axis and set(letters) & set("ck"):
            named = replace(named, wavelengths_nm=cube.wavelengths_nm)
        return named, named.axes

    def letters(self) -> str | None:
        """Those of `named_measurements`; None too if it refuses."""
        try:
            return self.named_measurements()[1]
        except ConvinvError:
            return None

    def take(self, layers: dict[str, Any]) -> None:
        """Choose among `layers` by their roles, without tying the user to them."""
        for role in ("measurements", "psf", "truth"):
            if role in layers:
                getattr(self, role).release()

    def adopt(self, psf: Any) -> None:
        """Choose a PSF layer that was made for the measurements, and read a stack as it implies."""
        self.psf.choose(psf)
        own, measurements = psf.metadata.get("axes"), self.measurements.layer
        if not (own and measurements is not None and self.axes.letters is None):
            return
        shape = layer_shape(measurements)
        if len(shape) == 3 and shape[0] > 1 and not measurements.rgb and self._mixes():
            self.axes.set_letters("zyx" if "z" in own else "cyx")

    def companion(self, role: str) -> Any:
        """The layer with this role that was opened with the measurements, or None."""
        problem = ranking.problem_of(self.measurements.layer)
        fellows = (
            each for each in self._viewer.layers if problem and ranking.problem_of(each) == problem
        )
        return next((each for each in fellows if layer_role(each) == role), None)

    def _describe(self) -> None:
        psf = self.psf.layer
        if self.measurements.layer is None:
            self.sentence.setText("No measurements are open.")
            return
        try:
            cube, axes = self.named_measurements()
        except ConvinvError as error:
            self.sentence.setText(plain(error))
            return
        self.axes.show_proposal(None if self.axes.letters else axes)
        psf_shape = psf and layer_shape(psf)
        if psf_shape and psf.metadata.get("axes") == "zcyx":
            psf_shape = (psf_shape[1], psf_shape[0], *psf_shape[2:])
        sentence = problem_sentence(cube.data.shape, axes, psf_shape)
        foreign = psf is not None and ranking.is_foreign(psf, self.measurements.layer)
        self.sentence.setText(sentence + " The PSF came with other measurements." * foreign)

    def _mixes(self) -> bool:
        """Whether the measurements are a stack of frames that mix."""
        return self.measurements.layer is not None and self.letters() in (None, "kyx")

    def _measured(self) -> None:
        layer = self.measurements.layer
        shape = () if layer is None else layer_shape(layer)
        own = None if layer is None else layer.metadata.get("axes")
        # Settings that were restored in an empty viewer are meant for the first measurements.
        self.axes.offer(len(shape), own, keep=not self._had_measurements)
        self._had_measurements = layer is not None
        self._rows.show_row(self.axes, math.prod(shape[:-2]) > 1 or self.axes.letters is not None)
        self._paired()
        self.measurements_changed.emit()

    def _paired(self) -> None:
        problem, self._problem = self._problem, ranking.problem_of(self.measurements.layer)
        for chooser in (self.psf, self.truth):
            if problem != self._problem:
                chooser.release()
            else:
                chooser.refresh()
        measurements, psf = self.measurements.layer, self.psf.layer
        choices = []
        if psf is not None and self._mixes():
            choices = readings(layer_shape(psf), ranking.plane_count(measurements))
        # Colour channels do not mix; any other stack is read as the solver would read it.
        likely = (OWN, SHARED) if choices and measurements.rgb else (VIEWS,)
        first = next((choice for choice in choices if choice in likely), _ASK)
        self.reading.clear()
        self.reading.addItems(list(dict.fromkeys([first, *choices])) if choices else [])
        self._rows.show_row(self.reading, bool(choices))
        self.changed.emit()
