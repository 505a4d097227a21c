"""The Reconstruct widget: small views that emit signals, over a `Session` that needs no Qt."""

from napari_convinv.widgets.reconstruct.widget import ReconstructWidget

__all__ = ["ReconstructWidget"]
