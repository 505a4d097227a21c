"""The choice of measurements, PSFs and truth among the layers."""

from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.layers import layer_array, layer_cube, layer_role, layer_shape
from napari_convinv.widgets.panel import Rows, shrinkable
from napari_convinv.widgets.reconstruct.readings import OWN, SHARED, VIEWS, readings
from napari_convinv.widgets.reconstruct.session import Given

_ASK = "choose…"


class InputsView(Rows):
    """Three layer lists, and a question when the PSFs can be read in more than one way."""

    changed = Signal()
    measurements_changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.measurements = LayerChooser(viewer, _rank_measurements, name="measurements")
        self.psf = LayerChooser(viewer, self._rank_psf, name="psf")
        self.truth = LayerChooser(viewer, self._rank_truth, name="truth")
        self.reading = QComboBox()
        self.reading.setObjectName("reading")
        self.add("Measurements", self.measurements, "The blurred images, one or a stack.")
        self.add("PSF", self.psf, "One PSF, a stack, or a bank (measurements, bands, rows, cols).")
        self.add("The PSFs are", shrinkable(self.reading), "What the PSF layer's planes stand for.")
        self.add("Truth", self.truth, "Optional. It is used for scores only, never by the solver.")
        self.measurements.changed.connect(self.measurements_changed)
        for chooser in (self.measurements, self.psf):
            chooser.changed.connect(self._paired)
        self.reading.currentIndexChanged.connect(self.changed)
        self._paired()

    def missing(self) -> str:
        """What the user must do before a run, if anything."""
        if self.measurements.layer is None:
            return (
                "There are no measurements: open them with Load cube, simulate them with Design "
                "photon sieve, or try File > Open Sample."
            )
        if self.psf.layer is None:
            return "There is no PSF: open one with Load cube, or make one with Design photon sieve."
        if self.reading.currentText() == _ASK:
            return (
                f"The data has {_count(self.measurements.layer)} measurements and the PSF layer "
                f"has shape {layer_shape(self.psf.layer)}: say what the PSFs are, or choose others."
            )
        return ""

    def given(self) -> Given:
        if self.missing():
            raise ConvinvError(self.missing())
        layers = self.measurements.layer, self.psf.layer
        return Given(
            layer_cube(layers[0]),
            layer_cube(layers[1]),
            reading=self.reading.currentText() or None,
            truth=None if self.truth.layer is None else layer_cube(self.truth.layer),
            files=tuple(layer.source.path for layer in layers if layer.source.path),
        )

    def _paired(self) -> None:
        self.psf.refresh()
        self.truth.refresh()
        measurements, psf = self.measurements.layer, self.psf.layer
        choices = []
        if measurements is not None and psf is not None:
            choices = readings(layer_shape(psf), _count(measurements))
        # Colour channels do not mix; any other stack is read as the solver would read it.
        likely = (OWN, SHARED) if choices and measurements.rgb else (VIEWS,)
        first = next((choice for choice in choices if choice in likely), _ASK)
        self.reading.clear()
        self.reading.addItems(list(dict.fromkeys([first, *choices])) if choices else [])
        self.show_row(self.reading, bool(choices))
        self.changed.emit()

    def _rank_psf(self, layer: Any) -> tuple[Any, ...] | None:
        role, shape, image = layer_role(layer), layer_shape(layer), self.measurements.layer
        if role not in ("psf", None) or layer == image:
            return None
        count = 1 if image is None else _count(image)
        planes = shape[-4] if len(shape) > 3 else _count(layer)
        fits = planes == count or (count == 1 and len(shape) == 3)
        if role == "psf":
            return True, fits
        return False, fits, len(shape) > 3, -shape[-2] * shape[-1], _peakiness(layer)

    def _rank_truth(self, layer: Any) -> int | None:
        image, psf = self.measurements.layer, self.psf.layer
        if image is None or layer == image or layer_role(layer) not in ("truth", "scene"):
            return None
        bank = () if psf is None else layer_shape(psf)
        fits = len(bank) < 4 or bank[-3] == _count(layer)
        return 0 if fits and layer_shape(layer)[-2:] == layer_shape(image)[-2:] else None


def _count(layer: Any) -> int:
    return (1, *layer_shape(layer)[:-2])[-1]


def _rank_measurements(layer: Any) -> tuple[Any, ...] | None:
    role, shape = layer_role(layer), layer_shape(layer)
    if role == "measurements":
        return (True,)
    if role is not None:
        return None
    return False, len(shape) < 4, shape[-2] * shape[-1], -_peakiness(layer)


def _peakiness(layer: Any) -> float:
    """Peak over mean, which tells a PSF from an image of the same size. Lazy data is not read."""
    data = layer_array(layer)
    if not isinstance(data, np.ndarray) or not data.size:
        return 0.0
    plane = data[(0,) * (data.ndim - 2)]
    step = 1 + max(plane.shape) // 512
    light = np.nan_to_num(np.abs(plane[::step, ::step]).astype(float), posinf=0)
    return float(np.ptp(light) / ((light - light.min()).mean() or 1))
