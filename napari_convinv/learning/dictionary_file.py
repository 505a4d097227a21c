"""The dictionary file: a NumPy ``.npz`` archive of `format`, `version` and `atoms`. No pickle."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.errors import ConvinvError
from napari_convinv.learning.atoms import as_atoms

_FORMAT = "napari-convinv dictionary"
_VERSION = 1


def save_dictionary(path: str | os.PathLike[str], atoms: Any, overwrite: bool = True) -> None:
    """Write `atoms`, such as those of a `Result`, to exactly `path`; ``.npz`` is customary."""
    atoms = as_atoms(atoms)
    with atomic_path(path, overwrite) as temporary, temporary.open("wb") as stream:
        np.savez_compressed(stream, format=_FORMAT, version=_VERSION, atoms=atoms)


def load_dictionary(path: str | os.PathLike[str]) -> np.ndarray:
    """The atoms in a dictionary file, as ``(count, depth, rows, cols)``."""
    cure = "give a file made by 'Learn dictionary', convinv learn or save_dictionary."
    try:
        with Path(path).expanduser().open("rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            name, version = str(archive["format"]), int(archive["version"])
            atoms = archive["atoms"] if version <= _VERSION else None
    except OSError as error:
        cause = error.strerror or error
        raise ConvinvError(f"Cannot read the dictionary {path} ({cause}): {cure}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
        name = ""
    if name != _FORMAT:
        raise ConvinvError(f"{path} is damaged, or is not a dictionary: {cure}")
    if atoms is None:
        raise ConvinvError(
            f"{path} is a dictionary of version {version}, and this release reads up to "
            f"{_VERSION}: upgrade napari-convinv."
        )
    return as_atoms(atoms)
