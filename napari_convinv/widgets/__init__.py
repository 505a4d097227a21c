"""The napari side: dock widgets, the reader, the writers and the samples."""
