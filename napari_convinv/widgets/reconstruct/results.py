"""Which run is on show. Save, Copy, Inspect and the wipe all act on that one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_convinv.analysis.display import before_image
from napari_convinv.errors import ConvinvError
from napari_convinv.io.standard_errors import sigma_cube
from napari_convinv.widgets.layers import raise_images
from napari_convinv.widgets.overlay import band_index, turn_to
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.reconstruct.history import HistoryView
from napari_convinv.widgets.reconstruct.output import Output, composite_of
from napari_convinv.widgets.reconstruct.picture import Picture, colour_composite
from napari_convinv.widgets.reconstruct.runs import Outcome, Run, RunLog
from napari_convinv.widgets.reconstruct.wipe import Wipe


class Results(QObject):
    """Owns the layers that runs are drawn in, and the list of runs."""

    changed = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._panel, self._viewer = panel, panel.viewer
        self._log = log = RunLog.take(self._viewer)
        self.output = Output(panel, log.claims, "reconstruction", "result")
        self.preview = Output(panel, log.claims, "preview", "view")
        self.stack = Output(panel, log.claims, "comparison", "view")
        self.errors = Output(panel, log.claims, "uncertainty", "view")
        self.stacked: list[Run] = []
        """The runs in `stack`, in the order of its slider."""
        self.data: Any = None
        """What identifies the chosen layers."""
        self._following = False
        """Whether the stack is on show, so that its slider chooses the run."""
        self._band: int | None = None
        """Where the band slider was when a composite was last seen."""
        self.history, self.wipe = HistoryView(log), Wipe(self._viewer)
        self.wiping = panel.button(
            "Before / after", "before_after", self._wipe, "Wipe between measurements and result"
        )
        tip = "Show single bands in place of the colour composite. So does moving the band slider"
        self.single_bands = panel.button("Bands", "single_bands", self._toggle_bands, tip)
        for toggle in (self.wiping, self.single_bands):
            toggle.setCheckable(True)
        self.single_bands.hide()
        self.history.chosen.connect(self.show)
        self._viewer.dims.events.point.connect(self._follow_sliders)
        self._viewer.layers.events.removed.connect(self._layer_removed)
        self._viewer.layers.events.connect(self._follow_bands)
        panel.closed.connect(self._close)

    @property
    def shown(self) -> Any:
        """The `Run` on show; None during a run, after a preview, and once other data is chosen."""
        return self._log.shown

    @property
    def outcome(self) -> Outcome | None:
        return None if self.shown is None else self.shown.outcome

    def needed(self) -> Outcome:
        """The outcome on show, or a refusal."""
        if self.outcome is None:
            raise ConvinvError("No result is on show: press Run, or select one under Runs.")
        return self.outcome

    def latest_source(self) -> Any:
        """The first layer of the latest run's measurements, or None."""
        return next((run.sources[0] for run in self._log.runs if run.sources), None)

    def follow(self, data: object) -> None:
        """Other layers are chosen, which `data` identifies: select their latest run, if any."""
        self._end_wipe()
        self.data, self._following = data, False
        self._select(
            next((run for run in self._log.runs if run.outcome and run.data == data), None)
        )

    def record(self, outcome: Outcome, sources: Sequence[Any]) -> Run:
        """List a run that was made from the layers `sources`."""
        settings = outcome.result.settings
        factor = f" \N{MULTIPLICATION SIGN} {settings.smoothing:g}" * (settings.smoothing != 1)
        method = outcome.baseline or settings.prior.title + factor
        name = " + ".join(layer.name for layer in sources)
        self._log.add(run := Run(f"{name}, {method}", settings, outcome, sources, data=self.data))
        self.history.refresh()
        return run

    def clear(self) -> None:
        """Put no run on show. Its layers stay."""
        self.wipe.clear()
        self.errors.remove()
        self._following = False
        self._select(None)

    def show(self, run: Run) -> None:
        """Put `run` on top, in its own layers if the user kept them, or else in the shared ones."""
        self.wipe.clear()
        self._following = False
        self._select(run)
        if run.outcome is None:
            self._panel.say("Its image was released to save memory: restore its settings, and Run.")
        else:
            self._show_errors(run, self._draw(run))
        self._wipe()

    def reveal_errors(self) -> None:
        """Put the layers of the standard errors on top."""
        if layers := self.errors.layers:
            self._end_wipe()
            raise_images(self._viewer, layers)

    def show_stacked(self, index: int | None = None) -> None:
        """Put the comparison on top, at one of its runs or else where its slider is."""
        if not (layers := self.stack.layers):
            if self.stacked:
                self.show(self.stacked[index or 0])
            return
        self._end_wipe()
        self.stack.raise_layers(layers)
        if index is not None:
            turn_to(self._viewer, layers[0], -layers[0].ndim, index)
        self._following = True
        self._follow_sliders()

    def layers(self) -> list[Any]:
        """The layers with the run on show alone, drawn now if need be: one for each source."""
        return [] if self.outcome is None else self._draw(self.shown)

    def holds(self, layer: Any) -> bool:
        """Whether `layer` shows a listed run."""
        return any(_shows(layer, run) for run in self._log.runs)

    def _draw(self, run: Run) -> list[Any]:
        outcome, self._following = run.outcome, False
        assert outcome is not None
        own = {each.metadata["source"]: each for each in self._viewer.layers if _shows(each, run)}
        if len(own) == len(run.sources):
            layers = [own[source.unique_id] for source in run.sources]
            if not self.wipe.layers:
                self.output.raise_layers(layers)
            return layers
        self.output.aim(run.sources, outcome.given, outcome.result.settings)
        self.output.draw_outcome(outcome, Picture.of(outcome.result.image, outcome.given))
        return self.output.layers

    def _show_errors(self, run: Run, layers: Sequence[Any]) -> None:
        """Give a run's `layers` their uncertainty, and hidden layers of it; or remove the last."""
        outcome = run.outcome
        self.errors.remove()
        if outcome is None or (errors := outcome.uncertainty) is None:
            return
        self.errors.aim(run.sources, outcome.given, run.settings)
        self.errors.draw_errors(sigma_cube(outcome.cube, errors.sigma))
        for layer, sigma in zip(layers, outcome.given.by_layer(errors.sigma), strict=True):
            whole = {"uncertainty": errors} if len(layers) == 1 else {}
            layer.metadata = layer.metadata | {"sigma": sigma} | whole

    def _select(self, run: Run | None) -> None:
        self._log.shown = run
        self.history.select(run)
        self.changed.emit()

    def _bands(self) -> Any:
        """The topmost layer that has a colour composite, or None."""
        layers = reversed(self._viewer.layers)
        return next((each for each in layers if composite_of(self._viewer, each)), None)

    def _follow_bands(self, event: Any) -> None:
        """Keep the Bands button true to the layers."""
        if event.type in ("inserted", "removed", "visible", "reordered"):
            bands = self._bands()
            self.single_bands.setVisible(bands is not None)
            self.single_bands.setChecked(bands is not None and bands.visible)
            self._band = bands and band_index(self._viewer, bands)

    def _toggle_bands(self) -> None:
        if bands := self._bands():
            bands.visible = self.single_bands.isChecked()
            self._wipe()

    def _follow_sliders(self) -> None:
        if self._following and (layers := self.stack.layers):
            index = band_index(self._viewer, layers[0], -layers[0].ndim)
            if index is not None and self.stacked[index] is not self.shown:
                self._select(self.stacked[index])
        elif self.shown is not None and (bands := self._bands()) and not bands.visible:
            band, self._band = self._band, band_index(self._viewer, bands)
            if None not in (band, self._band) and band != self._band:
                self.single_bands.click()

    def _wipe(self) -> None:
        self.wipe.clear()
        if not self.wiping.isChecked() or (outcome := self.outcome) is None:
            return
        layers, given, result = self.layers(), outcome.given, outcome.result
        before = before_image(given.measurements.data, result.image, result.settings.dark)
        composite = None if layers[0].visible else composite_of(self._viewer, layers[0])
        if composite and (rgb := colour_composite(before, given)) is not None:
            self.wipe.lay_over([composite], [rgb])
        elif layers[0].rgb:
            self.wipe.lay_over(layers, [np.moveaxis(before, 0, -1)])
        else:
            shape = layers[0].data.shape
            self.wipe.lay_over(layers, [each.reshape(shape) for each in given.by_layer(before)])

    def _end_wipe(self) -> None:
        self.wiping.setChecked(False)
        self.wipe.clear()

    def _layer_removed(self, event: Any) -> None:
        if self.wipe.involves(event.value):
            self._end_wipe()
        if composite := composite_of(self._viewer, event.value):
            self._viewer.layers.remove(composite)
        for layer in self._viewer.layers:
            if layer.unique_id == event.value.metadata.get("composite_of"):
                layer.visible = True

    def _close(self) -> None:
        self._end_wipe()
        self._log.keep_for(self._viewer)


def _shows(layer: Any, run: Run) -> bool:
    record = layer.metadata.get("record")
    return run.outcome is not None and record is run.outcome.cube.metadata["record"]
