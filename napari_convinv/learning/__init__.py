"""Sparse coding, dictionary learning and its file. Atoms are ``(count, depth, rows, cols)``."""

from napari_convinv.learning.atoms import atom_mosaic
from napari_convinv.learning.dictionary_file import load_dictionary, save_dictionary

__all__ = ["atom_mosaic", "load_dictionary", "save_dictionary"]
