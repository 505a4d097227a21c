"""The other channels of the measurements: whether each is deconvolved too, and with which PSF."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import UUID
from weakref import WeakKeyDictionary

from napari.layers import Image
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QCheckBox, QVBoxLayout, QWidget

from napari_convinv.widgets.channels import channel_layers
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.qt_utils import LABEL_WIDTH, row
from napari_convinv.widgets.reconstruct import ranking


@dataclass
class _Memory:
    """What holds for a viewer's channel layers, however they are reordered or the dock reopened."""

    order: dict[UUID, int] = field(default_factory=dict)
    psfs: dict[UUID, UUID] = field(default_factory=dict)
    left_out: set[UUID] = field(default_factory=set)


_memories: WeakKeyDictionary[Any, _Memory] = WeakKeyDictionary()


class ChannelsView(QWidget):
    """A row for each of the `channels` but the chosen layer, whose PSF is chosen elsewhere."""

    changed = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self._memory = _memories.setdefault(getattr(viewer, "__wrapped__", viewer), _Memory())
        self.channels: list[Any] = []
        """In the order in which they were first seen."""
        self._others: list[Any] = []
        self._rows: list[tuple[QWidget, QCheckBox, LayerChooser]] = []
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(3)

    @property
    def included(self) -> list[Any]:
        """The channels to deconvolve."""
        return [each for each in self.channels if each.unique_id not in self._memory.left_out]

    def offer(self, layer: Any) -> None:
        """Show the other channels of the chosen `layer`, with no signal."""
        order, found = self._memory.order, channel_layers(self._viewer, layer)
        for each in found:
            order.setdefault(each.unique_id, len(order))
        self.channels = sorted(found, key=lambda each: order[each.unique_id])
        self._others = [each for each in self.channels if each != layer]
        if layer is not None:
            self._memory.left_out.discard(layer.unique_id)
        self.blockSignals(True)
        while len(self._rows) < len(self._others):
            self._add_row()
        for index, (line, tick, chooser) in enumerate(self._rows):
            line.setVisible(index < len(self._others))
            if index < len(self._others):
                tick.setChecked(self._others[index] in self.included)
                chooser.release()
        self.blockSignals(False)
        self.show_names()

    def show_names(self) -> None:
        room, metrics = LABEL_WIDTH - 24, self.fontMetrics()
        for layer, (_, tick, chooser) in zip(self._others, self._rows, strict=False):
            tick.setText(metrics.elidedText(layer.name, Qt.TextElideMode.ElideLeft, room))
            tick.setToolTip(f"Deconvolve the channel {layer.name} in the same run")
            chooser.setToolTip(f"The PSF of the channel {layer.name}")

    def chooser(self, layer: Any) -> LayerChooser | None:
        """That of the PSF of the channel `layer`, if it has a row."""
        return self._rows[self._others.index(layer)][2] if layer in self._others else None

    def own_psf(self, channel: Any) -> Any:
        """The PSF layer that this channel was paired with, or that matches it now; else None."""
        if channel is None:
            return None
        images = [each for each in self._viewer.layers if isinstance(each, Image)]
        wanted = self._memory.psfs.get(channel.unique_id)
        psf = next((each for each in images if each.unique_id == wanted), None)
        if psf is None and len(self.channels) > 1:
            psfs = [each for each in images if ranking.as_psf(each, self.channels)]
            self.pair(channel, psf := ranking.psf_of_channel(channel, self.channels, psfs))
        return psf

    def pair(self, channel: Any, psf: Any) -> None:
        """Remember the PSF of one of several channels."""
        if psf is not None and len(self.channels) > 1:
            self._memory.psfs[channel.unique_id] = psf.unique_id

    def _add_row(self) -> None:
        index, tick = len(self._rows), QCheckBox()
        rank = partial(self._rank, index)
        chooser = LayerChooser(self._viewer, rank, blank="the PSF above", name=f"psf_{index + 1}")
        tick.setObjectName(f"channel_{index + 1}")
        tick.setChecked(True)
        tick.setFixedWidth(LABEL_WIDTH + 2)
        tick.toggled.connect(chooser.setEnabled)
        tick.toggled.connect(partial(self._ticked, index))
        chooser.changed.connect(self.changed)
        self._rows.append((line := row(tick, chooser), tick, chooser))
        self._layout.addWidget(line)

    def _ticked(self, index: int, is_ticked: bool) -> None:
        left_out, identity = self._memory.left_out, self._others[index].unique_id
        (left_out.discard if is_ticked else left_out.add)(identity)
        self.changed.emit()

    def _rank(self, index: int, layer: Any) -> int | None:
        is_used = index < len(self._others)
        return 0 if is_used and layer == self.own_psf(self._others[index]) else None
