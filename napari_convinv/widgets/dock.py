"""The one dock: the Reconstruct widget, with the steps before and after it as tabs."""

from functools import partial
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_convinv.analysis.wording import plain
from napari_convinv.cube import Cube
from napari_convinv.widgets.coordinates import label_sliders
from napari_convinv.widgets.inspect import InspectWidget
from napari_convinv.widgets.layers import add_cube, layer_shape
from napari_convinv.widgets.learn import LearnWidget
from napari_convinv.widgets.load import LoadCubeWidget
from napari_convinv.widgets.opening import OpenPanel, read_psfs
from napari_convinv.widgets.overlay import band_index, turn_to, zoom_to
from napari_convinv.widgets.pages import Pages
from napari_convinv.widgets.psf.sources import OPEN_PSF_TOOLTIP, PsfSources
from napari_convinv.widgets.qt_utils import column, row
from napari_convinv.widgets.reconstruct import ReconstructWidget

_STEP_TOOLTIPS = {
    "Data": "Open measurements, PSFs and calibration frames",
    "PSF": "Measure, compute or fit the point-spread function",
    "Reconstruct": "Deconvolve, or reconstruct a spectral cube",
    "Inspect": "Line profiles, spectra, scores and the residual",
    "Learn": "Train a dictionary prior",
}


