"""The layer that a run draws in."""

import weakref
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer

from napari_convinv.cube import Cube
from napari_convinv.widgets.layers import layer_data, placement, raise_image
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.reconstruct.runs import Outcome

_TURN_MS = 60


def _holds(layer: Any, name: str, value: Any) -> bool:
    """Whether a transform is set already; setting one slices and draws the layer again."""
    held = getattr(layer, name)
    if name == "units":
        return list(map(str, held)) == list(map(str, value))
    return np.array_equal(getattr(held, "affine_matrix", held), value)


class OutputLayer:
    """One layer that successive runs share. Renaming it keeps it: the next run makes another.

    Its contrast follows the data until the user sets it.
    """

    def __init__(self, panel: Panel, suffix: str, role: str) -> None:
        self._panel, self._viewer, self._suffix, self._role = panel, panel.viewer, suffix, role
        self.layer: Any = None
        self._name = self._wanted_name = ""
        self.like: Any = None
        """The layer that it lies on."""
        self._corner: tuple[int, ...] = (0, 0)
        self._limits: Any = None
        self._fresh = self._refit = True

    @property
    def deleted(self) -> bool:
        """Whether the user removed the layer that this run was drawing in."""
        return not self._fresh and self.layer not in self._viewer.layers

    def aim(self, like: Any, corner: tuple[int, ...] = (0, 0), resuming: bool = False) -> None:
        """Begin a run, or go on with one, that lies on the pixel `corner` of the layer `like`."""
        name = f"{like.name} {self._suffix}"
        if self.layer is not None and (self.layer.name != self._name or name != self._wanted_name):
            self.layer = None
        self.like, self._corner, self._wanted_name, self._fresh = like, corner, name, True
        self._refit = not (resuming and self.layer in self._viewer.layers)

    def draw_outcome(self, outcome: Outcome, limits: tuple[float, float]) -> None:
        extra = {} if outcome.residual is None else {"residual": outcome.residual}
        self.draw(outcome.cube, limits, **extra)

    def draw(
        self, cube: Cube, limits: tuple[float, float], stack: Any = None, **metadata: Any
    ) -> None:
        """Show `cube`, or in its place a `stack` of images like it."""
        if self.deleted:
            return
        data, attributes, _ = layer_data(cube, self._wanted_name, self._role)
        data = data if stack is None else stack
        # A lone band has no axis of its own, so it shows wherever the slider is.
        if data.shape[:-2] == (1,):
            data = data[0]
        if self._fresh:
            self._claim(data, attributes, limits)
        layer = self.layer
        layer.metadata = attributes["metadata"] | metadata
        low, high = limits
        shown = list(layer.contrast_limits)
        # Each change of contrast draws the layer again, so small ones wait.
        drifted = np.abs(np.subtract(limits, shown)).max() > 0.03 * (high - low)
        if self._refit or shown == self._limits:
            if drifted:
                layer.contrast_limits_range = (low - (high - low) / 2, high + (high - low))
                layer.contrast_limits = limits
            self._limits = list(layer.contrast_limits)
        if layer.data is not data:
            layer.data = data
        if self._fresh:
            raise_image(self._viewer, layer)
        self._fresh = self._refit = False

    def _claim(self, data: Any, attributes: dict[str, Any], limits: tuple[float, float]) -> None:
        layers, ndim = self._viewer.layers, data.ndim
        place = placement(self.like, ndim, self._corner)
        if self.layer is not None and self.layer in layers:
            if self.layer.ndim == ndim:
                for name, value in place.items():
                    if not _holds(self.layer, name, value):
                        setattr(self.layer, name, value)
                return
            layers.remove(self.layer)
        # Adding a layer and painting the window anew are both slow: input gets a turn in between.
        window = self._panel.window()
        assert window is not None
        window.setUpdatesEnabled(False)
        turn = QTimer(window)
        # A strong reference would keep a window alive that closes before the timer fires.
        weak = weakref.proxy(window)
        turn.timeout.connect(lambda: weak.setUpdatesEnabled(True))
        turn.timeout.connect(turn.deleteLater)
        try:
            self.layer = self._viewer.add_image(data, contrast_limits=limits, **attributes, **place)
        finally:
            turn.start(_TURN_MS)
        self._name = self.layer.name
