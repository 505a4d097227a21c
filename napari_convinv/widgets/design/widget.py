"""Composes the form, the read-outs, the pictures and the simulator."""

from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QLabel

from napari_convinv.analysis.bands import as_bands
from napari_convinv.analysis.mosaics import contribution_steps
from napari_convinv.analysis.wording import plain
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.design_file import hole_steps, load_design, save_design
from napari_convinv.io.labels import simulated_cube
from napari_convinv.io.roles import ROLE_TITLES
from napari_convinv.model.masks import Masks
from napari_convinv.model.simulation import Simulation
from napari_convinv.optics import PRESETS, Design, SceneModel, design_warnings, readouts
from napari_convinv.optics.codes import Code
from napari_convinv.optics.planes import error_steps, suggestion_steps
from napari_convinv.optics.report import magnification_readout
from napari_convinv.options import describe
from napari_convinv.steps import Steps
from napari_convinv.widgets.chooser import LayerChooser, by_role
from napari_convinv.widgets.design.figures import Banks, Figure, contribution_figure
from napari_convinv.widgets.design.form import DesignForm
from napari_convinv.widgets.design.pictures import PicturesTab
from napari_convinv.widgets.design.view import FigureView
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.layers import add_cube, layer_cube, layer_role, new_problem
from napari_convinv.widgets.qt_utils import WARNING_STYLE, Note, Rows, column, row, shrinkable
from napari_convinv.widgets.workbench import Workbench

_DESIGN_FILES = "Designs (*.json)"
_CODING = [spec.name for spec in describe(Masks)]
_TAB_TIPS = (
    "The sieve, the wavelengths and the detector planes",
    "The design's PSFs, MTFs, singular values and holes",
    "Simulate the measurements of a scene, with noise",
)


