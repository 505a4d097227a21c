"""The forms of `Settings` and of the chosen prior, and what the chosen layers put on them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QVBoxLayout, QWidget

from napari_convinv.errors import ConvinvError
from napari_convinv.io.roles import MASK_ROLES
from napari_convinv.model.masks import Masks
from napari_convinv.options import Spec, describe
from napari_convinv.pipeline.inputs import recorded_magnification, simulated_settings
from napari_convinv.priors import PRIORS
from napari_convinv.priors.base import Prior
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.fields import OptionEditor
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.layers import layer_cube
from napari_convinv.widgets.qt_utils import Rows, Section, column, shrinkable
from napari_convinv.widgets.reconstruct.inputs import InputsView

_DETECTOR = (
    "noise",
    "noise_sigma",
    "gain",
    "dark",
    "background",
    "flat",
    "calibrate",
    "magnification",
    "saturation",
    "dead_pixels",
    "remove_spikes",
)
_FRAMES = ("dark", "flat", *MASK_ROLES)
"""The roles of layers that are the values of the settings of the same names."""
_GROUPS = (
    "Regularisation and scene",
    "Detector",
    "Masks and super-resolution",
    "PSF preparation",
    "Solver",
)


def _group(spec: Spec) -> str:
    scene, detector, masks, psf, solver = _GROUPS
    if spec in describe(Masks):
        return masks
    if spec.name in _DETECTOR:
        return detector
    if spec.name.startswith("psf_"):
        return psf
    return (
        solver
        if spec.advanced and spec.name not in ("adaptive", "band_means", "voxel_size_m")
        else scene
    )


def prior_tooltip(name: str) -> str:
    summary = (PRIORS[name].__doc__ or "").split("\n\n")[0]
    return f"<p>{escape(summary, quote=False)}</p>"


class SettingsView(QWidget):
    """The choice of prior. Every other setting but smoothing and axes is in `more`, folded away."""

    changed = Signal()

    def __init__(self, viewer: Any, image: Callable[[], Any]) -> None:
        super().__init__()
        self.prior = QComboBox()
        self.prior.setObjectName("prior")
        for name, prior in PRIORS.items():
            self.prior.addItem(prior.title, name)
        self._prior_forms: dict[str, OptionsForm] = {}
        self._prior_place = column()
        self._viewer = viewer
        groups: dict[str, list[str]] = {title: [] for title in _GROUPS}
        for spec in describe(Settings):
            if spec.name not in ("smoothing", "axes"):
                groups[_group(spec)].append(spec.name)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(Rows({"Prior": shrinkable(self.prior)}))
        self.more = Section("More settings", Section("This prior", self._prior_place))
        self.more.indent()
        layout.addWidget(self.more)
        self._forms = []
        for title, names in groups.items():
            form = OptionsForm(Settings, viewer, only=names, fold=None, image=image)
            form.changed.connect(self.changed)
            self._forms.append(form)
            self.more.add(Section(title, form))
        self.prior.currentIndexChanged.connect(self._show_prior)
        self.prior.setCurrentIndex(self.prior.findData(Settings().prior.name))
        self._show_prior()

    def value(self, smoothing: float, prior: str | None = None) -> Settings:
        """The settings on show, or the same with another prior as its own form has it."""
        values = {name: value for form in self._forms for name, value in form.values().items()}
        chosen = self._prior_form(prior or self.prior.currentData()).value()
        return Settings(prior=chosen, smoothing=smoothing, **values)

    def set_value(self, settings: Settings) -> None:
        self.set_prior(settings.prior)
        self.set_values(vars(settings))

    def set_prior(self, prior: Prior) -> None:
        self.prior.setCurrentIndex(self.prior.findData(prior.name))
        self._prior_form(prior.name).set_value(prior)

    def reset(self) -> None:
        """Put the form of every prior to its defaults."""
        for name, form in self._prior_forms.items():
            form.set_value(PRIORS[name]())

    def field(self, name: str) -> OptionEditor:
        """The editor of a field of `Settings`."""
        return next(form.fields[name] for form in self._forms if name in form.fields)

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Change some fields of `Settings`, or of the chosen prior, by name."""
        for form in (*self._forms, self._prior_form(self.prior.currentData())):
            form.set_values(values)

    def _prior_form(self, name: str) -> OptionsForm:
        if name not in self._prior_forms:
            form = OptionsForm(PRIORS[name], self._viewer, fold="More on this prior")
            form.changed.connect(self.changed)
            form.hide()
            layout = self._prior_place.layout()
            assert layout is not None
            layout.addWidget(form)
            self._prior_forms[name] = form
        return self._prior_forms[name]

    def _show_prior(self) -> None:
        name = self.prior.currentData()
        shown = self._prior_form(name)
        for form in self._prior_forms.values():
            form.setVisible(form is shown)
        self.prior.setToolTip(prior_tooltip(name))
        self.changed.emit()


class Inheritance:
    """Shows on the form what a run would take from the layers, in place of earlier layers'."""

    def __init__(self, inputs: InputsView, form: SettingsView) -> None:
        self._inputs, self._form = inputs, form
        self._taken: dict[str, Any] = {}

    def follow_measurements(self) -> None:
        """Take on how they were simulated, and the frames and masks that came with them."""
        defaults = {name: getattr(Settings, name) for name in self._taken}
        self._taken = self._offered()
        self._form.set_values(defaults | self._taken)
        for role in _FRAMES:
            chooser, own = self._form.field(role).chooser, self._inputs.companion(role)
            assert chooser is not None
            earlier = chooser.layer
            if own is not None or (
                earlier is not None and earlier.metadata.keys() & {"problem", "mask_of"}
            ):
                chooser.choose(own)

    def follow_psf(self) -> None:
        """Take on the magnification that a designed bank carries."""
        factors = self._offered().get("magnification")
        if factors != self._taken.get("magnification"):
            self._taken["magnification"] = factors
            self._form.set_values({"magnification": factors or Settings.magnification})

    def _offered(self) -> dict[str, Any]:
        measurements, psf = self._inputs.measurements.layer, self._inputs.psf.layer
        if measurements is None:
            return {}
        if curves := measurements.metadata.get("response_curves"):
            return simulated_settings(measurements.metadata) | {"response_curves": Path(curves)}
        is_masked = any(self._inputs.companion(role) for role in MASK_ROLES)
        if psf is None or is_masked or "magnification" not in psf.metadata:
            return simulated_settings(measurements.metadata)
        boundary = "open" if "boundary" in self._taken else self._form.field("boundary").value()
        found, cubes = (
            simulated_settings(measurements.metadata),
            map(layer_cube, (measurements, psf)),
        )
        with suppress(ConvinvError):  # The run will refuse such layers, and say why.
            if factors := recorded_magnification(next(cubes), next(cubes), boundary):
                found["magnification"] = factors
        return found
