"""The forms of `Settings` and of the chosen prior."""

from collections.abc import Callable, Mapping
from html import escape
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QVBoxLayout, QWidget

from napari_convinv.options import Spec, describe
from napari_convinv.priors import PRIORS
from napari_convinv.priors.base import Prior
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.fields import Field
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.pieces import Rows, Section, column, shrinkable

_DETECTOR = (
    "noise",
    "noise_sigma",
    "gain",
    "dark",
    "flat",
    "calibrate",
    "magnification",
    "saturation",
    "dead_pixels",
    "remove_spikes",
)
_GROUPS = ("Weight and scene", "Detector", "PSF preparation", "Solver")


def _group(spec: Spec) -> str:
    scene, detector, psf, solver = _GROUPS
    if spec.name in _DETECTOR:
        return detector
    if spec.name.startswith("psf_"):
        return psf
    return (
        solver
        if spec.advanced and spec.name not in ("adaptive", "band_means", "voxel_size_m")
        else scene
    )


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

    def field(self, name: str) -> Field:
        """The editor of a field of `Settings`."""
        return next(form.fields[name] for form in self._forms if name in form.fields)

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Change some fields of `Settings`, by name."""
        for form in self._forms:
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
        summary = (PRIORS[name].__doc__ or "").split("\n\n")[0]
        self.prior.setToolTip(f"<p>{escape(summary, quote=False)}</p>")
        self.changed.emit()
