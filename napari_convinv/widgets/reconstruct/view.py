"""The parts of the Reconstruct widget, and how they show settings and results."""

from dataclasses import replace
from typing import Any

from napari.layers import Labels, Shapes
from qtpy.QtCore import QTimer, Signal

from napari_convinv.analysis.wording import fix_words, plain
from napari_convinv.diagnostics import beside_verdict
from napari_convinv.errors import ConvinvError
from napari_convinv.io.settings_file import settings_from_document
from napari_convinv.learning import atom_mosaic
from napari_convinv.solver.settings import Settings, make_settings
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.coordinates import placement
from napari_convinv.widgets.layers import layer_files
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.qt_utils import Note, Rows, Section, button, row
from napari_convinv.widgets.reconstruct.atoms import AtomsView
from napari_convinv.widgets.reconstruct.batch_view import BatchView
from napari_convinv.widgets.reconstruct.compare import CompareView
from napari_convinv.widgets.reconstruct.controls import RunControls, SmoothingControl
from napari_convinv.widgets.reconstruct.convergence import ConvergencePlot
from napari_convinv.widgets.reconstruct.corrections import CorrectionsView
from napari_convinv.widgets.reconstruct.export import ExportView
from napari_convinv.widgets.reconstruct.given import Given
from napari_convinv.widgets.reconstruct.inputs import InputsView
from napari_convinv.widgets.reconstruct.results import Results
from napari_convinv.widgets.reconstruct.settings_view import Inheritance, SettingsView
from napari_convinv.widgets.reconstruct.warnings import VerdictView, WarningsView

REGION_NAME = "preview region"
_SILENCE_MS = 3000


