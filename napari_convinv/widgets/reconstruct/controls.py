"""The buttons, the progress bar and the regularisation slider."""

import math
import time

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QProgressBar, QSlider, QWidget

from napari_convinv.widgets.help import show_help
from napari_convinv.widgets.qt_utils import button, lay_out, row, shrinkable

_STEPS_PER_DOUBLING = 4
_DOUBLINGS = 4
_PROMINENT = """
QPushButton { background: #0072b2; color: white; font-weight: bold; padding: 6px; }
QPushButton:hover { background: #0a86cc; }
"""


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class SmoothingControl(QWidget):
    """A logarithmic slider of the factor on the regularisation weight."""

    moved = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.value = 1.0
        self._base = math.nan
        self._slider = QSlider(Qt.Orientation.Horizontal)
        self._slider.setObjectName("smoothing")
        self._slider.setRange(-_DOUBLINGS * _STEPS_PER_DOUBLING, _DOUBLINGS * _STEPS_PER_DOUBLING)
        self._slider.setPageStep(_STEPS_PER_DOUBLING)
        self._slider.setTracking(False)
        self._slider.valueChanged.connect(self._slid)
        self._factor = QLabel()
        self._factor.setObjectName("smoothing_value")
        self._factor.setMinimumWidth(54)
        self._slider.sliderMoved.connect(lambda position: self._show_factor(_factor_at(position)))
        self.readout = QLabel()
        """The weight in numbers, for its owner to place."""
        self.readout.setObjectName("chosen_weight")
        self.setToolTip(
            "<p>A factor on the regularisation weight: left is sharper, right is smoother. "
            "Moving it continues from the current image.</p>"
        )
        parts = QLabel("Regularisation"), shrinkable(self._slider), self._factor
        lay_out(self, *parts, layout_type=QHBoxLayout)
        self.set_value(1.0)

    def set_value(self, smoothing: float) -> None:
        """Show `smoothing` exactly, with no signal."""
        self.value = smoothing
        self._slider.blockSignals(True)
        self._slider.setValue(round(_STEPS_PER_DOUBLING * math.log2(smoothing)))
        self._slider.blockSignals(False)
        self._show_factor(smoothing)
        self.show_weight(self._base)

    def show_weight(self, base: float) -> None:
        """`base` is the weight before smoothing, or NaN while it is unknown."""
        self._base = base
        known = f"Regularisation weight: {base * self.value:.3g}"
        self.readout.setText(known if math.isfinite(base) else "")

    def _show_factor(self, smoothing: float) -> None:
        self._factor.setText(f"\N{MULTIPLICATION SIGN} {smoothing:.3g}")

    def _slid(self, position: int) -> None:
        self.set_value(_factor_at(position))
        self.moved.emit()


def _factor_at(position: int) -> float:
    return float(f"{2 ** (position / _STEPS_PER_DOUBLING):.3g}")


class RunControls(QWidget):
    """Run and what applies beside it now; `below` them a row; and a bar with the time left."""

    run_asked = Signal()
    pause_asked = Signal()
    cancel_asked = Signal()
    continue_asked = Signal()
    reset_asked = Signal()

    def __init__(self, *below: QWidget) -> None:
        super().__init__()
        self._run = button("Run", "run", self.run_asked, "Deconvolve from the start")
        self._run.setStyleSheet(_PROMINENT)
        self._run.setMinimumWidth(140)
        self._pause = button("Pause", "pause", self.pause_asked, "Hold the run, or resume it")
        self._cancel = button("Cancel", "cancel", self.cancel_asked, "Stop, and keep the image")
        self._continue = button(
            "Continue", "continue", self.continue_asked, "Iterate further from the current image"
        )
        self._reset = button("Reset", "reset", self.reset_asked, "Put every setting to its default")
        helping = button("Help", "help", lambda: show_help(self), "A short guide, with a glossary")
        self._bar = QProgressBar()
        self._bar.setObjectName("progress")
        self._bar.setFixedHeight(16)
        self._since: tuple[int, float] | None = None
        first = row(self._run, self._pause, self._cancel, self._continue, self._reset, helping)
        lay_out(self, first, row(*below), self._bar)

    def show_state(self, running: bool, paused: bool, stopping: bool, resumable: bool) -> None:
        self._pause.setText("Resume" if paused else "Pause")
        for control, is_shown, is_enabled in (
            (self._run, not running, True),
            (self._pause, running, not stopping),
            (self._cancel, running, not stopping),
            (self._continue, resumable and not running, True),
            (self._reset, not running, True),
            (self._bar, running, True),
        ):
            control.setVisible(is_shown)
            control.setEnabled(is_shown and is_enabled)
        self._since = None

    def show_progress(self, done: int, total: int, words: str = "Iteration %v of %m") -> None:
        """With a `total` of 0 the bar stays empty: an animated one repaints without end."""
        # A progress bar repaints at once when its value changes, and the whole window with it.
        self._bar.setUpdatesEnabled(False)
        self._bar.setRange(0, max(1, total))
        self._bar.setValue(done if total else 0)
        self._bar.setUpdatesEnabled(True)
        now, text = time.perf_counter(), words if total else f"Iteration {done}" * bool(done)
        if self._since is None or done < self._since[0] or not total:
            self._since = done, now
        elif done > self._since[0]:
            pace = (now - self._since[1]) / (done - self._since[0])
            text += f", at most {duration(pace * (total - done))} left"
        self._bar.setFormat(text)
