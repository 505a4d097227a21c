"""The "Design photon sieve" widget."""

from napari_convinv.widgets.design.widget import DesignWidget

__all__ = ["DesignWidget"]
