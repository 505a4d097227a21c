"""Which run is on show. Save, Copy, Inspect and the wipe all act on that one."""

from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_convinv.analysis.display import before_image, contrast_limits
from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.layers import raise_image
from napari_convinv.widgets.overlay import band_index, turn_to
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.reconstruct.history import HistoryView
from napari_convinv.widgets.reconstruct.output import OutputLayer
from napari_convinv.widgets.reconstruct.runs import Outcome, Run
from napari_convinv.widgets.reconstruct.wipe import Wipe


class Results(QObject):
    """Owns the layers that runs are drawn in, and the list of runs."""

    changed = Signal()

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._panel, self._viewer = panel, panel.viewer
        self.shown: Any = None
        """The `Run` on show; None during a run and after a preview."""
        self.output = OutputLayer(panel, "reconstruction", "result")
        self.preview = OutputLayer(panel, "preview", "view")
        self.stack = OutputLayer(panel, "comparison", "view")
        self.stacked: list[Run] = []
        """The runs in `stack`, in the order of its slider."""
        self._following = False
        """Whether the stack is on show, so that its slider chooses the run."""
        self.history, self.wipe = HistoryView(), Wipe(self._viewer)
        self.wiping = panel.button(
            "Before / after", "before_after", self._wipe, "Wipe between measurements and result"
        )
        self.wiping.setCheckable(True)
        self.history.chosen.connect(self.show)
        self._viewer.dims.events.point.connect(self._follow_stack)
        self._viewer.layers.events.removed.connect(self._layer_removed)

    @property
    def outcome(self) -> Outcome | None:
        return None if self.shown is None else self.shown.outcome

    def needed(self) -> Outcome:
        """The outcome on show, or a refusal."""
        if self.outcome is None:
            raise ConvinvError("No result is on show: press Run, or select one under Runs.")
        return self.outcome

    def record(self, outcome: Outcome, like: Any) -> Run:
        """List a run that was made from the layer `like`."""
        settings = outcome.result.settings
        factor = f" \N{MULTIPLICATION SIGN} {settings.smoothing:g}" * (settings.smoothing != 1)
        method = outcome.baseline or settings.prior.title + factor
        run = Run(f"{like.name}, {method}", settings, outcome, like)
        self.history.record(run)
        return run

    def clear(self) -> None:
        """New work is about to draw."""
        self.wipe.clear()
        self._following = False
        self._select(None)

    def show(self, run: Run) -> None:
        """Put `run` on top, in its own layer if the user kept one, and else in the shared one."""
        self._following = False
        self._select(run)
        if run.outcome is None:
            self._panel.say("Its image was let go to save memory: restore its settings, and Run.")
        else:
            self._draw(run)
        self._wipe()

    def show_stacked(self, index: int | None = None) -> None:
        """Put the comparison on top, at one of its runs or else where its slider is."""
        layer = self.stack.layer
        if layer is None or layer not in self._viewer.layers:
            if self.stacked:
                self.show(self.stacked[index or 0])
            return
        self.wiping.setChecked(False)
        self.wipe.clear()
        raise_image(self._viewer, layer)
        if index is not None:
            turn_to(self._viewer, layer, -layer.ndim, index)
        self._following = True
        self._follow_stack()

    def layer(self) -> Any:
        """A layer with the run on show alone, drawn now if need be; None if there is no run."""
        return None if self.outcome is None else self._draw(self.shown)

    def holds(self, layer: Any) -> bool:
        """Whether `layer` shows a listed run."""
        return any(_shows(layer, run) for run in self.history.runs)

    def _draw(self, run: Run) -> Any:
        assert run.outcome is not None
        self._following = False
        layer = next((each for each in self._viewer.layers if _shows(each, run)), None)
        if layer is not None:
            raise_image(self._viewer, layer)
            if self.wipe.layer is not None:
                raise_image(self._viewer, self.wipe.layer)
            return layer
        self.output.aim(run.like)
        self.output.draw_outcome(run.outcome, contrast_limits(run.outcome.result.image))
        return self.output.layer

    def _select(self, run: Run | None) -> None:
        self.shown = run
        self.history.select(run)
        self.changed.emit()

    def _follow_stack(self) -> None:
        layer = self.stack.layer
        if self._following and layer in self._viewer.layers:
            index = band_index(self._viewer, layer, -layer.ndim)
            if index is not None and self.stacked[index] is not self.shown:
                self._select(self.stacked[index])

    def _wipe(self) -> None:
        self.wipe.clear()
        if self.wiping.isChecked() and (outcome := self.outcome) is not None:
            layer, result = self.layer(), outcome.result
            before = before_image(
                outcome.given.measurements.data, result.image, result.settings.dark
            )
            self.wipe.lay_over(layer, before.reshape(layer.data.shape))

    def _layer_removed(self, event: Any) -> None:
        if self.wipe.layer is not None and event.value == self.wipe.layer:
            self.wiping.setChecked(False)
            self.wipe.clear()


def _shows(layer: Any, run: Run) -> bool:
    record = layer.metadata.get("record")
    return run.outcome is not None and record is run.outcome.cube.metadata["record"]
