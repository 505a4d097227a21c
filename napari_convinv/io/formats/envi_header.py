"""The text of an ENVI header: ``key = value`` lines, with lists in braces."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.text import decode, require_text_room
from napari_convinv.io.units import NUMBER

_ESSENTIAL = ("samples", "lines", "bands", "data type", "interleave", "byte order", "header offset")


class Header:
    """The fields of a header, by lower-case name and without their braces."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        with path.open("rb") as stream:
            text = decode(stream.read(4096))
            self._require_envi(text)
            require_text_room(path)
            stream.seek(0)
            self.fields = self._parse(decode(stream.read()))

    def _require_envi(self, start: str) -> None:
        if re.search(r"^\s*ENVI\b", start, re.IGNORECASE | re.MULTILINE):
            return
        kind = "does not begin with the word ENVI"
        if re.search(r"^\s*(nrows|ncols)\s", start, re.IGNORECASE | re.MULTILINE):
            kind = "is an ESRI header, not an ENVI one"
        raise ConvinvError(f"{self.name} {kind}: convert the data with gdal_translate -of ENVI.")

    def _parse(self, text: str) -> dict[str, str]:
        fields: dict[str, str] = {}
        lines = iter(line for line in text.split("\n") if not line.lstrip().startswith(";"))
        key = ""
        for line in lines:
            if line.lstrip().startswith("{") and fields.get(key) == "":
                value = line.strip()
            elif "=" in line:
                key, value = (part.strip() for part in line.split("=", 1))
                key = " ".join(key.lower().replace("_", " ").split())
            else:
                continue
            if value.startswith("{"):
                parts = [value]
                while "}" not in parts[-1]:
                    if (more := next(lines, None)) is None:
                        raise ConvinvError(
                            f"{self.name} never closes the brace of {key!r}: add the }}, or copy "
                            "the file again."
                        )
                    parts.append(more)
                value = "\n".join(parts)[1:].rpartition("}")[0]
            else:
                value = value.partition(";")[0]
            value = value.strip().strip('"')
            if key in _ESSENTIAL and fields.get(key, "").lower() not in ("", value.lower()):
                raise ConvinvError(
                    f"{self.name} gives {key} as both {fields[key]} and {value}: keep one."
                )
            fields[key] = value
        return fields

    def integer(self, key: str, default: int | None = None, minimum: int = 0) -> int:
        """A whole number, which must be there if it has no default."""
        text = self.fields.get(key, "")
        if not text and default is not None:
            return default
        if not re.fullmatch(r"\+?\d{1,18}(\.0*)?", text) or int(text.split(".")[0]) < minimum:
            found = f"has {key} = {text[:40]!r}" if text else f"has no {key!r}"
            raise ConvinvError(f"{self.name} {found}: give a whole number, {minimum} or more.")
        return int(text.split(".")[0])

    def items(self, key: str) -> list[str]:
        """The entries of a list."""
        return [item.strip() for item in self.fields.get(key, "").split(",") if item.strip()]

    def numbers(self, key: str) -> np.ndarray:
        """The entries of a list of numbers; none if it is absent."""
        words = self.fields.get(key, "").replace(",", " ").split()
        for word in words:
            if not re.fullmatch(rf"{NUMBER}|[+-]?(nan|inf)", word, re.IGNORECASE):
                raise ConvinvError(
                    f"{self.name} has {word[:40]!r} in {key}: give numbers with a decimal point, "
                    "separated by commas."
                )
        return np.array(words, dtype=float)


def format_list(items: Iterable[object], per_line: int = 4) -> str:
    """A list in braces, on short lines, since some readers limit their length."""
    words = list(map(str, items))
    lines = (", ".join(words[i : i + per_line]) for i in range(0, len(words), per_line))
    return "{\n " + ",\n ".join(lines) + "}"
