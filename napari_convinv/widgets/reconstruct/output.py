"""The layers that a run draws in."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer

from napari_convinv.analysis.colour import is_visible
from napari_convinv.cube import Cube
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.channels import is_additive
from napari_convinv.widgets.coordinates import placement, set_placement
from napari_convinv.widgets.layers import layer_data, raise_images, remove_helper
from napari_convinv.widgets.looks import (
    asinh_colormap,
    error_look,
    inherited_look,
    is_plain_grey,
    mend_thumbnail,
    set_contrast,
)
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.reconstruct.given import Given
from napari_convinv.widgets.reconstruct.picture import (
    IntensityScale,
    Limits,
    Picture,
    intensity_scales,
)
from napari_convinv.widgets.reconstruct.runs import Claims, Outcome

_TURN_MS = 60
# An input's contrast is not followed if it spans this many times the result's range.
_LOOSE_CONTRAST = 20
# Where the input is shown unclipped, so is a result whose peaks are this many times as high.
_SATURATING = 1.5


class Output:
    """A layer for each layer of the measurements, and a spectral cube's composite.

    Successive runs share them. Renaming one keeps it: the next run makes another.
    """

    def __init__(self, panel: Panel, claims: Claims, suffix: str, role: str) -> None:
        self._panel, self._viewer, self._claims = panel, panel.viewer, claims
        self._suffix, self._role = suffix, role
        self.sources: list[Any] = []
        """The layers of the measurements."""
        self._targets: list[_Target] = []
        self._composite: _Target | None = None
        self._scales: list[IntensityScale | None] | None = None
        self._is_drawn = False
        self._covered: list[tuple[Any, Any]] = []
        """Each input that was hidden, with the additive result that would have added to it."""
        self._viewer.layers.events.removed.connect(self._uncover)

    @property
    def layers(self) -> list[Any]:
        """Those in the viewer, without the composite."""
        return [target.layer for target in self._targets if target.layer in self._viewer.layers]

    @property
    def deleted(self) -> bool:
        """Whether the user removed all the layers that this run was drawing in."""
        return self._is_drawn and not self.layers

    def aim(
        self,
        sources: Sequence[Any],
        given: Given,
        settings: Settings,
        corner: tuple[int, ...] = (0, 0),
        resuming: bool = False,
    ) -> None:
        """Begin a run, or go on with one, that lies on the pixel `corner` of the `sources`."""

        def target(source: Any, remark: str = "") -> _Target:
            name = f"{source.name} {self._suffix}{remark}"
            return _Target(self._panel, self._claims, name, source, corner, given.upsample or 1)

        earlier, self._targets = self._targets, [target(source) for source in sources]
        for old, new in zip(earlier, self._targets, strict=False) if resuming else ():
            new.resume(old)
        self._composite = target(sources[0], " (colour)")
        self.sources, self._given, self._settings = list(sources), given, settings
        self._scales, self._is_drawn = None, False

    def remove(self) -> None:
        """Take the layers out of the viewer, unless they were renamed."""
        for target in self._targets:
            if target.layer is not None:
                remove_helper(self._viewer, target.layer, self._claims[target.name][1])

    def draw_outcome(self, outcome: Outcome, picture: Picture) -> None:
        self.draw(outcome.cube, picture, outcome.residual)

    def draw(
        self,
        cube: Cube,
        picture: Picture,
        residual: np.ndarray | None = None,
        runs: tuple[list[str], np.ndarray] | None = None,
    ) -> None:
        """Show `cube`; or in its place `runs`, which are labels and a stack of images like it."""
        if self.deleted:
            return
        given = self._given
        self._scales = self._scales or intensity_scales(given, self._settings)
        is_rgb = given.rgb and cube.data.shape[0] == 3
        for index, target in enumerate(self._targets):
            own = cube if given.layers == 1 else _channel(cube, index)
            data, attributes, _ = layer_data(own, target.name, self._role, is_rgb)
            if residual is not None:
                attributes["metadata"]["residual"] = given.by_layer(residual)[index]
            if runs is not None:
                attributes["metadata"]["runs"] = runs[0]
                images = [given.by_layer(image)[index] for image in runs[1]]
                data = np.moveaxis(runs[1], 1, -1) if is_rgb else np.stack(images)
                attributes["axis_labels"] = [
                    "run",
                    *attributes["axis_labels"][1 + is_rgb - data.ndim :],
                ]
            look = _look(target.source, self._scales[index], picture.limits[index], is_rgb)
            target.draw(data, attributes, look | {"visible": picture.composite is None})
        self._draw_composite(picture.composite, cube)
        if not self._is_drawn:
            self._is_drawn = True
            self.raise_layers(self.layers)

    def draw_errors(self, sigma: Cube) -> None:
        """Show standard errors, in hidden layers."""
        is_rgb = self._given.rgb and sigma.data.shape[0] == 3
        for index, target in enumerate(self._targets):
            own = sigma if self._given.layers == 1 else _channel(sigma, index)
            data, attributes, _ = layer_data(own, target.name, self._role, is_rgb)
            target.draw(data, attributes, error_look(data, is_rgb))

    def raise_layers(self, layers: Sequence[Any]) -> None:
        """Put a run's `layers` on top, with no input adding to them.

        Bands that have a composite lie over it, and stay hidden until the user asks for them.
        """
        composite = [each] if (each := composite_of(self._viewer, layers[0])) else []
        raise_images(self._viewer, [*composite, *layers], shown=composite)
        if composite and self._viewer.layers.selection.active == composite[0]:
            self._viewer.layers.selection.active = layers[0]
        if is_additive(layers[0]):
            sources = {layer.metadata.get("source") for layer in layers}
            for each in self._viewer.layers:
                if each.unique_id in sources and each.visible:
                    each.visible = False
                    self._covered.append((each, layers[0]))

    def _draw_composite(self, rgb: np.ndarray | None, cube: Cube) -> None:
        target = self._composite
        assert target is not None
        if rgb is None:
            target.remove()
            return
        nm = cube.wavelengths_nm
        caption = "True colour" if is_visible(nm) else "False colour"
        caption += "" if nm is None else f", {nm.min():.6g} to {nm.max():.6g} nm"
        metadata = {"role": "view", "composite_of": self.layers[0].unique_id, "caption": caption}
        attributes = {"name": target.name, "metadata": metadata, "rgb": True}
        target.draw(rgb, attributes | {"axis_labels": ["y", "x"]}, {"contrast_limits": (0, 1)})

    def _uncover(self, event: Any) -> None:
        for source, result in self._covered:
            if result == event.value:
                source.visible = True
        self._covered = [pair for pair in self._covered if event.value not in pair]


def composite_of(viewer: Any, layer: Any) -> Any:
    """The layer that shows the bands of `layer` in colour, or None."""
    found = (each for each in viewer.layers if each.metadata.get("composite_of") == layer.unique_id)
    return next(found, None)


def _channel(cube: Cube, index: int) -> Cube:
    """One channel of a cube whose first axis is c."""
    one = replace(cube, data=cube.data[index], axes=(cube.axes or "")[1:], wavelengths_nm=None)
    return one.with_channels([cube.channels[index]])


def _look(source: Any, scale: IntensityScale | None, own: Limits, is_rgb: bool) -> dict[str, Any]:
    """That of the layer `source`, with its contrast if that suits a result of these limits."""
    look = inherited_look(source) | {"contrast_limits": own}
    if scale is None:
        return look
    limits = tuple(source.contrast_limits)
    is_unclipped = limits[1] >= scale.bright
    if scale.sky and is_plain_grey(source) and is_unclipped:
        limits, look["colormap"] = scale.sky.limits, asinh_colormap()
    low, high = scale.in_scene(limits)
    if is_unclipped and not (scale.sky or is_rgb) and own[1] - low > _SATURATING * (high - low):
        high = own[1]
    if is_rgb or high - low < _LOOSE_CONTRAST * (own[1] - own[0]):
        look["contrast_limits"] = low, high
    return look


class _Target:
    """One layer of an `Output`. Its contrast is set by the run until the user sets it."""

    def __init__(
        self,
        panel: Panel,
        claims: Claims,
        name: str,
        source: Any,
        corner: tuple[int, ...],
        upsample: int,
    ) -> None:
        self._upsample = upsample
        self._panel, self._viewer, self._claims = panel, panel.viewer, claims
        self.name, self.source, self._corner = name, source, corner
        known = ((each.unique_id, each.name) for each in self._viewer.layers)
        pairs = zip(self._viewer.layers, known, strict=True)
        self.layer: Any = next((layer for layer, key in pairs if key == claims.get(name)), None)
        self._limits: list[float] | None = None
        """The contrast limits that were last set here; None if the user's need not be kept."""
        self._is_placed = False

    def resume(self, earlier: "_Target") -> None:
        if earlier.layer == self.layer:
            self._limits = earlier._limits

    def remove(self) -> None:
        if self.layer in self._viewer.layers:
            self._viewer.layers.remove(self.layer)

    def draw(self, data: np.ndarray, attributes: dict[str, Any], look: dict[str, Any]) -> None:
        # A lone band has no axis of its own, so it shows wherever the slider is.
        if data.shape[:-2] == (1,) and not (attributes["rgb"] or "runs" in attributes["metadata"]):
            data = data[0]
        attributes["metadata"]["source"] = self.source.unique_id
        if not self._is_placed:
            self._place(data, attributes, look)
        elif self.layer not in self._viewer.layers:
            return
        layer, (low, high) = self.layer, look["contrast_limits"]
        layer.metadata, shown = attributes["metadata"], list(layer.contrast_limits)
        if self._limits in (None, shown):
            # Each change of contrast draws the layer again, so small ones wait.
            if np.abs(np.subtract((low, high), shown)).max() > 0.03 * (high - low):
                set_contrast(layer, (low, high))
            self._limits = list(layer.contrast_limits)
        if layer.data is not data:
            layer.data = data

    def _place(self, data: np.ndarray, attributes: dict[str, Any], look: dict[str, Any]) -> None:
        """Take over the layer of the last run, if it is of this kind; or else add one."""
        ndim, self._is_placed = data.ndim - attributes["rgb"], True
        # A finer pixel's centre lies nearer to the corner of the first measured pixel.
        corner = (
            np.add(self._corner, (1 / self._upsample - 1) / 2)
            if self._upsample > 1
            else self._corner
        )
        place = placement(self.source, ndim, tuple(corner), attributes["axis_labels"])
        place["scale"] = np.divide(
            place["scale"], [*[1] * (ndim - 2), self._upsample, self._upsample]
        )
        is_there = self.layer in self._viewer.layers
        if is_there and (self.layer.ndim, self.layer.rgb) == (ndim, attributes["rgb"]):
            set_placement(self.layer, place)
            return
        self.remove()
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
            self.layer = self._viewer.add_image(data, **attributes | look | place)
            set_contrast(self.layer, look["contrast_limits"])
            mend_thumbnail(self.layer)
        finally:
            turn.start(_TURN_MS)
        self._claims[self.name] = self.layer.unique_id, self.layer.name
