"""The dictionary file: a NumPy ``.npz`` archive of atoms and how they were trained. No pickle."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.diagnostics import Diagnostic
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
    record = {} if settings is None else _shared_settings(settings, atoms)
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


def diagnose_training(prior: Any) -> Iterator[Diagnostic]:
    """Each way in which a prior differs from the training of its file, if it has one."""
    if not isinstance(path := getattr(prior, "dictionary", None), Path):
        return
    atoms, trained = _read(path)
    used = _shared_settings(prior, atoms)
    if trained.get("kind", used["kind"]) != used["kind"]:
        message = f"{path.name} holds {trained['kind']} atoms: use the other dictionary prior."
        yield Diagnostic("dictionary-mismatch", "warning", message)
        return
    for name, value in used.items():
        if trained.get(name, value) != value:
            message = (
                f"{path.name} was trained with {name} {trained[name]}, and this run has {value}: "
                f"set {name} to {trained[name]}."
            )
            yield Diagnostic("dictionary-mismatch", "warning", message, {name: trained[name]})


def _shared_settings(settings: Any, atoms: np.ndarray) -> dict[str, Any]:
    """The settings that training and reconstruction should share. 2D atoms have no whitening."""
    shared = {"kind": "convolutional" if settings.convolutional else "patch"}
    if atoms.shape[1] > 1:
        shared["whitening"] = settings.whitening
    if settings.convolutional:
        shared["highpass"] = settings.highpass
    return shared


def _read(path: str | os.PathLike[str]) -> tuple[np.ndarray, dict[str, Any]]:
    fix = "give a file made by 'Learn dictionary', convinv learn or save_dictionary."
    try:
        with Path(path).expanduser().open("rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            name, version = str(archive["format"]), int(archive["version"])
            atoms = archive["atoms"] if version <= _VERSION else None
            trained = {key: archive[key].item() for key in _RECORDED if key in archive}
    except OSError as error:
        cause = error.strerror or error
        raise ConvinvError(f"Cannot read the dictionary {path} ({cause}): {fix}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
        name = ""
    if name != _FORMAT:
        raise ConvinvError(f"{path} is damaged, or is not a dictionary: {fix}")
    if atoms is None:
        raise ConvinvError(
            f"{path} is a dictionary of version {version}, and this release reads up to "
            f"{_VERSION}: upgrade napari-convinv."
        )
    return as_atoms(atoms), trained
