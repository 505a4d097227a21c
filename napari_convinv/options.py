"""Settings defined once: frozen dataclasses whose fields carry units, ranges and help.

Forms, command-line flags and saved files are all derived from `describe`.
"""

import dataclasses
import math
import numbers
import os
import re
import sys
import types
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.numerals import with_decimal_points

_KINDS: dict[Any, str] = {
    bool: "bool",
    int: "int",
    float: "float",
    str: "text",
    Path: "path",
    tuple: "floats",
    np.ndarray: "array",
    Callable: "callable",
}
_WANTED = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "text": "text",
    "path": "a file",
    "floats": "a list of numbers",
    "array": "an array of real numbers",
    "callable": "a function",
}
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def option(
    default: Any,
    help: str,
    *,
    label: str = "",
    unit: str = "",
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
    advanced: bool = False,
) -> Any:
    """Declare a field of an `Options` class. Its annotation says what it accepts."""
    details = {"help": help, "label": label, "unit": unit, "advanced": advanced}
    limits = {"minimum": minimum, "above": above, "maximum": maximum}
    return dataclasses.field(default=default, metadata=details | limits)


def option_of(cls: Any, name: str) -> Any:
    """Declare a field as another `Options` class has it."""
    other = cls.__dataclass_fields__[name]
    return dataclasses.field(default=other.default, metadata=other.metadata)


@dataclass(frozen=True)
class Spec:
    """One setting: what it accepts and how to present it."""

    name: str
    default: Any
    kinds: tuple[str, ...]
    """Of "bool", "int", "float", "text", "path", "floats", "array" and "callable"."""
    words: tuple[str, ...]
    """Accepted literal strings. With no `kinds`, the setting is a plain choice."""
    optional: bool
    help: str
    label: str
    unit: str
    minimum: float | None
    above: float | None
    maximum: float | None
    advanced: bool
    whole: bool = False
    """Whether its list is of whole numbers, so that a comma in it is never a decimal mark."""

    def check(self, value: Any) -> Any:
        """Return `value` in its canonical type, or refuse it."""
        if (value is None and self.optional) or (isinstance(value, str) and value in self.words):
            return value
        for kind in self.kinds:
            converted = _convert(kind, value)
            if converted is not None and self._in_range(kind, converted):
                return converted
        raise ConvinvError(f"{self.name} cannot be {_shown(value)}: give {self.wanted()}.")

    def parse(self, text: str) -> Any:
        """Read a typed value, such as ``auto``, ``1e-3`` or ``0.1, 0.2``. Blank means None."""
        text = text.strip()
        word = text.lower()
        if word in self.words:
            return word
        if self.optional and word in ("", "none"):
            return None
        if "bool" in self.kinds and word in _TRUTH:
            return _TRUTH[word]
        values = [] if "text" in self.kinds or "path" in self.kinds else self._numbers(text)
        return self.check(values[0] if len(values) == 1 else values or text)

    def from_json(self, value: Any) -> Any:
        """A value of a file that was edited by hand, where anything may stand in quotes."""
        if isinstance(value, list) and "floats" in self.kinds:
            one = dataclasses.replace(self, kinds=("float",))
            return [one.parse(each) if isinstance(each, str) else each for each in value]
        if not isinstance(value, str) or "text" in self.kinds:
            return value
        if "path" not in self.kinds and re.fullmatch(r"\s*\d+,\d+\s*", value):
            raise ConvinvError(
                f"{self.name} cannot be {value[:40]!r}: write a decimal point, or a [list]."
            )
        return self.parse(value)

    def _numbers(self, text: str) -> list[float]:
        """The numbers in `text`; none if it holds anything else."""
        text = text.replace("\u2212", "-").strip("[]()")
        if not re.fullmatch(r"[\d\s.,;eE+-]*", text):
            return []
        if not self.whole:
            many: Any = "either" if "float" in self.kinds else "list"
            try:
                text = with_decimal_points(text, many if "floats" in self.kinds else "one")
            except ConvinvError as error:
                raise ConvinvError(f"{self.name}: {error}") from None
        try:
            return [float(part) for part in re.split(r"[,;\s]+", text) if part]
        except ValueError:
            return []

    def wanted(self) -> str:
        """What the setting accepts, in words."""
        bounds = {"at least": self.minimum, "above": self.above, "at most": self.maximum}
        limits = " and ".join(f"{k} {v:g}" for k, v in bounds.items() if v is not None)
        kinds = " or ".join(_WANTED[kind] for kind in self.kinds)
        parts = [f"{kinds} ({limits})" if limits else kinds, *map(repr, self.words)]
        return " or ".join(part for part in parts if part)

    def _in_range(self, kind: str, value: Any) -> bool:
        if kind not in ("int", "float", "floats"):
            return True
        return all(
            math.isfinite(number)
            and (self.minimum is None or number >= self.minimum)
            and (self.above is None or number > self.above)
            and (self.maximum is None or number <= self.maximum)
            for number in (value if kind == "floats" else (value,))
        )


