"""Command-line flags derived from `Options` classes."""

import argparse
import glob
import os
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.cli import warn
from napari_convinv.errors import ConvinvError
from napari_convinv.numerals import format_length
from napari_convinv.options import Spec, describe

_UNIT_NAMES = {"m": "metres", "px": "pixels"}
_METAVARS = {"int": "N", "float": "X", "floats": "X,X,...", "text": "TEXT", "bool": "yes|no"}
_GROUPED = re.compile(r"\d,0\d|^[1-9],\d{3}$")


class Paths(argparse.Action):
    """Input files. Wildcards are expanded here, since the shells of Windows pass them on."""

    def __call__(self, parser: Any, namespace: Any, typed: Any, flag: str | None = None) -> None:
        words = typed if self.nargs else [typed]
        paths = [Path(match) for word in words for match in _matches(word)]
        if not self.nargs and len(paths) > 1:
            parser.error(f"{typed} matches {len(paths)} files: name one, or give their folder")
        setattr(namespace, self.dest, paths if self.nargs else paths[0])


def _matches(word: str) -> list[str]:
    from napari_convinv.io.file_names import natural_key
    from napari_convinv.io.side_files import without_side_files

    pattern = os.path.expanduser(word)
    if os.path.lexists(pattern):
        return [word]
    # To Windows, brackets are letters of a name.
    found = glob.glob(pattern.replace("[", "[[]")) or glob.glob(pattern)
    paths = sorted(without_side_files(map(Path, found)), key=natural_key)
    return list(map(str, paths)) or [word]


def flag(name: str) -> str:
    """The flag of the setting `name`."""
    return "--" + name.replace("_", "-")


def add_flags(parser: Any, options_type: type, exclude: Collection[str] = ()) -> None:
    """Add a flag for each setting to a parser or one of its groups. Arrays are given as files."""
    for spec in describe(options_type):
        if spec.name not in exclude:
            add_flag(parser, spec)


def add_flag(parser: Any, spec: Spec, text: str = "") -> None:
    """Add the flag of one setting; `text` replaces its help."""
    kinds = [_METAVARS.get(kind, "FILE") for kind in spec.kinds if kind != "callable"]
    if not kinds and not spec.words:
        return
    unit = f" In {_UNIT_NAMES.get(spec.unit, spec.unit)}." if spec.unit else ""
    is_length = spec.unit == "m" and isinstance(spec.default, float) and spec.default > 0
    readable = f" ({format_length(spec.default)})" if is_length else ""
    default = "" if spec.default is None else f" Default: {spec.default}{readable}."
    how: dict[str, Any] = {"metavar": "|".join(dict.fromkeys([*kinds, *spec.words]))}
    if spec.kinds == ("bool",) and not spec.words and not spec.optional:
        how = {"action": argparse.BooleanOptionalAction}
    elif "bool" in spec.kinds:
        how |= {"nargs": "?", "const": True}
        off: dict[str, Any] = {"action": "store_false", "default": argparse.SUPPRESS}
        parser.add_argument(flag(f"no_{spec.name}"), dest=spec.name, **off)
    text = (text or spec.help + unit + default).replace("%", "%%")
    parser.add_argument(flag(spec.name), default=argparse.SUPPRESS, help=text, **how)


def given(arguments: argparse.Namespace, options_type: type) -> dict[str, Any]:
    """The settings of `options_type` that were given as flags, checked, by name."""
    typed = vars(arguments)
    specs = [spec for spec in describe(options_type) if spec.name in typed]
    return {spec.name: _value(spec, typed[spec.name], typed.get("axes")) for spec in specs}


def warn_unused(arguments: argparse.Namespace, names: Collection[str], reason: str) -> None:
    """Warn of each of these settings that was given as a flag, since it will do nothing."""
    for name in sorted(vars(arguments).keys() & names):
        warn(f"{flag(name)} does nothing {reason}.")


def _value(spec: Spec, typed: Any, axes: str | None = None) -> Any:
    if not isinstance(typed, str):
        return spec.check(typed)
    if "floats" in spec.kinds and "array" not in spec.kinds and not _GROUPED.search(typed):
        # These flags are written X,X, so a comma parts their values whatever the locale.
        typed = typed.replace(",", ", ")
    if "array" not in spec.kinds or "path" in spec.kinds:
        return spec.parse(typed)
    try:
        value = spec.parse(typed)
        if not isinstance(value, np.ndarray):
            return value
    except ConvinvError:
        pass
    from napari_convinv.io import load_calibration, read_cube
    from napari_convinv.model.axes import values_of

    if spec.name in ("calibrate", "calibration"):
        return spec.check(load_calibration(typed))
    with suppress(ConvinvError):
        if axes and len(axes) > 2:
            return spec.check(np.asarray(values_of(read_cube(typed, axes=axes), axes)))
    array = np.asarray(read_cube(typed).data)
    return spec.check(array[0] if array.ndim == 3 and len(array) == 1 else array)
