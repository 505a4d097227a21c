"""Text files as editors and spreadsheets save and open them."""

import codecs
import csv
import io
import json
import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_convinv.atomic import atomic_path
from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory

Row = tuple[int, list[str]]
"""A line's number and its cells."""
COMMENT = re.compile(r"\s*(%|//|#(?![A-Z/0]+[!?]|N/A))")
"""Finds a comment at the start of a line, which a spreadsheet's ``#DIV/0!`` is not."""
SUMMARY = re.compile("(grand )?total|sum|mean|average", re.IGNORECASE)
"""Matches the first cell of a row that a spreadsheet adds below the others."""
_BYTES_A_CHARACTER = 40  # Once split into cells.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """Text with Unix line ends, from UTF-8, UTF-16, UTF-32 or a Western code page."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:2].count(0) == 1:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    return re.sub("\r{0,2}\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\0\x1a")


def require_text_room(path: Path) -> None:
    """Refuse a file that is too large to parse as text."""
    if (size := path.stat().st_size) > 2**20:
        require_memory(size * _BYTES_A_CHARACTER, path.name, "give a smaller file, or a binary one")


def read_text(path: str | os.PathLike[str]) -> str:
    """The decoded contents of a text file."""
    file = Path(path).expanduser()
    try:
        require_text_room(file)
        text = decode(file.read_bytes())
    except OSError as error:
        raise ConvinvError(f"Cannot read {path} ({error.strerror}): check the name.") from error
    if "\0" in text:
        raise ConvinvError(f"{Path(path).name} is not a text file: save it as plain text or CSV.")
    return re.sub(r"(?m)^```\w*$", "", text)  # As when it was copied from a web page.


def read_json(path: Path) -> Any:
    """The contents of a JSON file that may have been edited by hand, with names in lower case."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = [(name.strip().lower(), value) for name, value in pairs]
        for name, count in Counter(name for name, _ in entries).most_common(1):
            if count > 1:
                raise ConvinvError(f"{path.name} gives {name[:40]!r} twice: keep one.")
        return dict(entries)

    def whole(digits: str) -> int:
        if len(digits) > 300:
            raise ConvinvError(f"{path.name} has a number of {len(digits)} digits: correct it.")
        return int(digits)

    # Editors leave comments, trailing commas, no-break spaces and True; strings pass untouched.
    string = r'("[^"\\\n]*(?:\\.[^"\\\n]*)*"?)'
    text = re.sub(rf"{string}|(?://|#).*|\xa0", lambda match: match[1] or " ", read_text(path))
    text = re.sub(rf"{string}|,(?=\s*[}}\]])", lambda match: match[1] or " ", text)
    words = rf"{string}|\b(?i:true|false|null|none)\b"
    text = re.sub(words, lambda match: match[1] or match[0].lower().replace("none", "null"), text)
    try:
        return json.loads(text, object_pairs_hook=unique, parse_int=whole)
    except json.JSONDecodeError as error:
        line = text.split("\n")[error.lineno - 1].strip()[:50]
        raise ConvinvError(
            f"{path.name} is not valid JSON at line {error.lineno}, {line!r} ({error.msg}): use "
            "straight double quotes, a decimal point, and commas between entries."
        ) from None
    except RecursionError:
        raise ConvinvError(
            f"{path.name} is nested too deeply: give a file as it was saved."
        ) from None


def write_csv(
    path: str | os.PathLike[str], header: Iterable[object], rows: Iterable[Iterable[object]]
) -> None:
    """Write a table, atomically. Text stays text: a spreadsheet runs none of it as a formula."""
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    text = table.getvalue()
    with atomic_path(path) as temporary:
        # Excel takes a file with no byte-order mark to be in the local code page.
        temporary.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _inert(cell: object) -> object:
    if not isinstance(cell, str) or re.fullmatch(r"[+-]?\d*\.?\d+([eE][+-]?\d+)?", cell):
        return cell
    return f"'{cell}" if re.match(r"[\t\r]|\s*[=+\-@]", cell) else cell
