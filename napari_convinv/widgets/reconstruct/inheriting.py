"""The settings that come with the chosen layers."""

from typing import Any

from napari_convinv.io.labels import inherited_settings, simulated_settings
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.layers import layer_cube
from napari_convinv.widgets.reconstruct.inputs import InputsView
from napari_convinv.widgets.reconstruct.settings_view import SettingsView

_FRAMES = ("dark", "flat")
"""The roles of layers that are the values of the settings of the same names."""


class Inheritance:
    """Puts them on the form, and takes off those that came with earlier layers."""

    def __init__(self, inputs: InputsView, form: SettingsView) -> None:
        self._inputs, self._form = inputs, form
        self._taken: dict[str, Any] = {}

    def follow_measurements(self) -> None:
        """Take on how they were simulated, and the dark and flat frames opened with them."""
        defaults = {name: getattr(Settings, name) for name in self._taken}
        self._taken = self._offered()
        self._form.set_values(defaults | self._taken)
        for role in _FRAMES:
            chooser, own = self._form.field(role).chooser, self._inputs.companion(role)
            assert chooser is not None
            earlier = chooser.layer
            if own is not None or (earlier is not None and "problem" in earlier.metadata):
                chooser.choose(own)

    def follow_psf(self) -> None:
        """Take on the magnification that a designed bank carries."""
        factors = self._offered().get("magnification")
        if factors != self._taken.get("magnification"):
            self._taken["magnification"] = factors
            self._form.set_values({"magnification": factors})

    def _offered(self) -> dict[str, Any]:
        measurements, psf = self._inputs.measurements.layer, self._inputs.psf.layer
        if measurements is None:
            return {}
        if psf is None or "magnification" not in psf.metadata:
            return simulated_settings(measurements.metadata)
        boundary = "open" if "boundary" in self._taken else self._form.field("boundary").value()
        return inherited_settings(layer_cube(measurements), layer_cube(psf), boundary)
