"""Settings as a versioned JSON file that people can read and edit, and that replays alone."""

from __future__ import annotations

import base64
import json
import math
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.errors import ConvinvError
from napari_convinv.io import formats
from napari_convinv.io.dataset import DEFLATE_LIMIT, times
from napari_convinv.io.sources import open_source
from napari_convinv.io.text import read_json
from napari_convinv.memory import require_memory
from napari_convinv.options import Spec, describe

if TYPE_CHECKING:
    from napari_convinv.solver.settings import Settings

FORMAT = "napari-convinv settings"
VERSION = 1
_SECTIONS = ("format", "version", "prior", "settings")
_MOST_BYTES = 2**30


def settings_document(settings: Settings, strict: bool = True) -> dict[str, Any]:
    """Every setting as JSON values. A function is refused, or only named if not `strict`."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "prior": {"name": settings.prior.name, **_encode_options(settings.prior, strict)},
        "settings": _encode_options(settings, strict),
    }


def check_settings_name(path: str | os.PathLike[str]) -> None:
    """Refuse a name that `load_settings` would take for a saved result."""
    if formats.by_suffix(Path(path)):
        raise ConvinvError(f"{path} is named like an image file: end a settings file in .json.")


def save_settings(path: str | os.PathLike[str], settings: Settings) -> None:
    """Write every setting, arrays included, so that later defaults cannot change the result.

    Parameters
    ----------
    path
        A JSON file, which gets ``format``, ``version``, ``prior`` and ``settings``.
    settings
        Arrays of up to 1 GiB are embedded. A dictionary or network file is named by its path, and
        a Python function cannot be saved.

    Examples
    --------
    >>> save_settings("run.json", make_settings(prior="tv"))
    """
    check_settings_name(path)
    if not hasattr(settings, "prior"):
        raise ConvinvError("These are not Settings: give result.settings, or make_settings(...).")
    text = json.dumps(settings_document(settings), indent=2)
    with atomic_path(path) as temporary:
        temporary.write_text(text + "\n", encoding="ascii")


def load_settings(path: str | os.PathLike[str]) -> Settings:
    """Read a settings file, or the settings recorded in a saved result.

    Parameters
    ----------
    path
        When editing a settings file you may drop settings, which take their defaults, add ``//``
        comments, leave trailing commas and quote numbers. Case does not matter.

    Returns
    -------
    Settings

    Examples
    --------
    >>> save_settings("run.json", make_settings(smoothing=2))
    >>> load_settings("run.json").smoothing
    2.0
    """
    file = Path(path).expanduser()
    document = _recorded(file) if formats.by_suffix(file) else read_json(file)
    try:
        return settings_from_document(document, file.parent)
    except ConvinvError as error:
        raise ConvinvError(f"{file.name}: {error}") from None


def settings_from_document(document: Any, folder: Path = Path()) -> Settings:
    """The inverse of `settings_document`. Relative paths start at `folder`."""
    from napari_convinv.solver.settings import Settings, make_settings

    if not isinstance(document, dict) or str(document.get("format")).strip().lower() != FORMAT:
        raise ConvinvError(f'It lacks "format": "{FORMAT}". Give a saved settings file or result.')
    if document.get("version") not in (VERSION, str(VERSION)):
        raise ConvinvError(
            f"Its version is {document.get('version')!r}, and this release reads version "
            f"{VERSION}: update napari-convinv, or correct the version."
        )
    for key in document.keys() - set(_SECTIONS):
        raise ConvinvError(f'There is no section {key!r}: put settings inside "settings".')
    prior, general = document.get("prior", {}), document.get("settings", {})
    prior = {"name": prior} if isinstance(prior, str) else prior
    if not (isinstance(prior, dict) and isinstance(general, dict)):
        raise ConvinvError('"prior" and "settings" must each hold names and values within { }.')
    for name in prior.keys() & general.keys():
        raise ConvinvError(f"{name} is given twice: keep one.")
    values = prior | general
    chosen = values.pop("name", values.pop("prior", "auto"))
    base = make_settings(prior=chosen.strip().lower() if isinstance(chosen, str) else chosen)
    specs = {spec.name: spec for spec in describe(Settings) + describe(type(base.prior))}
    for name in values.keys() & specs.keys():
        values[name] = _decode(specs[name], values[name], folder)
    return make_settings(base, **values)


def _recorded(path: Path) -> Any:
    for dataset in open_source(path).datasets:
        if record := dataset.stamp.get("metadata", {}).get("record"):
            return record.get("settings")
    raise ConvinvError(f"{path.name} records no settings: give a saved result or settings file.")


def _encode_options(options: Any, strict: bool) -> dict[str, Any]:
    encoded = {}
    cls: type = type(options)
    for spec in describe(cls):
        value = getattr(options, spec.name)
        if isinstance(value, np.ndarray):
            if strict:
                _require_room(spec.name, value.shape, value.nbytes)
            packed = zlib.compress(value.astype(value.dtype.newbyteorder("<")).tobytes())
            value = {
                "dtype": value.dtype.name,
                "shape": list(value.shape),
                "zlib_base64": base64.b64encode(packed).decode(),
            }
        elif isinstance(value, Path):
            value = str(value.absolute())
        elif isinstance(value, tuple):
            value = list(value)
        elif callable(value):
            if strict:
                raise ConvinvError(
                    f"{spec.name} is a Python function, which no settings file can hold: use a "
                    "built-in one or a file, or keep the script."
                )
            value = {"function": getattr(value, "__qualname__", type(value).__name__)}
        encoded[spec.name] = value
    return encoded


def _decode(spec: Spec, value: Any, folder: Path) -> Any:
    if isinstance(value, dict):
        if "function" in value:
            raise ConvinvError(
                f"{spec.name} was the Python function {value['function']}, which no file can "
                "hold: run it again from Python."
            )
        return _decode_array(spec.name, value)
    value = spec.from_json(value)
    return folder / value.expanduser() if isinstance(value, Path) else value


def _require_room(name: str, shape: Sequence[int], size: int) -> None:
    what, cure = f"The array {name} ({times(shape)})", "leave it out, and give it as a file"
    if size > _MOST_BYTES:
        raise ConvinvError(
            f"{what} takes {size / 1e9:.1f} GB of memory, too large for a settings file: {cure}."
        )
    require_memory(3 * size, what, cure)


def _decode_array(name: str, packed: dict[str, Any]) -> np.ndarray:
    try:
        dtype, raw = np.dtype(packed["dtype"]), base64.b64decode(packed["zlib_base64"])
        shape = [int(length) for length in packed["shape"]]
        size = math.prod(shape) * dtype.itemsize
        if not 0 < size <= DEFLATE_LIMIT * len(raw):
            raise ValueError(f"{len(raw)} bytes cannot hold {size}")
        _require_room(name, shape, size)
        values = np.frombuffer(
            zlib.decompressobj().decompress(raw, size + 1), dtype.newbyteorder("<")
        )
        return values.reshape(shape).astype(dtype, copy=False)
    except ConvinvError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError, zlib.error) as error:
        raise ConvinvError(f"The array {name} is damaged ({error}): save it again.") from None
