"""The Inspect widget: line profiles, spectra, scores and the residual."""

from napari_convinv.widgets.inspect.widget import InspectWidget

__all__ = ["InspectWidget"]