class ReconstructDock(ReconstructWidget):
    """Hands the output of each step to the next. `steps.page("Inspect")` is that tab's widget."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.opener, self.steps = OpenPanel(self.viewer), Pages("steps")
        self.steps.add(
            {
                "Data": self._data_step,
                "PSF": self._psf_step,
                "Reconstruct": self.page,
                "Inspect": lambda: InspectWidget(self.viewer),
                "Learn": self._learn_step,
            },
            _STEP_TOOLTIPS,
        )
        layout = self.layout()
        assert layout is not None
        layout.addWidget(self.steps)
        self.setAcceptDrops(True)
        self.opener.opened.connect(self._opened)
        self.opener.corrected.connect(self._corrected)
        self.inputs.changed.connect(self._leave_empty_start)
        self.inputs.measurements_changed.connect(self._show_middle)
        self.inputs.change.show()
        self.inputs.change.clicked.connect(self._back_to_data)
        self.job.running_changed.connect(self._show_work)
        self.verdict.offer_fit(self._offer_fit)
        self.steps.turned.connect(self._turned)
        self._opening_psfs = self.new_job()
        self._opening_psfs.succeeded.connect(self._psfs_opened)
        self.inputs.offer(self._psf_offers())
        self._labelled = ""
        """The letters that the sliders were last named by."""
        self.inputs.changed.connect(self._label_sliders)
        self._label_sliders()
        self._show_middle()
        self._leave_empty_start()

    def open(self, paths: list[Any]) -> None:
        """Open some files, or one folder, as a problem."""
        self._back_to_data()
        self.opener.open(paths)

    def dragEnterEvent(self, event: Any) -> None:
        if any(url.isLocalFile() for url in event.mimeData().urls()):
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        self.open([url.toLocalFile() for url in event.mimeData().urls() if url.isLocalFile()])

    def _psf_offers(self) -> QWidget:
        """The ways to a PSF, for measurements that have none."""

        def page(text: str, name: str, title: str, tooltip: str) -> QWidget:
            return self.button(text, name, lambda: self._psf_page(title), tooltip)

        tip = "Blind estimation: fit a simple blur to one image, or a kernel to each of a burst"
        return column(
            row(
                self.button("Open a PSF…", "offer_open", self._ask_psfs, OPEN_PSF_TOOLTIP),
                self.button("Estimate from the image", "estimate_psf", self._estimate_psf, tip),
            ),
            row(
                page("Microscope…", "offer_microscope", "Microscope", "Compute it from the optics"),
                page("Beads, stars…", "offer_points", "Beads, stars", "Measure it from points"),
                page("Photon sieve…", "offer_sieve", "Sieve", "Compute a bank from a design"),
            ),
        )

    def _psf_page(self, title: str) -> Any:
        return self.steps.turn_to("PSF").pages.turn_to(title)

    def _ask_psfs(self) -> None:
        if paths := self.ask_open_many("Choose a PSF, or one for each channel"):
            self._opening_psfs.restart(partial(read_psfs, paths))

    def _psfs_opened(self, psfs: list[tuple[Cube, str]]) -> None:
        self._psf_made(*(add_cube(self.viewer, cube, name) for cube, name in psfs))
        self.say(
            " ".join([self.status.text(), *(plain(n) for cube, _ in psfs for n in cube.notes)])
        )

    def _estimate_psf(self) -> None:
        panel = self._psf_page("Fit PSF")
        panel.choose("none")
        panel.run(is_used_at_once=True)

    def _data_step(self) -> Pages:
        pages = Pages("data_steps")
        pages.add(
            {"Whole problem": self.opener, "Part of a file": lambda: LoadCubeWidget(self.viewer)},
            {
                "Whole problem": "Open measurements together with their PSFs",
                "Part of a file": "Read one array, crop or range of bands; or save a layer",
            },
        )
        return pages

    def _psf_step(self) -> PsfSources:
        sources = PsfSources(self.viewer, self.inputs, lambda: self.form.value(1.0))
        sources.fitted.connect(self._reset_psf_preparation)
        sources.made.connect(self._psf_made)
        sources.file_asked.connect(self._ask_psfs)
        return sources

    def _offer_fit(self) -> None:
        """A bank whose planes are misplaced can only be mended from its design."""
        panel = self._psf_page("Fit PSF")
        shape = layer_shape(self.inputs.psf.layer) if self.inputs.psf.layer else ()
        is_sieve = len(shape) == 4 and min(shape[:2]) > 1 and not self.inputs.letters()
        panel.choose("sieve" if is_sieve else "layer")

    def _reset_psf_preparation(self) -> None:
        self.form.set_value(self.form.value(1.0).without_psf_preparation())

    def _learn_step(self) -> LearnWidget:
        learner = LearnWidget(self.viewer)
        learner.offer_use(self._use_dictionary)
        return learner

    def _back_to_data(self) -> None:
        self.steps.turn_to("Data").turn_to("Whole problem")

    def _leave_empty_start(self) -> None:
        """Layers that came another way, such as a sample, need no Data step."""
        waiting = self.steps.title == "Data" and self.steps.page("Data").title == "Whole problem"
        if waiting and not self.opener.parts and self.inputs.measurements.layer is not None:
            self.steps.turn_to("Reconstruct")

    def _take(self, layers: dict[str, Any]) -> None:
        self.folder = self.opener.folder
        self.inputs.take(layers)
        self.guarded(self.inheritance.follow_measurements)()

    def _opened(self, layers: dict[str, Any]) -> None:
        self._take(layers)
        wanted = {part.role for part in self.opener.parts} - {None}
        if wanted != set(layers):
            return
        measured = self.inputs.measurements.layer is not None
        if measured and "beads" in layers and "psf" not in layers:
            self.steps.turn_to("PSF").suggest(layers["beads"])
        elif measured and self.inputs.psf.layer is None:
            # A file that got no role may be the missing PSF, so its row stays in view.
            if not self.opener.unused():
                self.steps.turn_to("PSF").suggest(None)
        elif measured or "result" in layers:
            self.steps.turn_to("Reconstruct")

    def _corrected(self, layers: dict[str, Any]) -> None:
        self._take(layers)
        if {"measurements", "beads"} <= set(layers) and "psf" not in layers:
            self.steps.turn_to("PSF").suggest(layers["beads"])

    def _psf_made(self, *layers: Any) -> None:
        self.inputs.adopt(*layers)
        self.steps.turn_to("Reconstruct")
        self._show_middle()
        if self.inputs.measurements.layer is not None:
            zoom_to(self.viewer, self.inputs.measurements.layer)
        self.say(f"{layers[0].metadata.get('finding', 'The new PSF is chosen.')} Press Run.")

    def _show_middle(self) -> None:
        """Turn from a volume's first plane, which is usually empty, to its middle."""
        layer = self.inputs.measurements.layer
        if "z" in (axes := self.inputs.letters() or ""):
            depth = axes.index("z") - len(axes)
            if not band_index(self.viewer, layer, depth):
                turn_to(self.viewer, layer, depth, layer_shape(layer)[depth] // 2)

    def _label_sliders(self) -> None:
        if (layer := self.inputs.measurements.layer) is not None:
            letters = self.inputs.letters() or "kyx"
            label_sliders(self.viewer, layer, letters, self._labelled)
            self._labelled = letters

    def _use_dictionary(self, prior: Any) -> None:
        self.form.set_prior(prior)
        self.steps.turn_to("Reconstruct")
        self.say("The prior now uses your dictionary: press Run.")

    def _show_work(self, running: bool) -> None:
        if running:
            self.steps.turn_to("Reconstruct")

    def _turned(self, title: str) -> None:
        if title == "Inspect" and (layers := self.results.layers()):
            self.steps.page(title).inspect(layers[0], self.results.shown.sources[0])
