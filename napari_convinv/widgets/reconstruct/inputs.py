"""The choice of measurements, PSFs and truth among the layers."""

import math
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QWidget

from napari_convinv.analysis.wording import plain
from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.channels import (
    channel_layers,
)
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.layers import layer_cube, layer_files, layer_role, layer_shape
from napari_convinv.widgets.qt_utils import Note, Rows, button, lay_out, row, shrinkable
from napari_convinv.widgets.reconstruct import ranking
from napari_convinv.widgets.reconstruct.axes import AxesChooser
from napari_convinv.widgets.reconstruct.channels_view import ChannelsView
from napari_convinv.widgets.reconstruct.chosen import ChosenLayers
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
    `favourite` gives the layer of the latest run, which an unrelated image does not displace.
    """

    changed = Signal()
    measurements_changed = Signal()

    def __init__(self, viewer: Any, favourite: Callable[[], Any]) -> None:
        super().__init__()
        self._viewer = viewer
        self._problem: str | None = None
        self._favourite = favourite
        self.others = ChannelsView(viewer)
        self.measurements = LayerChooser(viewer, self._rank_measurements, name="measurements")
        self.psf = LayerChooser(viewer, self._rank_psf, name="psf")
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
        rows.add("Measurements", self.measurements, "The blurred image or stack.")
        rows.add("Axes", self.axes, "z is deconvolved. Channels and time points are solved apart.")
        rows.add("PSF", self.psf, "The point-spread function: one, a stack, or a bank.")
        rows.add("The PSFs are", shrinkable(self.reading), "What the PSF layer's planes stand for.")
        lay_out(self, row(self.sentence, self.change), rows, self.others)
        self.change.hide()
        self.changed.connect(self._describe)
        self.measurements.changed.connect(self._measured)
        for signal in (self.psf.changed, self.others.changed, self.axes.currentIndexChanged):
            signal.connect(self._paired)
        self.reading.currentIndexChanged.connect(self.changed)
        viewer.layers.events.connect(self._regroup, position="last")
        self._had_measurements = False
        self._measured()

    def offer(self, ways: QWidget) -> None:
        """Show `ways` to get a PSF whenever there are measurements that lack one."""

        def follow() -> None:
            ways.setVisible(self.measurements.layer is not None and self.psf.layer is None)

        layout = self.layout()
        assert layout is not None
        layout.addWidget(ways)
        self.changed.connect(follow)
        follow()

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
            is_unnamed = self._mixes() and self.measurements.layer.ndim == 3
            hint = " For a z-stack, first set Axes to z." * (
                is_unnamed and ranking.plane_count(self.measurements.layer) > 1
            )
            return f"There is no PSF: open, compute or estimate one.{hint}"
        if self.reading.currentText() == _ASK:
            count = ranking.plane_count(self.measurements.layer)
            return (
                f"The data has {count} frames and the PSF layer "
                f"has shape {layer_shape(self.psf.layer)}: say what the PSFs are, or choose others."
            )
        return ""

    def chosen(self, with_psf: bool = True) -> ChosenLayers:
        """What the lists say. Without the PSF, the axes are not proposed to suit it."""
        psf, included = self.psf.layer if with_psf else None, []
        for channel in self.others.included:
            chooser = self.others.chooser(channel)
            included.append((channel, (chooser and chooser.layer) or psf))
        layer = self.measurements.layer
        return ChosenLayers(layer, psf, self.axes.letters, self.others.channels, included)

    def given(self) -> Given:
        if self.missing():
            raise ConvinvError(self.missing())
        chosen = self.chosen()
        measurements, axes = chosen.measurements()
        return Given(
            measurements,
            chosen.psfs(axes),
            reading=self.reading.currentText() or None,
            truth=None if self.truth.layer is None else layer_cube(self.truth.layer),
            files=tuple(
                path for each in (chosen.layer, chosen.psf) for path in layer_files(each)[:1]
            ),
            axes=axes,
            layers=len(chosen.included),
            rgb=chosen.layer.rgb,
        )

    def letters(self) -> str | None:
        """The measurements', as chosen or proposed; None too if there are none that fit."""
        try:
            return self.chosen().measurements(with_values=False)[1]
        except ConvinvError:
            return None

    def take(self, layers: dict[str, Any]) -> None:
        """Choose among `layers` by their roles, without tying the user to them."""
        for role in ("measurements", "psf", "truth"):
            if role in layers:
                getattr(self, role).release()

    def adopt(self, *psfs: Any) -> None:
        """Choose PSF layers that are meant for the measurements, and read a stack as they imply."""
        measurements, channels = self.measurements.layer, self.others.channels
        pairs = {each: ranking.psf_of_channel(each, channels, psfs) for each in channels}
        if any(pairs.values()):
            # A channel that none of them is meant for keeps the PSF that it has.
            pairs = {each: pairs[each] or own for each, own in self.chosen().included}
        psf = pairs.get(measurements) or psfs[0]
        self.psf.choose(psf)
        for channel, own in pairs.items():
            self.others.pair(channel, own or psf)
            if chooser := self.others.chooser(channel):
                chooser.choose(own)
        own = psf.metadata.get("axes")
        if not (own and measurements is not None and self.axes.letters is None):
            return
        shape = layer_shape(measurements)
        if len(shape) == 3 and shape[0] > 1 and not measurements.rgb and self._mixes():
            self.axes.set_letters("zyx" if "z" in own else "cyx")

    def companion(self, role: str) -> Any:
        """The layer with this role that was opened or simulated with the measurements, or None."""
        layer = self.measurements.layer
        marks = {ranking.problem_of(layer), layer and layer.metadata.get("masks")} - {None}
        fellows = (
            each
            for each in self._viewer.layers
            if marks & {ranking.problem_of(each), each.metadata.get("mask_of")}
        )
        return next((each for each in fellows if layer_role(each) == role), None)

    def _rank_measurements(self, layer: Any) -> tuple[Any, ...] | None:
        return (True,) if layer == self._favourite() else ranking.as_measurements(layer)

    def _rank_psf(self, layer: Any) -> tuple[Any, ...] | None:
        rank = ranking.as_psf(layer, self.others.channels)
        return rank and (layer == self.others.own_psf(self.measurements.layer), *rank)

    def _regroup(self, event: Any) -> None:
        if event.type == "name":
            self.others.show_names()
        elif event.type in ("inserted", "removed", "blending"):
            layer = self.measurements.layer
            is_regrouped = set(channel_layers(self._viewer, layer)) != set(self.others.channels)
            if is_regrouped and layer in self._viewer.layers:
                self._measured()

    def _describe(self) -> None:
        psf = self.psf.layer
        if self.measurements.layer is None:
            self.sentence.setText("No measurements are open.")
            return
        try:
            chosen = self.chosen()
            cube, axes = chosen.measurements(with_values=False)
            psf_shape = psf and chosen.psf_shape(axes)
        except ConvinvError as error:
            self.sentence.setText(plain(error))
            return
        self.axes.show_proposal(None if self.axes.letters else axes)
        sentence = problem_sentence(cube.data.shape, axes, psf_shape, self.measurements.layer.rgb)
        foreign = psf is not None and ranking.is_foreign(psf, self.measurements.layer)
        self.sentence.setText(sentence + " The PSF came with other measurements." * foreign)

    def _mixes(self) -> bool:
        """Whether the measurements are a stack of multiplexed frames."""
        return self.measurements.layer is not None and self.letters() in (None, "kyx")

    def _measured(self) -> None:
        layer = self.measurements.layer
        shape = () if layer is None else layer_shape(layer)
        own = None if layer is None else layer.metadata.get("axes")
        self.others.offer(layer)
        if self.others.own_psf(layer) not in (None, self.psf.layer):
            self.psf.release()
        self._follow_problem()
        # Settings that were restored in an empty viewer are meant for the first measurements.
        self.axes.offer(len(shape), own, keep=not self._had_measurements or self._stays_3d(layer))
        self._had_measurements = layer is not None
        has_planes = layer is not None and math.prod(layer.data.shape[: layer.ndim - 2]) > 1
        self._rows.show_row(self.axes, has_planes or self.axes.letters is not None)
        self._paired()
        self.measurements_changed.emit()

    def _stays_3d(self, layer: Any) -> bool:
        """Whether axes that were chosen with a 3D PSF suit the new measurements `layer` too."""
        letters, psf = self.axes.letters or "", self.psf.layer
        if "z" not in letters or psf is None or layer is None:
            return False
        is_3d = layer_shape(psf)[:-3] in ((), (1,)) and ranking.plane_count(psf) > 1
        return is_3d and layer.ndim == len(letters) and not layer.metadata.get("axes")

    def _follow_problem(self) -> None:
        """Choose the PSF and the truth again; afresh, if the measurements are another problem's."""
        problem, self._problem = self._problem, ranking.problem_of(self.measurements.layer)
        for chooser in (self.psf, self.truth):
            if problem != self._problem:
                chooser.release()
            else:
                chooser.refresh()

    def _paired(self) -> None:
        self._follow_problem()
        measurements, psf = self.measurements.layer, self.psf.layer
        for channel, own in self.chosen().included:
            if (self.others.chooser(channel) or self.psf).is_held:
                self.others.pair(channel, own)
        choices = []
        if psf is not None and self._mixes():
            choices = readings(layer_shape(psf), ranking.plane_count(measurements))
        # Colour channels are not multiplexed; any other stack is read as the solver would read it.
        likely = (OWN, SHARED) if choices and measurements.rgb else (VIEWS,)
        first = next((choice for choice in choices if choice in likely), _ASK)
        self.reading.clear()
        self.reading.addItems(list(dict.fromkeys([first, *choices])) if choices else [])
        self._rows.show_row(self.reading, self.reading.count() > 1)
        self.changed.emit()
