"""The choice of measurements, PSFs and truth among the layers."""

import math
from dataclasses import replace
from typing import Any

from napari.layers import Image
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QWidget

from napari_convinv.analysis.wording import plain
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.axis_inference import suggested_axes
from napari_convinv.widgets.channels import (
    channel_axes,
    channel_layers,
    psf_stack,
    stacked_channels,
    stacked_psfs,
)
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.coordinates import has_depth_scale
from napari_convinv.widgets.layers import (
    layer_cube,
    layer_files,
    layer_role,
    layer_shape,
)
from napari_convinv.widgets.qt_utils import Note, Rows, button, lay_out, row, shrinkable
from napari_convinv.widgets.reconstruct import ranking
from napari_convinv.widgets.reconstruct.axes import AxesChooser
from napari_convinv.widgets.reconstruct.channels_view import ChannelsView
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
        self._all_channels: list[Any] = []
        self.measurements = LayerChooser(viewer, ranking.as_measurements, name="measurements")
        self.psf = LayerChooser(viewer, self._rank_psf, name="psf")
        self.truth = LayerChooser(
            viewer,
            lambda layer: ranking.as_truth(layer, self.measurements.layer, self.psf.layer),
            name="truth",
        )
        self.others = ChannelsView(viewer, self._likely_psf)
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

    @property
    def channels(self) -> list[Any]:
        """The layers of the measurements: the chosen one, and its other ticked channels."""
        return [layer for layer in self._all_channels if not self.others.is_left_out(layer)]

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
            return "There is no PSF: open, compute or estimate one."
        if self.reading.currentText() == _ASK:
            count = ranking.plane_count(self.measurements.layer)
            return (
                f"The data has {count} frames and the PSF layer "
                f"has shape {layer_shape(self.psf.layer)}: say what the PSFs are, or choose others."
            )
        return ""

    def psf_layers(self) -> list[Any]:
        """The PSF layer of each of the `channels`."""
        choosers = map(self.others.chooser, self.channels)
        return [(chooser and chooser.layer) or self.psf.layer for chooser in choosers]

    def given(self) -> Given:
        if self.missing():
            raise ConvinvError(self.missing())
        layers = self.measurements.layer, self.psf.layer
        measurements, axes = self.named_measurements()
        return Given(
            measurements,
            self._psfs(axes),
            reading=self.reading.currentText() or None,
            truth=None if self.truth.layer is None else layer_cube(self.truth.layer),
            files=tuple(path for layer in layers for path in layer_files(layer)[:1]),
            axes=axes,
            layers=len(self.channels),
            rgb=layers[0].rgb,
        )

    def named_measurements(self, with_psf: bool = True) -> tuple[Cube, str | None]:
        """The measurements with the letters that were chosen or proposed, and those letters.

        The proposal suits the chosen PSF, unless not `with_psf`.
        """
        layer, letters = self.measurements.layer, self.axes.letters
        cube = layer_cube(layer)
        psf = layer_cube(self.psf.layer) if with_psf and self.psf.layer else None
        if letters is None and layer.rgb and cube.data.ndim == 3:
            # A photograph's channels share a prior, through the readings of its PSFs.
            return replace(cube, axes=None), None
        if len(self._all_channels) > 1:
            letters = channel_axes(layer, letters or cube.axes, psf)
            if len(self.channels) > 1:
                return stacked_channels(self.channels, letters), "c" + letters
        if letters in (None, "yx"):
            could_be_3d = psf is None or psf.data.ndim == 3
            is_stack = cube.axes is None and could_be_3d and has_depth_scale(layer)
            letters = "zyx" if is_stack else suggested_axes(cube, psf)
        if letters is None or letters == cube.axes:
            return cube, letters
        named = replace(cube, axes=letters, wavelengths_nm=None)
        if named.band_axis == cube.band_axis and set(letters) & set("ck"):
            named = replace(named, wavelengths_nm=cube.wavelengths_nm)
        return named, named.axes

    def letters(self) -> str | None:
        """Those of `named_measurements`; None too if it refuses."""
        if self.measurements.layer is None:
            return None
        try:
            return self.named_measurements()[1]
        except ConvinvError:
            return None

    def stated_letters(self) -> str | None:
        """Those that the user chose, or that channel layers have: none that a PSF suggested."""
        is_split = len(self._all_channels) > 1
        return self.named_measurements(with_psf=False)[1] if is_split else self.axes.letters

    def take(self, layers: dict[str, Any]) -> None:
        """Choose among `layers` by their roles, without tying the user to them."""
        for role in ("measurements", "psf", "truth"):
            if role in layers:
                getattr(self, role).release()

    def adopt(self, *psfs: Any) -> None:
        """Choose PSF layers that are meant for the measurements, and read a stack as they imply."""
        measurements, channels = self.measurements.layer, self._all_channels
        psf = ranking.psf_of_channel(measurements, channels, psfs) or psfs[0]
        self.psf.choose(psf)
        for channel in channels:
            if chooser := self.others.chooser(channel):
                chooser.choose(ranking.psf_of_channel(channel, channels, psfs))
        own = psf.metadata.get("axes")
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

    def _psfs(self, axes: str | None) -> Cube:
        """The PSFs as the solver takes them for measurements of these `axes`."""
        psf, blurred = layer_cube(self.psf.layer), "zyx" if "z" in (axes or "") else "yx"
        if len(self._all_channels) == 1:
            # A 2D PSF blurs each plane of a volume, and nothing along z.
            is_planar = blurred == "zyx" and psf.data.shape[:-2] == (1,)
            return replace(psf, axes="zyx", wavelengths_nm=None) if is_planar else psf
        counts = len(self._all_channels), len(self.channels)
        psfs = []
        for index, (channel, layer) in enumerate(
            zip(self.channels, self.psf_layers(), strict=True)
        ):
            stack = psf_stack(layer_cube(layer), len(blurred), counts)
            # A stack has a PSF for every channel, or else for every ticked one.
            psfs.append(
                stack[
                    self._all_channels.index(channel)
                    if len(stack) == counts[0]
                    else index % len(stack)
                ]
            )
        return Cube(stacked_psfs(psfs), axes="c" + blurred, voxel_size_m=psf.voxel_size_m)

    def _psf_shape(self, axes: str | None) -> tuple[int, ...]:
        """That of the distinct PSFs, with their blurred axes last."""
        if len(self._all_channels) > 1:
            psfs = self._psfs(axes).data
            return (len({psf.tobytes() for psf in psfs}), *psfs.shape[1:])
        shape = layer_shape(self.psf.layer)
        is_zcyx = self.psf.layer.metadata.get("axes") == "zcyx"
        return (shape[1], shape[0], *shape[2:]) if is_zcyx else shape

    def _rank_psf(self, layer: Any) -> tuple[Any, ...] | None:
        rank = ranking.as_psf(layer, self._all_channels)
        return rank and (layer == self._likely_psf(self.measurements.layer), *rank)

    def _likely_psf(self, channel: Any) -> Any:
        """The PSF layer that is this channel's own, or None."""
        if len(self._all_channels) < 2:
            return None
        images = (each for each in self._viewer.layers if isinstance(each, Image))
        psfs = [each for each in images if ranking.as_psf(each, self._all_channels)]
        return ranking.psf_of_channel(channel, self._all_channels, psfs)

    def _regroup(self, event: Any) -> None:
        if event.type == "name":
            self.others.show_names()
        elif event.type in ("inserted", "removed", "blending"):
            found = channel_layers(self._viewer, self.measurements.layer)
            if self.measurements.layer in self._viewer.layers and set(found) != set(
                self._all_channels
            ):
                self._measured()

    def _describe(self) -> None:
        psf = self.psf.layer
        if self.measurements.layer is None:
            self.sentence.setText("No measurements are open.")
            return
        try:
            cube, axes = self.named_measurements()
            psf_shape = psf and self._psf_shape(axes)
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
        self._all_channels = channel_layers(self._viewer, layer)
        self.others.offer([each for each in self._all_channels if each != layer])
        self._follow_problem()
        letters, psf = self.axes.letters or "", self.psf.layer
        is_volume = "z" in letters and len(letters) == len(shape) and not (own or layer.rgb)
        has_3d_psf = (
            psf is not None and layer_shape(psf)[:-3] in ((), (1,)) and ranking.plane_count(psf) > 1
        )
        # Settings that were restored in an empty viewer are meant for the first measurements.
        self.axes.offer(
            len(shape), own, keep=not self._had_measurements or (is_volume and has_3d_psf)
        )
        self._had_measurements = layer is not None
        has_planes = layer is not None and math.prod(layer.data.shape[: layer.ndim - 2]) > 1
        self._rows.show_row(self.axes, has_planes or self.axes.letters is not None)
        self._paired()
        self.measurements_changed.emit()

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
