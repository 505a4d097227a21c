"""Tells whether saved work belongs to the inputs and settings at hand."""

import dataclasses
import hashlib
import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.formats.envi import find_header
from napari_convinv.io.side_files import is_side_file
from napari_convinv.io.writing import files_of
from napari_convinv.model.arrays import checksum
from napari_convinv.options import Options
from napari_convinv.pipeline.plan import Plan
from napari_convinv.solver.settings import Settings

_SLAB_ROWS = 256
# Entries of a header that earlier releases' keys lack, and that change no pixel by themselves.
_UNKEYED = ("channels", "binning")


class _Digested(str):
    """Stands in a digest's text as it is, without quotes."""

    __repr__ = str.__str__


def fingerprint(*parts: Any) -> str:
    """A digest of settings, arrays, plain values and files' contents, the same in every process."""
    return _digest(parts, _contents)


def fingerprint_v1(*parts: Any) -> str:
    """As in version 1 of receipts and checkpoints, where a file counted by its size and date."""
    return _digest(parts, _outward)


def values_fingerprint(stack: Any) -> str:
    """A digest of the values of ``(measurements, rows, cols)``, read a part at a time."""
    if hasattr(stack, "dask"):
        import dask

        blocks = [dask.delayed(_block_checksum)(block) for block in stack.to_delayed().flat]
        return fingerprint(stack.shape, dask.compute(*blocks, scheduler="synchronous"))
    tops = range(0, stack.shape[1], _SLAB_ROWS)
    return fingerprint([_block_checksum(stack[:, top : top + _SLAB_ROWS]) for top in tops])


def header_of(cube: Cube) -> str:
    """All that a cube hands on to a result beside its values, digested once for many keys."""
    names = vars(cube).keys() - {"data", "notes"}
    facts = {name: getattr(cube, name) for name in names if not name.startswith("_")}
    facts["header"] = {key: value for key, value in cube.header.items() if key not in _UNKEYED}
    return _Digested(_contents(facts))


def earlier_headers(cube: Cube) -> set[str]:
    """What `header_of` may have been for the same file in releases that read less of it.

    They missed some stage positions, some kinds of microscope, and the names of stacked channels
    after the first. None of these changes a pixel.
    """
    unplaced = {k: v for k, v in cube.header.items() if k not in ("origin_m", "unkept")}
    headers = [cube.header, unplaced]
    if names := cube.header.get("band_names"):
        headers += [header | {"band_names": names[:1]} for header in headers]
    optics = [cube.optics]
    if cube.optics.get("kind") in ("two-photon", "light-sheet"):
        optics += [cube.optics | {"kind": kind} for kind in (None, "confocal")]
    cubes = (
        dataclasses.replace(cube, header=header, optics=each)
        for header in headers
        for each in optics
    )
    return set(map(header_of, cubes)) - {header_of(cube)}


def layout_text(plan: Plan) -> str:
    """How an item is cut, as receipts' keys have it. This text is part of their format."""
    is_tiled = plan.is_tiled and not plan.has_slabs
    if not is_tiled and len(plan.stacks) == 1:
        return "None"
    rows, cols = (
        "Axis(size={}, count={}, overlap={}, periodic={})".format(
            axis.size, *((axis.count, axis.overlap, axis.periodic) if is_tiled else (1, 2, False))
        )
        for axis in (plan.rows, plan.cols)
    )
    return f"Layout(rows={rows}, cols={cols})"


def runs_foreign_code(settings: Settings) -> bool:
    """Whether a user's function or class takes part. No digest covers all that it may call."""
    ours = type(settings.prior).__module__.startswith("napari_convinv.")
    return not ours or any(map(callable, settings.prior.changed().values()))


def stored_files(path: Path) -> dict[str, Path]:
    """The files that make up a file, an ENVI pair or a store, by name."""
    if path.is_dir():
        found = {file.relative_to(path).as_posix(): file for file in path.rglob("*")}
    else:
        found = {file.name: file for file in (path, *files_of(path))}
    return {
        name: f for name, f in sorted(found.items()) if f.is_file() and not is_side_file(Path(name))
    }


def _block_checksum(block: Any) -> str:
    return checksum(np.ma.filled(block))


def _digest(parts: tuple, leaf: Callable[[Any], Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, Options):
            # Defaults are left out, so that a setting added by a later release changes nothing.
            prior = getattr(value, "prior", None)
            return plain((getattr(value, "name", ""), prior, sorted(value.changed().items())))
        if isinstance(value, tuple | list):
            return [plain(part) for part in value]
        if isinstance(value, np.ndarray):
            return checksum(value)
        if value is None or isinstance(value, str | int | float):
            return value
        return leaf(value)

    return hashlib.sha256(repr(plain(parts)).encode()).hexdigest()


def _contents(value: Any) -> Any:
    if isinstance(value, Path):
        # An ONNX network may keep its weights in a second file.
        weights = filter(Path.is_file, (Path(f"{value}{mark}data") for mark in "._"))
        return [_file_digest(file) for file in (*stored_files(value).values(), *weights)]
    if callable(value):
        return _outward(value), _instructions(value)
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return sorted((str(k), fingerprint(v)) for k, v in value.items() if v is not None)
    return _outward(value)


def _file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _instructions(function: Any) -> Any:
    """A function's own code. Dask's token for one in a module covers only its name."""
    if isinstance(function, CodeType):
        constants = [_instructions(each) or _outward(each) for each in function.co_consts]
        return function.co_code, function.co_names, constants
    if isinstance(function, partial):
        return _instructions(function.func)
    if not callable(function):
        return None
    function = inspect.unwrap(function if inspect.isroutine(function) else function.__call__)
    code = getattr(function, "__code__", None)
    return code and (_instructions(code), fingerprint(function.__defaults__))


def _outward(value: Any) -> Any:
    from dask.base import tokenize

    if isinstance(value, Path):
        header = None if value.is_dir() else find_header(value)
        files = stored_files(value) | ({header.name: header} if header else {})
        stats = ((name, file.stat()) for name, file in sorted(files.items()))
        return [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
    return tokenize(value)
