"""The PSF step: several sources of one thing."""

from napari_convinv.widgets.psf.sources import PsfSources

__all__ = ["PsfSources"]