class DesignWidget(Workbench):
    """Design an instrument, look at its PSFs, and simulate what it would measure."""

    psf_added = Signal(object)
    """The layer of the bank, after Add PSFs or Simulate."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._banks = Banks()
        self.pictures = PicturesTab(self, self._banks)
        pages = self._design_tab(), self.pictures, self._simulate_tab()
        for title, page, tip in zip(
            ("Design", "Pictures", "Simulate"), pages, _TAB_TIPS, strict=True
        ):
            self.add_tab(title, page, tip)
        self.warnings = Note(name="warnings")
        self.warnings.setStyleSheet(WARNING_STYLE)
        add = self.button("Add PSFs", "add_psfs", self._add_psfs, "Add the PSFs as a hidden layer")
        tip = "Convolve the scene on the Simulate tab with these PSFs, and add noise"
        measure = self.button("Simulate", "simulate", self._simulate, tip)
        self.pin(self.warnings, row(add, measure))
        self.form.changed.connect(self._follow)
        self.scene_model.changed.connect(self._follow)
        self._follow()
        self.say("Choose a preset or type a design, then add its PSFs or simulate a scene.")

    def _design_tab(self) -> Any:
        self.preset = QComboBox()
        self.preset.setObjectName("preset")
        self.preset.addItems([*PRESETS, "custom"])
        self.preset.currentTextChanged.connect(self._preset_chosen)
        self.source = LayerChooser(self.viewer, blank="typed above", name="wavelength_layer")
        self.source.changed.connect(self.guarded(self._take_wavelengths))
        tip = "Place this many planes so as to minimise the expected reconstruction error"
        self.form = DesignForm(
            shrinkable(self.preset),
            self.source,
            self.button("Suggest planes", "suggest", self._suggest, tip),
        )
        self.scene_model = OptionsForm(SceneModel)
        self.form.advanced.add(self.scene_model)
        self.readouts = QLabel()
        self.readouts.setObjectName("readouts")
        self.readouts.setWordWrap(True)
        files = row(
            self.button("Load…", "load_design", self._load, "Load a design from a JSON file"),
            self.button("Save…", "save_design", self._save, "Save this design as a JSON file"),
            self.button(
                "Holes CSV…",
                "export_holes",
                self._export_holes,
                "Save the position and diameter of every hole",
            ),
        )
        return column(self.form, self.readouts, files)

    def _simulate_tab(self) -> Any:
        self.scene = LayerChooser(self.viewer, by_role("scene", None, "truth"), name="scene")
        self.scene.setToolTip("The spectral cube to image, with one band for each wavelength")
        self.simulation = OptionsForm(Simulation, exclude=("calibration", *_CODING))
        self.simulation.changed.connect(self._enable_noise_fields)
        self._enable_noise_fields()
        hint = "Choose a scene with one band for each wavelength of the design, then Simulate."
        self.contributions = FigureView(self, "contributions", hint, height=300)
        tip = "Draw each band of the scene convolved with its PSF on each plane"
        show = self.button("Show each band's contribution", "contributions", self._contribute, tip)
        tip = "Scale each plane's image with its distance from the sieve, as on a moving detector"
        own = self.button("Use the design's magnification", "magnify", self._magnify, tip)
        self.code = OptionsForm(Code)
        parts = self.code, self.simulation, own, show, self.contributions
        return column(Rows({"Scene": self.scene}), *parts)

    def _follow(self) -> None:
        design: Design | None = None
        scene = SceneModel()
        try:
            design, scene = self.form.value(), self.scene_model.value()
            shown = readouts(design) | {"Magnification": magnification_readout(design)}
            cells = (f"<tr><td>{k}&nbsp;&nbsp;<td>{v}" for k, v in shown.items())
            self.readouts.setText(f"<table cellspacing=0>{''.join(cells)}</table>")
            self.warnings.setText(plain("\n".join(design_warnings(design))))
        except ConvinvError as error:
            self.readouts.clear()
            self.warnings.setText(plain(error))
        self.preset.setCurrentText(next((k for k, v in PRESETS.items() if v == design), "custom"))
        if self.source.layer is not None and design is not None:
            taken = layer_cube(self.source.layer).wavelengths_nm
            if not _same_bands(taken, design):
                self.source.choose(None)
        self.pictures.follow(design, scene)
        if not self.job.running:
            self.say("")
        if self.contributions.figure is not None:
            self.contributions.show_text("The design has changed: show the contributions again.")

    def _preset_chosen(self, name: str) -> None:
        if name in PRESETS and self._differs_from(PRESETS[name]):
            self.form.set_value(PRESETS[name])

    def _differs_from(self, design: Design) -> bool:
        try:
            return self.form.value() != design
        except ConvinvError:
            return True

    def _take_wavelengths(self) -> None:
        layer = self.source.layer
        if layer is None:
            return
        wavelengths = layer_cube(layer).wavelengths_nm
        if wavelengths is None:
            self.source.choose(None)
            raise ConvinvError(f"{layer.name} has no wavelengths: type them, or choose another.")
        self.form.set_wavelengths(wavelengths)

    def _enable_noise_fields(self) -> None:
        fields = self.simulation.fields
        counting = fields["noise"].value() == "poisson"
        fields["photons"].setEnabled(counting)
        fields["snr_db"].setEnabled(not counting)

    def _magnify(self) -> None:
        factors = self.form.value().magnifications()
        self.simulation.set_values({"magnification": tuple(map(float, factors.round(8)))})

    def _suggest(self) -> None:
        asked, scene = self.form.value(), self.scene_model.value()

        def steps() -> Steps[tuple[Design, float, float]]:
            best = yield from suggestion_steps(asked, scene)
            even = yield from error_steps(
                replace(asked, distances_m="even", plane_offsets_m=None), scene
            )
            return best, (yield from error_steps(best, scene)), even

        def then(outcome: tuple[Design, float, float]) -> None:
            best, error, even = outcome
            if self._differs_from(asked):
                raise ConvinvError("The design changed meanwhile: press Suggest planes again.")
            self.form.set_value(best)
            self.say(f"Expected error {error:.2%}; evenly spaced planes give {even:.2%}.")

        self.work("Choosing planes", steps(), then)

    def _load(self) -> None:
        if path := self.ask_open("Load design", _DESIGN_FILES):
            self.form.set_value(load_design(path))
            self.say(f"Loaded {path.name}.")

    def _save(self) -> None:
        design = self.form.value()
        if path := self.ask_save("Save design", "design.json", _DESIGN_FILES):
            save_design(path, design)
            self.say(f"Saved {path.name}.")

    def _export_holes(self) -> None:
        design = self.form.value()
        if path := self.ask_save("Export holes", "holes.csv", "CSV (*.csv)"):
            done = f"Saved {design.hole_count:,} holes in {path.name}."
            self.work("Writing the holes", hole_steps(path, design), lambda _: self.say(done))

    def _add_psfs(self) -> None:
        steps = self._banks.steps(self.form.value())
        self.work("Computing the PSFs", steps, lambda b: self.psf_added.emit(self._put_bank(b)))

    def _put_bank(self, bank: Cube) -> Any:
        """Add the bank, or raise the layer that has it: the topmost is what Reconstruct picks."""
        layers = self.viewer.layers
        held = [np.may_share_memory(bank.data, _bank_of(layer)) for layer in layers]
        if any(held):
            layers[held.index(True)].metadata.pop("problem", None)
            layers.move(held.index(True), len(layers))
        else:
            add_cube(self.viewer, bank, "PSFs {} x {}".format(*bank.data.shape))
        self.say(f"{layers[-1].name} is in the layer list, hidden. Reconstruct can use it.")
        return layers[-1]

    def _request(self) -> tuple[Design, Cube, Simulation]:
        """What to simulate, refused before any work if it does not fit together."""
        if self.scene.layer is None:
            raise ConvinvError("There is no scene: open a cube, and choose it on the Simulate tab.")
        design, scene = self.form.value(), layer_cube(self.scene.layer)
        bands = as_bands(scene).shape[0]
        if bands != len(design.wavelengths_nm):
            raise ConvinvError(
                f"{self.scene.layer.name} has {bands} bands and the design "
                f"{len(design.wavelengths_nm)}: type one wavelength a band, or take the layer's."
            )
        masks = self.code.value().masks(as_bands(scene).shape, self.simulation.value().seed)
        return design, scene, replace(self.simulation.value(), **masks)

    def _simulate(self) -> None:
        (design, scene, settings), layer = self._request(), self.scene.layer

        def steps() -> Steps[tuple[Cube, Cube]]:
            bank = yield from self._banks.steps(design)
            is_focused = design.distances_m == "focus" and design.model != "dispersion"
            focused = bank.wavelengths_nm if is_focused else None
            return bank, replace(simulated_cube(scene, bank, settings), wavelengths_nm=focused)

        def then(outcome: tuple[Cube, Cube]) -> None:
            mark = new_problem()["problem"]
            outcome[1].metadata["masks"] = mark
            if layer_role(layer) in (None, "scene"):
                layer.metadata["role"] = "truth"
            bank = self._put_bank(outcome[0])
            # The scene is the truth of these measurements, whatever problem it came with.
            layer.metadata.pop("problem", None)
            for role in ("scene_mask", "detector_mask"):
                if (mask := getattr(settings, role)) is not None:
                    cube = Cube(mask, metadata={"synthetic": True, "mask_of": mark})
                    add_cube(self.viewer, cube, ROLE_TITLES[role], role, layer, visible=False)
            added = add_cube(
                self.viewer, outcome[1], f"{layer.name} measured", "measurements", layer
            )
            self.psf_added.emit(bank)
            differ = scene.wavelengths_nm is not None and not _same_bands(
                scene.wavelengths_nm, design
            )
            caution = " The scene's wavelengths are not the design's." if differ else ""
            self.say(f"Added {added.name} and its PSFs. Next, Reconstruct.{caution}")

        self.work("Simulating", steps(), then)

    def _contribute(self) -> None:
        design, scene, settings = self._request()

        def steps() -> Steps[Figure]:
            bank = yield from self._banks.steps(design)
            mosaic = yield from contribution_steps(scene, bank, settings.boundary)
            return contribution_figure(mosaic, bank)

        self.work("Convolving each band", steps(), self.contributions.show_figure)


def _bank_of(layer: Any) -> np.ndarray:
    bank = layer.metadata.get("psf")
    return bank if isinstance(bank, np.ndarray) else np.empty(0)


def _same_bands(wavelengths_nm: np.ndarray | None, design: Design) -> bool:
    if wavelengths_nm is None or len(wavelengths_nm) != len(design.wavelengths_nm):
        return False
    return np.allclose(wavelengths_nm, design.wavelengths_nm, rtol=1e-6, atol=0)
