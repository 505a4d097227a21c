"""The dictionary file: a NumPy ``.npz`` archive of atoms and how they were trained. No pickle."""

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
_RECORDED = ("kind", "whitening", "highpass")


def save_dictionary(
    path: str | os.PathLike[str], atoms: Any, overwrite: bool = True, *, settings: Any = None
) -> None:
    """Write a dictionary file.

    Parameters
    ----------
    path
        Used exactly as given; ``.npz`` is customary.
    atoms
        ``(count, depth, rows, cols)``, from `learn_dictionary` or a `Result`.
    overwrite
        Whether a file of that name may be replaced.
    settings
        The `Training` or the dictionary prior that made them, to be recorded.

    Notes
    -----
    The file is a NumPy archive with no pickle. It holds ``format`` ("napari-convinv dictionary"),
    ``version`` (1) and float32 ``atoms``; `settings` adds ``kind``, ``highpass`` for filters and
    ``whitening`` for 3D atoms.

    Examples
    --------
    >>> save_dictionary("atoms.npz", np.ones((4, 1, 3, 3)))
    """
    if settings is not None and not hasattr(settings, "convolutional"):
        raise ConvinvError("These settings make no atoms: give a Training or a dictionary prior.")
    atoms = as_atoms(atoms)
    record = {} if settings is None else _conditions(settings, atoms)
    with atomic_path(path, overwrite) as temporary, temporary.open("wb") as stream:
        np.savez_compressed(stream, format=_FORMAT, version=_VERSION, atoms=atoms, **record)


def load_dictionary(path: str | os.PathLike[str]) -> np.ndarray:
    """The atoms in a dictionary file, as ``(count, depth, rows, cols)``.

    Parameters
    ----------
    path
        A file from `save_dictionary`, ``convinv learn`` or the Learn tab.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> save_dictionary("atoms.npz", np.ones((4, 1, 3, 3)))
    >>> load_dictionary("atoms.npz").shape
    (4, 1, 3, 3)
    """
    return _read(path)[0]


def training_warnings(prior: Any) -> list[str]:
    """A sentence for each way in which a prior differs from the training of its file, if any."""
    if not isinstance(path := getattr(prior, "dictionary", None), Path):
        return []
    atoms, trained = _read(path)
    used = _conditions(prior, atoms)
    if trained.get("kind", used["kind"]) != used["kind"]:
        return [f"{path.name} holds {trained['kind']} atoms: use the other dictionary prior."]
    return [
        f"{path.name} was trained with {name} {trained[name]}, and this run has {value}: set "
        f"{name} to {trained[name]}."
        for name, value in used.items()
        if trained.get(name, value) != value
    ]


def _conditions(settings: Any, atoms: np.ndarray) -> dict[str, Any]:
    """What training and reconstruction should share. Atoms of one band know no whitening."""
    conditions = {"kind": "convolutional" if settings.convolutional else "patch"}
    if atoms.shape[1] > 1:
        conditions["whitening"] = settings.whitening
    if settings.convolutional:
        conditions["highpass"] = settings.highpass
    return conditions


def _read(path: str | os.PathLike[str]) -> tuple[np.ndarray, dict[str, Any]]:
    cure = "give a file made by 'Learn dictionary', convinv learn or save_dictionary."
    try:
        with Path(path).expanduser().open("rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            name, version = str(archive["format"]), int(archive["version"])
            atoms = archive["atoms"] if version <= _VERSION else None
            trained = {key: archive[key].item() for key in _RECORDED if key in archive}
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
    return as_atoms(atoms), trained
