"""The "Inspect spectra" widget."""

from napari_convinv.widgets.inspect.widget import InspectWidget

__all__ = ["InspectWidget"]