def _is_huge(value: Any) -> bool:
    return isinstance(value, int) and abs(value) > sys.float_info.max


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype}"
    return "a number of over 308 digits" if _is_huge(value) else repr(value)[:60]


def _convert(kind: str, value: Any) -> Any:
    """`value` as the given kind, or None when it is not one."""
    value = value[()] if isinstance(value, np.ndarray) and not value.ndim else value
    is_bool = isinstance(value, bool | np.bool_)
    is_number = isinstance(value, numbers.Real) and not (is_bool or _is_huge(value))
    match kind:
        case "bool" if is_bool:
            return bool(value)
        case "int" if is_number and float(value).is_integer():
            return int(value)
        case "float" if is_number:
            return float(value)
        case "text" if isinstance(value, str):
            return value
        case "path" if isinstance(value, str | os.PathLike):
            return Path(value)
        case "callable" if callable(value):
            return value
        case "floats" | "array":
            try:
                array = np.array(value)
            except ValueError:
                return None
            if array.dtype.kind not in "biuf" or array.size == 0:
                return None
            if kind == "floats":
                return tuple(map(float, array.ravel())) if array.ndim <= 1 else None
            array.flags.writeable = False
            return array if array.ndim else None
    return None


def describe(cls: type) -> tuple[Spec, ...]:
    """The settings that `cls` declares with `option`, in order."""
    return _specs(cls)


@cache
def _specs(cls: type) -> tuple[Spec, ...]:
    hints = typing.get_type_hints(cls)
    specs = []
    for field in dataclasses.fields(cls):
        if "help" not in field.metadata:
            continue
        hint = hints[field.name]
        is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
        members = typing.get_args(hint) if is_union else (hint,)
        origins = [typing.get_origin(member) or member for member in members]
        literals = [member for member in members if typing.get_origin(member) is Literal]
        details = dict(field.metadata)
        details["label"] = details["label"] or field.name.replace("_", " ").capitalize()
        specs.append(
            Spec(
                name=field.name,
                default=field.default,
                kinds=tuple(_KINDS[origin] for origin in origins if origin in _KINDS),
                words=tuple(word for member in literals for word in typing.get_args(member)),
                optional=type(None) in members,
                whole=tuple[int, ...] in members,
                **details,
            )
        )
    return tuple(specs)


class Options:
    """Base of the settings classes. Declare one with ``@dataclass(frozen=True, eq=False)``."""

    def __post_init__(self) -> None:
        for spec in describe(type(self)):
            object.__setattr__(self, spec.name, spec.check(getattr(self, spec.name)))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and same_values(vars(self), vars(other))

    def __hash__(self) -> int:
        return hash(type(self))

    def changed(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        values = ((spec, getattr(self, spec.name)) for spec in describe(type(self)))
        return {spec.name: value for spec, value in values if not _same(value, spec.default)}


def same_values(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two sets of settings have the same names and values, arrays included."""
    return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second, equal_nan=True)
    alike = type(first) is type(second) or (isinstance(first, str) and isinstance(second, str))
    return alike and bool(first == second)
