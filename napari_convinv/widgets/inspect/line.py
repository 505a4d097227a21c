"""The line on the canvas that a profile is taken along, and the image planes under it."""

from typing import Any

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_convinv.analysis.profiles import compact_feature, grey_levels, line_through
from napari_convinv.widgets.coordinates import placement
from napari_convinv.widgets.inspect.subjects import depth_axis
from napari_convinv.widgets.layers import layer_shape, remove_helper
from napari_convinv.widgets.overlay import turn_to
from napari_convinv.widgets.plots import COLOURS

_NAME = "Profile line"
_SEARCHED_SIDE = 1024


class ProfileLine(QObject):
    """A Shapes layer with no axes but rows and columns. `ends` outlives it, in world coordinates.

    Renaming the layer keeps it.
    """

    moved = Signal()

    def __init__(self, viewer: Any, parent: QObject) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self.ends: np.ndarray | None = None
        self.layer: Any = None
        self._name, self._selected = "", None
        self._drawn = QTimer(self)
        self._drawn.setSingleShot(True)
        self._drawn.timeout.connect(self._stop_drawing)

    @property
    def is_shown(self) -> bool:
        return self.layer is not None and self.layer in self._viewer.layers

    def show_on(self, image: Any) -> None:
        """Lay the line over the layer `image`, ready to be dragged."""
        self.remove()
        if self.ends is None:
            return
        self._selected = self._viewer.layers.selection.active
        self.layer = self._viewer.add_shapes(
            to_pixels(image, self.ends),
            shape_type="line",
            name=_NAME,
            edge_color=COLOURS[2],
            edge_width=max(1, max(layer_shape(image)[-2:]) / 150),
            **placement(image, 2),
        )
        self._name, self.layer.mode = self.layer.name, "select"
        # During a drag napari only redraws the layer; it announces new data at the end.
        self.layer.events.set_data.connect(self._read)
        self.layer.events.data.connect(self._data_changed)

    def start_drawing(self) -> None:
        """Let the next drag on the canvas make a new line."""
        self.layer.data = []
        self._viewer.layers.selection.active = self.layer
        self.layer.visible, self.layer.mode = True, "add_line"

    def remove(self) -> None:
        layer, self.layer, selected, self._selected = self.layer, None, self._selected, None
        if layer is not None:
            layer.events.set_data.disconnect(self._read)
            layer.events.data.disconnect(self._data_changed)
            remove_helper(self._viewer, layer, self._name, selected)

    def _data_changed(self, event: Any) -> None:
        self._read()
        if event.action == "added":
            self._drawn.start(0)

    def _stop_drawing(self) -> None:
        if self.is_shown and self.layer.mode == "add_line":
            self.layer.mode = "select"

    def _read(self) -> None:
        """Follow the newest line of the layer."""
        shapes = zip(self.layer.shape_type, self.layer.data, strict=True)
        if lines := [corners for kind, corners in shapes if kind == "line"]:
            ends = to_world(self.layer, lines[-1])
            if self.ends is None or not np.allclose(ends, self.ends, rtol=1e-6, atol=0):
                self.ends = ends
                self.moved.emit()


class Plane:
    """A layer's rows and columns at the sliders' position. Only what is indexed is read.

    `values` of the same shape stand in for the layer's own.
    """

    def __init__(self, viewer: Any, layer: Any, values: Any = None) -> None:
        own = layer.data[0] if layer.multiscale else layer.data
        self.data = own if values is None else values
        lead = layer.ndim - 2
        self.shape = tuple(self.data.shape[lead:])
        place = np.rint(layer.world_to_data(viewer.dims.point)[:lead])
        self.index = tuple(map(int, np.clip(place, 0, np.subtract(self.data.shape[:lead], 1))))

    def __getitem__(self, window: tuple[slice, slice]) -> Any:
        return self.data[(*self.index, *window)]


def to_pixels(layer: Any, points: np.ndarray) -> np.ndarray:
    """Points in the last two axes of the world, as the rows and columns of `layer`."""
    lead = (0,) * (layer.ndim - 2)
    return np.array([layer.world_to_data((*lead, *point))[-2:] for point in points])


def to_world(layer: Any, points: np.ndarray) -> np.ndarray:
    """The inverse of `to_pixels`."""
    lead = (0,) * (layer.ndim - 2)
    return np.array([layer.data_to_world((*lead, *point))[-2:] for point in points])


def find_line(viewer: Any, after: Any, before: Any) -> np.ndarray:
    """World coordinates of a line through a feature of `after`, long enough for it in `before`.

    Of a large image only the middle is searched. A volume in memory is searched in its maximum
    intensity projection, and the slider is moved to the feature's plane.
    """
    plane, axis = Plane(viewer, after), depth_axis(after)
    corner = [max(0, (side - _SEARCHED_SIDE) // 2) for side in plane.shape[:2]]
    rows, cols = (slice(start, start + _SEARCHED_SIDE) for start in corner)
    if axis is None or not isinstance(plane.data, np.ndarray):
        row, col = compact_feature(grey_levels(plane[rows, cols]))
    else:
        index: Any = (*plane.index[:axis], slice(None), *plane.index[axis + 1 :], rows, cols)
        volume = plane.data[index]
        row, col = compact_feature(np.fmax.reduce(volume))
        core = volume[:, max(0, row - 1) : row + 2, max(0, col - 1) : col + 2]
        turn_to(viewer, after, axis - after.ndim, int(np.argmax(np.nansum(core, (1, 2)))))
    centre = to_world(after, np.add([[row, col]], corner))
    layer = after if before is None else before
    plane, (row, col) = Plane(viewer, layer), np.rint(to_pixels(layer, centre)[0]).astype(int)
    if not (0 <= row < plane.shape[0] and 0 <= col < plane.shape[1]):
        return find_line(viewer, after, None)
    return to_world(layer, line_through(plane, row, col))
