"""The "Load cube" widget."""

from napari_convinv.widgets.load.widget import LoadCubeWidget

__all__ = ["LoadCubeWidget"]
