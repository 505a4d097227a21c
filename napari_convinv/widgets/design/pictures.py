"""The tab of pictures, which follow the design while they are on show."""

from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QComboBox, QSpinBox, QVBoxLayout, QWidget

from napari_convinv.errors import ConvinvError
from napari_convinv.optics import Design, SceneModel
from napari_convinv.widgets.design.figures import FIGURE_NAMES, OF_ONE_PLANE, Banks, figure_steps
from napari_convinv.widgets.design.view import FigureView
from napari_convinv.widgets.job import BackgroundJob
from napari_convinv.widgets.qt_utils import row, shrinkable
from napari_convinv.widgets.workbench import Workbench

_SETTLE_MS = 60


class PicturesTab(QWidget):
    """Leaving the tab cancels the picture that is being made."""

    def __init__(self, bench: Workbench, banks: Banks) -> None:
        super().__init__()
        self._bench, self._banks = bench, banks
        self._design: Design | None = None
        self._scene = SceneModel()
        self.choice, self.plane = QComboBox(), QSpinBox()
        self.choice.setObjectName("picture")
        self.choice.addItems(FIGURE_NAMES)
        self.choice.setToolTip(
            "<p>What to draw: the PSFs, their radial profile or MTF, the singular values that "
            "separate the bands, each band's expected error, or the sieve's holes.</p>"
        )
        self.plane.setToolTip("The detector plane whose radial profiles or MTFs are drawn")
        self.plane.setObjectName("picture_plane")
        self.plane.setPrefix("Plane ")
        self.view = FigureView(bench, "picture", "", height=330)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(row(shrinkable(self.choice), shrinkable(self.plane)))
        layout.addWidget(self.view)

        self.job = BackgroundJob(self)
        self.job.progressed.connect(self._progressed)
        self.job.succeeded.connect(self.view.show_figure)
        self.job.failed.connect(self._failed)
        self._settle = QTimer(self)
        self._settle.setSingleShot(True)
        self._settle.timeout.connect(self._draw)
        self.choice.currentIndexChanged.connect(self._outdated)
        self.plane.valueChanged.connect(self._outdated)

    def follow(self, design: Design | None, scene: SceneModel) -> None:
        """Picture `design`, with the noise of `scene`. It is None while the form has a mistake."""
        self._design, self._scene = design, scene
        if design is not None:
            self.plane.setRange(1, len(design.plane_distances_m()))
        self._outdated()

    def showEvent(self, event: Any) -> None:
        self._outdated()

    def hideEvent(self, event: Any) -> None:
        self.job.cancel()

    def _outdated(self) -> None:
        self.plane.setEnabled(self.choice.currentText() in OF_ONE_PLANE)
        self.job.cancel()
        self._settle.start(_SETTLE_MS)

    def _draw(self) -> None:
        if self._design is None:
            self.view.show_text("Correct the design to see its pictures.")
        elif self.isVisible():
            name, plane = self.choice.currentText(), self.plane.value() - 1
            self.job.restart(figure_steps(name, self._design, self._scene, self._banks, plane))

    def _progressed(self, done: float) -> None:
        self.view.show_text(f"Computing the PSFs: {done:.0%}. Leave this tab to cancel.")

    def _failed(self, error: Exception) -> None:
        self.view.show_text(error)
        if not isinstance(error, ConvinvError):
            self._bench.complain(error)
