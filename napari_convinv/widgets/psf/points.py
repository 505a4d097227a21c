"""A PSF measured from beads or stars, which the user edits as a Points layer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QCheckBox

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.axes import Axes, StackIndex
from napari_convinv.model.axis_inference import usual_axes
from napari_convinv.optics import PointOptions, Points, find_points, psf_from_points
from napari_convinv.widgets.channels import channel_axes, channel_layers, stacked_channels
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.coordinates import placement
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.layers import (
    layer_cube,
    layer_role,
    layer_shape,
    raise_images,
)
from napari_convinv.widgets.overlay import turn_to, zoom_to
from napari_convinv.widgets.plots import COLOURS
from napari_convinv.widgets.psf.source import PsfSource, spots_cube
from napari_convinv.widgets.qt_utils import Note, Rows
from napari_convinv.widgets.reconstruct.ranking import is_foreign

_FEWEST_PLANES = 5
_NEAR = (-1, 0, 1)
_HINT = "Saturated, crowded and outlying points are left out."


class PointsPanel(PsfSource):
    """`points` is the Points layer. A volume's has no depth, so every point is always in view."""

    def __init__(self, viewer: Any, measurements: LayerChooser) -> None:
        super().__init__(viewer, measurements, "points")
        self.points: Any = None
        self.image = LayerChooser(viewer, self._rank, name="points_image")
        self.image.setToolTip("An image of beads, or of the sky itself.")
        self.volume, self.form = QCheckBox(), OptionsForm(PointOptions)
        self.volume.setObjectName("points_volume")
        self.volume.setToolTip("Otherwise each plane gets a 2D PSF from its own points.")
        self.tally = Note(_HINT, "points_tally")
        self._rows = Rows({"Beads or stars": self.image, "Planes are z": self.volume})
        tip = "Mark the isolated point sources in a layer that you can edit"
        self.add(
            self._rows, self.form, self.button("Find points", "find_points", self.find_points, tip)
        )
        self.add(self.tally, self.view)
        self.form.changed.connect(self.outdated)
        self.volume.toggled.connect(self._forget)
        self.image.changed.connect(self._image_chosen)
        measurements.changed.connect(self._measurements_chosen)
        self.closed.connect(self._forget)
        viewer.layers.events.removed.connect(self._layer_removed)
        self._image_chosen()

    def find_points(self) -> None:
        (cube, axes), options = self._named(), self.form.values()

        def work() -> list[Points]:
            images = _images(cube, axes)
            # The channels of a volume show the same beads.
            if images[0].ndim == 3 and len(images) > 1:
                images = [np.sum(images, 0, float)]
            return [find_points(image, **options) for image in images]

        self.job.abandon()
        self.work("Finding points", work, partial(self._found, self.image.layer, axes))

    def recipe(self) -> tuple[str, Callable[[], Cube]]:
        (cube, axes), options, layer = self._named(), self.form.values(), self.image.layer
        places = None
        if self.points is not None and self.points in self.viewer.layers:
            places = np.array(self.points.data)

        def work() -> Cube:
            psfs, shared = [], dict(options)
            for channel, image in enumerate(_images(cube, axes)):
                own = None if places is None else _places_in(image, places, channel)
                psfs.append(psf_from_points(image, points=own, **shared))
                shared["shape"] = psfs[0].shape
            return spots_cube(psfs, cube.voxel_size_m)

        return f"PSF from {layer.name}", work

    def tidy(self) -> None:
        if self.points is not None:
            self.points.visible = False
        if self.measurements.layer not in (
            channels := channel_layers(self.viewer, self.image.layer)
        ):
            for layer in channels:
                layer.visible = False

    def _rank(self, layer: Any) -> int | None:
        role = layer_role(layer)
        if role == "beads" and not is_foreign(layer, self.measurements.layer):
            return 1
        return 0 if layer == self.measurements.layer else None

    def _measurements_chosen(self) -> None:
        self._forget()
        self.image.release()

    def _layer_removed(self, event: Any) -> None:
        if event.value == self.points:
            self._forget()

    def _named(self) -> tuple[Cube, Axes]:
        cube, channels = layer_cube(self.image.layer), channel_layers(self.viewer, self.image.layer)
        if len(channels) > 1:
            cube = stacked_channels(channels, channel_axes(self.image.layer, cube.axes, None))
        shape = tuple(cube.data.shape)
        if len(shape) == 3 and len(channels) == 1:
            return cube, Axes("zyx" if self.volume.isChecked() else "cyx", shape)
        return cube, Axes((cube.axes or usual_axes(shape)).replace("k", "c"), shape)

    def _image_chosen(self) -> None:
        layer = self.image.layer
        shape = () if layer is None else layer_shape(layer)
        stack = len(shape) == 3 and shape[0] > 1
        named = stack and layer.metadata.get("axes")
        self._rows.show_row(self.volume, stack)
        self.volume.setChecked(stack and ("z" in named if named else shape[0] >= _FEWEST_PLANES))
        self._forget()

    def _forget(self) -> None:
        """Remove the markers and their count, which belong to one image."""
        points, self.points = self.points, None
        if points is not None:
            points.events.data.disconnect(self._edited)
            if points in self.viewer.layers:
                self.viewer.layers.remove(points)
        self.tally.setText(_HINT)
        self.view.hide()

    def _found(self, image: Any, axes: Axes, found: list[Points]) -> None:
        if image != self.image.layer:
            raise ConvinvError("The image has changed meanwhile: press Find points again.")
        places = [each.kept[:, -2:] for each in found]
        if len(found) > 1:
            places = [np.insert(each, 0, index, axis=1) for index, each in enumerate(places)]
        data = np.concatenate(places)
        self._forget()
        channels = channel_layers(self.viewer, image)
        if len(channels) > 1:
            # Channel layers have no axis to lay each one's points along, so they share all.
            data = max(places, key=len)[:, -2:]
        raise_images(self.viewer, channels)
        zoom_to(self.viewer, image)
        if "z" in axes.letters and len(found[0].kept):
            depth = axes.letters.index("z") - len(axes.letters)
            turn_to(self.viewer, image, depth, round(np.median(found[0].kept[:, 0])))
        self.points = self.viewer.add_points(
            data,
            ndim=data.shape[1],
            name="PSF points",
            size=max(8, max(axes.shape[-2:]) / 40),
            face_color="transparent",
            border_color=COLOURS[1],
            **placement(image, data.shape[1]),
        )
        self.points.events.data.connect(self._edited)
        tallies = "; ".join(map(str, found))
        self.tally.setText(f"{tallies}. To add or delete some, edit their layer.")
        self.view.show()
        self.outdated()

    def _edited(self) -> None:
        self.tally.setText(f"{len(self.points.data)} points, as edited in their layer.")
        self.outdated()


def _images(cube: Cube, axes: Axes) -> list[np.ndarray]:
    """Each channel's image or volume, at the first time."""
    places = (StackIndex(0, channel) for channel in range(axes.length("c")))
    return [np.asarray(axes.view(cube.data, place)[0]) for place in places]


def _places_in(image: np.ndarray, places: np.ndarray, channel: int) -> np.ndarray:
    """The layer's points as positions in one channel. In a volume, each is at its brightest."""
    if places.shape[1] == 3:
        places = places[places[:, 0].round() == channel]
    places = places[:, -2:]
    if image.ndim == 2:
        return places
    rows, cols = np.clip(places.round().astype(int), 1, np.array(image.shape[1:]) - 2).T
    around = [image[:, rows + down, cols + across] for down in _NEAR for across in _NEAR]
    return np.column_stack([np.nansum(around, 0, float).argmax(0), places])