class ReconstructView(Panel):
    """Everything but the running, which is done by `job`."""

    preview_asked = Signal()
    uncertainty_asked = Signal()

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self.job, self.results = self.new_job(), Results(self)
        self._silence = self._timer(_SILENCE_MS, self._explain_silence)

    def lay_out(self, export: ExportView) -> None:
        self.inputs = InputsView(self.viewer, self.results.latest_source)
        self.warnings = WarningsView()
        self.form = SettingsView(self.viewer, lambda: self.inputs.measurements.layer)
        self.atoms, self.compare, self.history = AtomsView(), CompareView(), self.results.history
        self.batch = BatchView(self)
        self.region = LayerChooser(self.viewer, lambda _: 0, (Shapes, Labels), name="region")
        self.region.setToolTip("A Shapes or Labels layer. Its bounding box is deconvolved.")
        preview = Section(
            "Preview",
            Rows({"Region": self.region}),
            row(
                self.button(
                    "Draw a region", "draw_region", self._draw_region, "Then drag on the image"
                ),
                button("Preview", "preview", self.preview_asked, "A quick run on the region"),
            ),
            tooltip="Try the settings quickly on a small region",
        )
        truth = Section("Score against a truth", Rows({"Truth": self.inputs.truth}))
        for section in (truth, export):
            self.form.more.add(section)
        self.plot, self.smoothing = ConvergencePlot(self.viewer), SmoothingControl()
        self.details = Section("Details", self.smoothing.readout, self.plot.residuals)
        self.details.hide()
        self.corrections = CorrectionsView(self.viewer)
        self.add(self.inputs, self.warnings, self.form, preview, self.compare, self.batch)
        self.add(self.plot, self.corrections, self.history, self.atoms, self.details)
        self.estimate = Note(name="estimate")
        tip = "Add a layer of standard errors, and 95% intervals on Inspect's spectra and profiles"
        self.uncertainty = button("Uncertainty", "uncertainty", self.uncertainty_asked, tip)
        self.controls = RunControls(
            export.save, export.report, self.uncertainty, self.results.wiping
        )
        self.verdict = VerdictView()
        slider = row(self.smoothing, self.results.single_bands)
        self.pin(self.verdict, self.results.wipe, slider, self.controls, self.estimate)
        self._wire()

    def _wire(self) -> None:
        self.inheritance = inheritance = Inheritance(self.inputs, self.form)
        self.inputs.measurements_changed.connect(self.guarded(inheritance.follow_measurements))
        self.inputs.psf.changed.connect(self.guarded(inheritance.follow_psf))
        self.guarded(inheritance.follow_measurements)()
        self.results.changed.connect(self._show_findings)
        self.controls.reset_asked.connect(self.guarded(self.reset))
        self.inputs.measurements_changed.connect(self._offer_batch_format)
        self._offer_batch_format()
        self._show_findings()
        self.warnings.fix_chosen.connect(self._fix)
        self.corrections.reuse_asked.connect(self._fix)
        self.history.restored.connect(self.set_settings)
        self.viewer.layers.events.inserted.connect(self._layer_added)

    def settings(self, prior: str | None = None) -> Settings:
        """The settings on show."""
        return replace(self.form.value(self.smoothing.value, prior), axes=self.inputs.axes.letters)

    def given(self) -> Given:
        """The chosen layers' contents, as the settings on show read them."""
        return self.inputs.given().under(self.settings())

    def set_settings(self, settings: Settings) -> None:
        self.form.set_value(settings)
        self.inputs.axes.set_letters(settings.axes)
        self.smoothing.set_value(settings.smoothing)
        self.say("The settings are restored.")

    def reset(self) -> None:
        """Put the settings as a new dock has them for the chosen layers."""
        self.form.reset()
        self.set_settings(Settings())
        self.inheritance.follow_measurements()
        self.say("The settings are reset to their defaults.")

    def show_stage(self, stage: str, done: int, total: int) -> None:
        self.controls.show_progress(done, total)
        self.say("Paused." if self.job.paused else f"{stage}…")
        self._silence.start()

    def _fix(self, fix: dict[str, Any]) -> None:
        if "axes" in fix:
            self.inputs.axes.set_letters(fix["axes"])
        if "smoothing" in fix:
            self.smoothing.set_value(fix["smoothing"])
        if "prior" in fix:
            self.form.set_prior(make_settings(prior=fix["prior"]).prior)
        self.form.set_values(fix)
        self.say(f"{fix_words(fix)}: press Run.")

    def _show_findings(self) -> None:
        outcome = self.results.outcome
        result = None if outcome is None else outcome.result
        self.corrections.show_calibration(result and result.calibration)
        names = [] if outcome is None else outcome.given.measurements.header.get("band_names", [])
        self.warnings.channel_names = self.verdict.channel_names = names
        self.verdict.show_verdict(
            None if outcome is None or outcome.baseline else outcome.result.verdict,
            result is not None and any(each.code == "psf-mismatch" for each in result.diagnostics),
        )
        if result is not None:
            self.warnings.show_diagnostics(beside_verdict(result.diagnostics))
            self.atoms.show_mosaic(None if result.atoms is None else atom_mosaic(result.atoms))

    def _offer_batch_format(self) -> None:
        layer = self.inputs.measurements.layer
        self.batch.follow_layer([] if layer is None else layer_files(layer))

    def _layer_added(self, event: Any) -> None:
        """A saved result that is opened brings its settings."""
        layer = event.value
        record = layer.metadata.get("record")
        if (
            isinstance(record, dict)
            and "settings" in record
            and not (self.job.running or self.results.holds(layer))
        ):
            try:
                self.set_settings(settings_from_document(record["settings"]))
            except ConvinvError as error:
                self.say(f"The settings of {layer.name} were not restored. {plain(error)}")

    def _draw_region(self) -> None:
        like = self.inputs.measurements.layer
        layer = self.viewer.add_shapes(
            name=REGION_NAME,
            ndim=2,
            face_color="transparent",
            edge_color="#e69f00",
            **({} if like is None else placement(like, 2)),
        )
        layer.mode = "add_rectangle"
        self.region.choose(layer)
        self.say("Drag a rectangle on the image, then press Preview.")

    def _explain_silence(self) -> None:
        if self.job.running and not self.job.paused:
            self.say(f"{self.status.text()} The first run also compiles, which can take a minute.")

    def _timer(self, milliseconds: int, action: Any) -> QTimer:
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(action)
        return timer
