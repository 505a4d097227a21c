"""The choice among the sources of a PSF."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_convinv.errors import ConvinvError
from napari_convinv.optics import Design, Microscope
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.design import DesignWidget
from napari_convinv.widgets.pages import Pages
from napari_convinv.widgets.psf.fit import FitPanel, FitProblem
from napari_convinv.widgets.psf.microscope import MicroscopePanel
from napari_convinv.widgets.psf.points import PointsPanel
from napari_convinv.widgets.psf.simple import SimpleBlurPanel
from napari_convinv.widgets.qt_utils import Note, button, row
from napari_convinv.widgets.reconstruct.inputs import InputsView

OPEN_PSF_TOOLTIP = "Take a file as the PSF, whatever its name; or one file for each channel"
_TOOLTIPS = {
    "Beads, stars": "Measure the PSF from point sources",
    "Microscope": "Compute a widefield, confocal or other microscope's PSF from its optics",
    "Simple blur": "A Gaussian, Airy or defocus PSF of a given FWHM",
    "Sieve": "Design a photon sieve, and compute its PSF bank",
    "Fit PSF": "Refine a PSF on the measurements, or estimate one blind",
}


class PsfSources(QWidget):
    """Makes a PSF for the measurements that `inputs` has chosen, under the run's `settings`."""

    made = Signal(object)
    """The new PSF layer."""
    fitted = Signal()
    """Just before `made`, if that PSF was fitted, and so needs no more preparation."""
    file_asked = Signal()

    def __init__(self, viewer: Any, inputs: InputsView, settings: Callable[[], Settings]) -> None:
        super().__init__()
        self._inputs, self._settings = inputs, settings
        self._measurements = measurements = inputs.measurements
        self.pages = Pages("psf_sources")
        self.pages.bar.setStyleSheet("QTabBar::tab { padding: 3px 1px; }")
        self.pages.add(
            {
                "Beads, stars": lambda: self._heard(PointsPanel(viewer, measurements)),
                "Microscope": lambda: self._heard(MicroscopePanel(viewer, inputs)),
                "Simple blur": lambda: self._heard(SimpleBlurPanel(viewer, measurements)),
                "Sieve": lambda: self._heard(DesignWidget(viewer)),
                "Fit PSF": lambda: self._heard(self._fit_panel(viewer)),
            },
            _TOOLTIPS,
        )
        from_file = button("Open a PSF…", "open_psf", self.file_asked, OPEN_PSF_TOOLTIP)
        from_file.setFixedWidth(130)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(row(Note(" Make a PSF below, or:"), from_file))
        layout.addWidget(self.pages, 1)

    def suggest(self, beads: Any) -> None:
        """Begin on the layer `beads`, or with None turn to a microscope that the file describes."""
        if beads is not None:
            panel = self.pages.turn_to("Beads, stars")
            panel.image.choose(beads)
            panel.guarded(panel.find_points)()
        elif self._measurements.layer.metadata.get("optics"):
            self.pages.turn_to("Microscope")

    def _fit_panel(self, viewer: Any) -> FitPanel:
        panel = FitPanel(viewer, self._fit_problem)
        panel.psf_added.connect(self.fitted)
        panel.instrument_fitted.connect(self._show_instrument)
        self._inputs.measurements_changed.connect(panel.forget)
        panel.choose("none" if self._inputs.psf.layer is None else "layer")
        return panel

    def _fit_problem(self, start: str) -> FitProblem:
        if start == "layer":
            return FitProblem(*self._inputs.given().arguments(self._settings()), {})
        if self._measurements.layer is None:
            raise ConvinvError(self._inputs.missing())
        # Axes that were only proposed suit the chosen PSF, and not this start.
        chosen = self._inputs.chosen(with_psf=False)
        cube, letters = chosen.measurements()
        settings = replace(self._settings(), axes=letters if chosen.is_split else chosen.letters)
        if self._measurements.layer.rgb and cube.data.ndim == 3 and start == "none":
            # A photograph's colours share one blur, and their mean has the least noise.
            cube = replace(cube, data=cube.data.mean(0), axes=None)
        if start == "microscope":
            page = self.pages.page("Microscope")
            voxel = tuple(filter(None, page.voxel_size_m()))
            return FitProblem(cube, page.form.value(), settings, {"voxel_size_m": voxel})
        design = self.pages.page("Sieve").form.value() if start == "sieve" else None
        return FitProblem(cube, design, settings, {})

    def _show_instrument(self, instrument: Design | Microscope) -> None:
        title = "Sieve" if isinstance(instrument, Design) else "Microscope"
        self.pages.page(title).form.set_value(instrument)

    def _heard(self, source: Any) -> QWidget:
        source.psf_added.connect(self.made)
        return source
