"""Fit PSF: refine the chosen PSF, a sieve or a microscope on the measurements, or start blind."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox

from napari_convinv.analysis.wording import name_channels, plain
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.design_file import save_design
from napari_convinv.optics import Design
from napari_convinv.options import Options, option
from napari_convinv.pipeline.psf_fit import fit_psf_steps
from napari_convinv.psf_fitting.result import PsfFit
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.layers import add_cube
from napari_convinv.widgets.psf.source import sections
from napari_convinv.widgets.qt_utils import (
    WARNING_STYLE,
    GreyPicture,
    Note,
    Rows,
    Section,
    column,
    row,
    shrinkable,
)
from napari_convinv.widgets.workbench import Workbench

_STARTS = {
    "layer": ("The chosen PSF", "Its width along each axis is fitted."),
    "sieve": ("The sieve", "The Sieve tab's design gets Zernike terms, and each plane its focus."),
    "microscope": ("The microscope", "The Microscope tab's optics get Zernike terms."),
    "none": (
        "Nothing (blind)",
        "Each frame of a burst gets a kernel; one image gets a simple blur.",
    ),
}
_SHOWN_WIDTHS, _FEWEST_SHOWN = 4, 10


class FitProblem(NamedTuple):
    """The arguments of `fit_psf`."""

    measurements: Cube
    start: Any
    settings: Settings
    options: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _FitOptions(Options):
    point_source: bool = option(
        False, "The image is of one bead, pinhole or star.", label="Point source"
    )
    window: tuple[int, ...] | None = option(
        None,
        "The kernels' rows, cols. Unset, 31 x 31 or a third of the frame.",
        unit="px",
        minimum=3,
    )


class FitPanel(Workbench):
    """`problem` gives the arguments for a key of `start`'s data, such as "sieve"."""

    psf_added = Signal(object)
    instrument_fitted = Signal(object)

    def __init__(self, viewer: Any, problem: Callable[[str], FitProblem]) -> None:
        super().__init__(viewer)
        self._problem = problem
        self.fit: PsfFit | None = None
        self.start, self.form, self._hint = QComboBox(), OptionsForm(_FitOptions), Note()
        self.start.setObjectName("fit_start")
        self.start.setToolTip("What is known of the PSF, which decides what is fitted")
        for key, (label, _) in _STARTS.items():
            self.start.addItem(label, key)
        self.message, self.figures = Note(name="fit_message"), Note(name="fit_figures")
        self._pictures = {title: GreyPicture(96) for title in ("Before", "After", "Wavefront")}
        self._captions = {title: Note(title) for title in self._pictures}
        self._parameters = Note(name="fit_parameters")
        self._save = self.button(
            "Save the design…", "save_fitted", self._save_design, "With its fitted terms"
        )
        pictures = (column(self._captions[title], each) for title, each in self._pictures.items())
        details = Section("Parameters", self._parameters, name="fit_details")
        self._view = column(self.message, row(*pictures), self.figures, details, self._save)
        self._use = self.button(
            "Use this PSF", "use_fitted", self._use_psf, "Deconvolve with the fit"
        )
        self.add(Rows({"Start from": shrinkable(self.start)}), self._hint, self.form, self._view)
        self.pin(
            row(
                self.button("Fit PSF", "fit_psf", self.run, "Fit it to the measurements"), self._use
            )
        )
        self.start.currentIndexChanged.connect(self.forget)
        self.forget()

    def choose(self, key: str) -> None:
        self.start.setCurrentIndex(self.start.findData(key))

    def forget(self) -> None:
        """Drop a fit that was of other measurements, or from another start."""
        self.job.abandon()
        self.fit, key = None, self.start.currentData()
        self._hint.setText(_STARTS[key][1])
        self.form.hide_fields({"point_source" if key == "none" else "window"})
        self._view.hide()
        self._use.setEnabled(False)
        self.say("")

    def run(self, is_used_at_once: bool = False) -> None:
        """Fit; and if asked, go on to use the PSF, provided that the data determines it."""

        def then(fit: PsfFit) -> None:
            self._show(fit)
            if is_used_at_once and fit.is_determined:
                self._use_psf()

        key, asked = self.start.currentData(), self.form.value()
        measurements, start, settings, options = self._problem(key)
        own = {"shape": asked.window} if key == "none" else {"point_source": asked.point_source}
        if not self.job.running:
            self.forget()
        self.work(
            "Fitting the PSF",
            lambda: fit_psf_steps(measurements, start, settings, **own, **options),
            then,
        )

    def _show(self, fit: PsfFit) -> None:
        self.fit, (before, after) = fit, fit.examples
        self.message.setText(name_channels(plain(fit.message)))
        self.message.setStyleSheet("" if fit.is_determined else WARNING_STYLE)
        wavefront = fit.instrument.wavefront_map() if fit.instrument else np.zeros(1)
        peak, reach = np.nanmax(np.abs(wavefront)), _reach(after)
        levels = {
            "Before": None if before is None else sections(_middle(before, reach), across=False),
            "After": sections(_middle(after, reach), across=False),
            "Wavefront": 0.5 + wavefront / (2 * peak) if peak else None,
        }
        for title, picture in self._pictures.items():
            for widget in (picture, self._captions[title]):
                widget.setVisible(levels[title] is not None)
            if (shown := levels[title]) is not None:
                picture.show_levels(shown, width=100)
        extent = [f"The wavefront is drawn from -{peak:.2f} to +{peak:.2f} waves."] * bool(peak)
        self.figures.setText("\n".join([*fit.figures(), *extent]))
        self._parameters.setText("\n".join(fit.parameter_lines()))
        self._save.setVisible(isinstance(fit.instrument, Design) and fit.is_changed)
        self._use.setEnabled(fit.is_changed or fit.instrument is not None)
        self._view.show()

    def _use_psf(self) -> None:
        if self.fit is None:
            raise ConvinvError("There is no fit yet: press Fit PSF.")
        if self.fit.instrument is not None:
            self.instrument_fitted.emit(self.fit.instrument)
        layer = add_cube(self.viewer, self.fit.cube, "fitted PSF", "psf")
        widths = (line for line in self.fit.parameter_lines() if line.startswith("FWHM"))
        layer.metadata["finding"] = " ".join([*(f"{x}." for x in widths), self.message.text()])
        self.psf_added.emit(layer)

    def _save_design(self) -> None:
        path = self.ask_save("Save the fitted design", "fitted.json", "Designs (*.json)")
        if path is not None and self.fit is not None:
            save_design(path, self.fit.instrument)
            self.say(f"Saved {path.name}.")


def _reach(psf: np.ndarray) -> int:
    """How far from its origin a PSF is worth showing: a few times its effective radius."""
    plane = np.maximum(psf.reshape(-1, *psf.shape[-2:]).max(0), 0)
    return max(round(_SHOWN_WIDTHS * np.sqrt(plane.sum() / plane.max() / np.pi)), _FEWEST_SHOWN)


def _middle(psf: np.ndarray, reach: int) -> np.ndarray:
    """So many pixels round the origin, padded if need be, so that two PSFs share one scale."""
    padded = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(reach, reach)] * 2)
    rows, cols = (slice(size // 2, size // 2 + 2 * reach + 1) for size in psf.shape[-2:])
    return padded[..., rows, cols]
