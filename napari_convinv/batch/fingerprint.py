"""Tells whether saved work belongs to the inputs and settings at hand."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.io.formats.envi import find_header
from napari_convinv.io.writing import files_of
from napari_convinv.options import Options
from napari_convinv.solver.results import checksum


def fingerprint(*parts: Any) -> str:
    """A digest of settings, arrays, plain values and files, the same in every process.

    A file counts by its size and time of change, since reading a large one twice is too slow.
    """
    return hashlib.sha256(repr(_plain(parts)).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, Options):
        # Defaults are left out, so that a setting added by a later release changes nothing.
        prior = getattr(value, "prior", None)
        return _plain((getattr(value, "name", ""), prior, sorted(value.changed().items())))
    if isinstance(value, tuple | list):
        return [_plain(part) for part in value]
    if isinstance(value, np.ndarray):
        return checksum(value)
    if isinstance(value, Path):
        return _files(value)
    if value is None or isinstance(value, str | int | float):
        return value
    from dask.base import tokenize

    return tokenize(value)


def _files(path: Path) -> list[tuple[str, int, int]]:
    if path.is_dir():
        found = {file.relative_to(path).as_posix(): file for file in path.rglob("*")}
    else:
        found = {file.name: file for file in (path, find_header(path), *files_of(path)) if file}
    stats = ((name, file.stat()) for name, file in found.items() if file.is_file())
    return sorted((name, stat.st_size, stat.st_mtime_ns) for name, stat in stats)
