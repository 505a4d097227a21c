"""The buttons, the progress bar and the smoother/sharper control."""

import math
import time

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QProgressBar, QSlider, QVBoxLayout, QWidget

from napari_convinv.widgets.qt_utils import button, row, shrinkable

_STEPS_PER_DOUBLING = 4
_DOUBLINGS = 4


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class SmoothingControl(QWidget):
    """A logarithmic slider around the chosen weight."""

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
        self.readout = QLabel()
        """The weight in numbers, for its owner to place."""
        self.readout.setObjectName("chosen_weight")
        self.setToolTip("Trades detail against noise. Moving it goes on from the current image.")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(row(QLabel("Sharper"), shrinkable(self._slider), QLabel("Smoother")))
        self.show_weight(math.nan)

    def set_value(self, smoothing: float) -> None:
        """Show `smoothing` exactly, with no signal."""
        self.value = smoothing
        self._slider.blockSignals(True)
        self._slider.setValue(round(_STEPS_PER_DOUBLING * math.log2(smoothing)))
        self._slider.blockSignals(False)
        self.show_weight(self._base)

    def show_weight(self, base: float) -> None:
        """`base` is the weight before smoothing, or NaN while it is unknown."""
        self._base = base
        known = f"Weight {base * self.value:.3g} = {base:.3g}" if math.isfinite(base) else "Weight"
        self.readout.setText(f"{known} \N{MULTIPLICATION SIGN} {self.value:.3g}")

    def _slid(self, position: int) -> None:
        self.set_value(float(f"{2 ** (position / _STEPS_PER_DOUBLING):.3g}"))
        self.moved.emit()


class RunControls(QWidget):
    """Run, Pause and Cancel with `beside`; Continue with `below`; and a bar with the time left."""

    run_asked = Signal()
    pause_asked = Signal()
    cancel_asked = Signal()
    continue_asked = Signal()

    def __init__(self, beside: QWidget, *below: QWidget) -> None:
        super().__init__()
        self._run = button("Run", "run", self.run_asked, "Reconstruct from the start.")
        self._pause = button("Pause", "pause", self.pause_asked, "Hold the run, or resume it.")
        self._cancel = button("Cancel", "cancel", self.cancel_asked, "Stop, and keep the image.")
        self._continue = button(
            "Continue", "continue", self.continue_asked, "Go on from the current image."
        )
        self._bar = QProgressBar()
        self._bar.setObjectName("progress")
        self._bar.setFixedHeight(16)
        self._since: tuple[int, float] | None = None
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(row(self._run, self._pause, self._cancel, beside))
        layout.addWidget(row(self._continue, *below))
        layout.addWidget(self._bar)

    def show_state(self, running: bool, paused: bool, stopping: bool, resumable: bool) -> None:
        self._run.setEnabled(not running)
        self._pause.setEnabled(running and not stopping)
        self._pause.setText("Resume" if paused else "Pause")
        self._cancel.setEnabled(running and not stopping)
        self._continue.setEnabled(resumable and not running)
        self._bar.setVisible(running)
        self._since = None

    def show_progress(self, done: int, total: int) -> None:
        """With a `total` of 0 the bar stays empty: an animated one repaints without end."""
        # A progress bar repaints at once when its value changes, and the whole window with it.
        self._bar.setUpdatesEnabled(False)
        self._bar.setRange(0, max(1, total))
        self._bar.setValue(done)
        self._bar.setUpdatesEnabled(True)
        now, text = time.perf_counter(), "%v of %m" if total else ""
        if self._since is None or done < self._since[0] or not total:
            self._since = done, now
        elif done > self._since[0]:
            pace = (now - self._since[1]) / (done - self._since[0])
            text += f", at most {duration(pace * (total - done))} left"
        self._bar.setFormat(text)
