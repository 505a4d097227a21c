"""Wavelengths as people type them, and as spreadsheets save them."""

import csv
import math
import os
import re
from pathlib import Path

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.text import read_text
from napari_convinv.io.units import (
    NUMBER,
    SPECTRAL_NAME,
    SPREAD_NAME,
    Spectrum,
    is_spectral,
    to_nm,
    unit_in,
)

_MOST_BANDS = 1_000_000
_HOW = "type values such as 33.3, 33.4 or start:step:stop such as 510:10:660, then a unit"
_Row = tuple[int, list[str]]
"""A line's number and its cells."""


def parse_wavelengths(text: str, unit: str = "nm") -> np.ndarray:
    """Wavelengths in nm from text such as ``510:10:660``, ``33.3, 33.4`` or ``0,4; 0,5 µm``.

    A range is ``start:step:stop`` and includes its stop. A unit covers the values before it, and
    `unit` covers any that are left.
    """
    cleaned = re.sub(r"\s*:\s*", ":", re.sub(r"[\[\](){}]", " ", text)).strip()
    words = re.split(r"[;\s:]+", cleaned)
    if len(words) > 1 and "." not in cleaned and all(map(_may_be_decimal, words)):
        cleaned = cleaned.replace(",", ".")
    done: list[float] = []
    waiting: list[float] = []
    for word in filter(None, re.split(r"[,;\s]+", cleaned)):
        match = re.fullmatch(rf"(?!1/)({NUMBER}(?::{NUMBER})*)(.*)", word)
        numbers, suffix = match.groups() if match else ("", word)
        if suffix and not (re.match(r"[^\W\d]|1?/", suffix) and is_spectral(suffix)):
            raise ConvinvError(f"Cannot read {word[:40]!r} as a wavelength: {_HOW}.")
        waiting += _expand(numbers) if numbers else []
        if suffix and not waiting:
            unit = suffix
        elif suffix:
            done += list(to_nm(waiting, suffix))
            waiting = []
    wavelengths = np.array([*done, *to_nm(waiting, unit)])
    if not wavelengths.size or not np.all(np.isfinite(wavelengths) & (wavelengths > 0)):
        raise ConvinvError(f"{text[:40]!r} does not give wavelengths above 0: {_HOW}.")
    return wavelengths


def _may_be_decimal(word: str) -> bool:
    return "," not in word or bool(re.fullmatch(r"[+-]?\d+,\d+[^,]*", word))


def _expand(word: str) -> list[float]:
    numbers = [float(part) for part in word.split(":")]
    if len(numbers) == 1:
        return numbers
    if len(numbers) == 3 and numbers[1]:
        start, step, stop = numbers
        steps = (stop - start) / step + 1e-9
        if 1 <= steps < _MOST_BANDS or start == stop:
            return [float(f"{start + step * i:.14g}") for i in range(math.floor(steps) + 1)]
    raise ConvinvError(f"{word[:40]!r} is no usable range: give start:step:stop, as in 510:10:660.")


def read_wavelengths(path: str | os.PathLike[str], unit: str = "nm") -> np.ndarray:
    """Wavelengths in nm from a text or CSV file. `unit` applies when the file names none."""
    spectrum = read_spectrum(path)
    return to_nm(spectrum.values, spectrum.unit or unit)


def read_spectrum(path: str | os.PathLike[str]) -> Spectrum:
    """The column or row of wavelengths in a text or CSV file, in the file's own unit."""
    text = read_text(path)
    try:
        rows = _split(text)
        title, cells = _wavelength_cells(rows)
        if (lost := re.search(r"[(\[](\S{1,3}m)[)\]]", title)) and not is_spectral(lost[1]):
            raise ConvinvError(f"the unit {lost[1]!r} is garbled or unknown: write nm or um.")
        above = [" ".join(row) for line, row in rows if line < cells[0][0]]
        above = [line for line in above if _names_wavelengths(line) or "unit" in line.lower()]
        units = [unit_in(line) for line in [title, *reversed(above)]] + [_unit_column(rows)]
        return _to_spectrum(cells, next(filter(None, units), ""))
    except (ConvinvError, csv.Error) as error:
        raise ConvinvError(f"{Path(path).name}: {error}") from None


def _number(cell: str) -> re.Match[str] | None:
    """Splits a cell such as ``1.234,5 nm`` into its digits and its unit."""
    digits = r"[+-]?[.,]?\d(?:[\d.,]|['\u2019\xa0\u202f](?=\d{3}(?!\d)))*(?:[eE][+-]?\d+)?"
    match = re.fullmatch(rf"({digits})\s*([^\W\d].*|1?/c?m|)", cell)
    return match if match and (not match[2] or is_spectral(match[2])) else None


def _split(text: str) -> list[_Row]:
    text = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace("\n", " "), text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,"\xa0')]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        lines, delimiter = lines[1:], declared[1]
    else:
        delimiter = _delimiter([line for _, line in lines])
    rows: list[_Row] = []
    for number, line in lines:
        comment = re.match(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))", line)  # Not a spreadsheet's #DIV/0!
        if comment and (rows or not SPECTRAL_NAME.search(line)):
            continue
        if delimiter == " ":
            line = re.sub(r"\s+(?=[(\[])", "", line.lstrip("#% ")).strip()
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        rows.append((number, [cell.strip().lstrip("'").replace("\u2212", "-") for cell in cells]))
    return _aligned(rows) if delimiter in ", " else rows


def _aligned(rows: list[_Row]) -> list[_Row]:
    """Commas and spaces also occur within numbers and titles, so their columns must line up."""
    data = [row for row in rows if row[1] and all(_number(cell) for cell in row[1] if cell)]
    width = len(data[-1][1]) if data else 0
    for line, cells in data:
        if len(cells) != width:
            raise ConvinvError(
                f"line {line} has {len(cells)} values and line {data[-1][0]} has {width}: give "
                "every line the same columns, and no thousands separator."
            )
    return [
        (line, [""] * width + [" ".join(cells)] if 0 < width < len(cells) else cells)
        for line, cells in rows
    ]


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "0.0", line).strip(" \xa0") for line in lines]
    body = [line for line in bare if re.search(r"(^|[\s,;|])[+-]?[.,]?\d", line)] or bare
    body = body[len(body) // 2 :]  # The second half is clear of titles.
    for mark in ";\t|":
        if body and all(mark in line for line in body):
            return mark
    if all(_number(line) and "," not in line for line in body):
        return " " if len(body) == 1 and not _number(bare[0]) and " " in body[0] else "\x1f"
    titles = [line for line in bare if not re.match(r"\s*[+-]?[.,]?\d", line)]
    words = [word for line in body for word in line.split()]
    decimal = not any("." in word for word in words) and all(map(_may_be_decimal, words))
    if not decimal and any("," in line for line in body):
        return ","
    counting = len(body) > 1 and _counts([(0, b.split(",")[0]) for b in bare if b not in titles])
    headed = titles and re.search(r"\S,\s*\S", titles[-1])
    if (counting or headed) and all("," in line for line in body):
        return ","
    return "\x1f" if all(map(_number, body)) else " "


def _wavelength_cells(rows: list[_Row]) -> tuple[str, list[tuple[int, str]]]:
    """The title of the wavelengths, and their cells with line numbers."""
    filled = [row for row in rows if any(map(_number, row[1]))]
    if not filled:
        raise ConvinvError("it holds no numbers: put one wavelength on each line.")
    for line, cells in filled:
        if re.fullmatch("(grand )?total|sum|mean|average", cells[0], re.IGNORECASE):
            raise ConvinvError(f"line {line} is a summary ({cells[0]}), not a band: remove it.")
        rest = [cell for cell in cells[1:] if cell]
        if _names_wavelengths(cells[0]) and len(rest) > 1 and all(map(_number, rest)):
            return cells[0], [(line, cell) for cell in rest]
    if len(filled) == 1 and sum(map(bool, map(_number, filled[0][1]))) > 1:
        line, cells = filled[0]
        titled = any(len(row) == len(cells) and all(row) for n, row in rows if n < line)
        if not titled:
            return "", [(line, cell) for cell in cells if cell]
    width = max(len(cells) for _, cells in rows)
    columns = [
        _column([(line, cells[i] if i < len(cells) else "") for line, cells in rows], filled[-1][0])
        for i in range(width)
    ]
    numeric = [column for column in columns if column[1]]
    numeric = [column for column in numeric if not _counts(column[1])] or numeric
    named = [column for column in numeric if _names_wavelengths(column[0])] or numeric
    if len(named) != 1:
        raise ConvinvError(
            f"{len(named)} columns could be the wavelengths: title one of them 'wavelength (nm)'."
        )
    title, cells_below = named[0]
    first = min(column[1][0][0] for column in columns if len(column[1]) > 1 or column is named[0])
    if first < cells_below[0][0] and not title:
        raise ConvinvError(f"line {first} has no wavelength: fill it in, or remove the line.")
    return title, cells_below


def _column(cells: list[tuple[int, str]], last: int) -> tuple[str, list[tuple[int, str]]]:
    """A column's title and what lies below it; nothing, if it is a column of text."""
    start = next((i for i, (_, cell) in enumerate(cells) if _number(cell)), len(cells))
    for i, (line, cell) in enumerate(cells):
        if line < last and _names_wavelengths(cell):
            start = i + 1
    if start < len(cells) and is_spectral(cells[start][1]):
        start += 1  # A row of units.
    above = [cell for _, cell in cells[:start] if cell]
    title = " ".join(above[-2:] if above and is_spectral(above[-1]) else above[-1:])
    below = cells[start:]
    return title, below if 2 * sum(bool(_number(c)) for _, c in below) >= len(below) else []


def _names_wavelengths(title: str) -> bool:
    return bool(SPECTRAL_NAME.search(title) and not SPREAD_NAME.search(title))


def _counts(cells: list[tuple[int, str]]) -> bool:
    texts = [re.sub(r"[.,]0+$", "", cell).lstrip("0") or "0" for _, cell in cells]
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _unit_column(rows: list[_Row]) -> str:
    """The unit in a column of its own, as in ``450, nm``."""
    filled = [cells for _, cells in rows if any(map(_number, cells))]
    shared = set.intersection(*map(set, filled)) if filled else set()
    return next((cell for cell in sorted(shared) if not _number(cell) and is_spectral(cell)), "")


def _to_spectrum(cells: list[tuple[int, str]], unit: str) -> Spectrum:
    parts = []
    for line, cell in cells:
        if not (match := _number(cell)):
            raise ConvinvError(f"line {line} has {cell[:40]!r} for a wavelength: give a number.")
        parts.append((line, re.sub(r"['\u2019\s]", "", match[1]), match[2]))
    point = _decimal_mark([(line, digits) for line, digits, _ in parts])
    group = "," if point == "." else "."
    values = []
    for line, digits, _ in parts:
        plain = re.sub(rf"(?<=\d)[{group}](?=\d{{3}}(?!\d))", "", digits)
        if group in plain or plain.count(point) > 1 or float(plain.replace(",", ".")) <= 0:
            raise ConvinvError(
                f"line {line} has {digits!r}: give a number above 0, with one kind of decimal mark."
            )
        values.append(float(plain.replace(",", ".")))
    if own := [suffix for _, _, suffix in parts if suffix]:
        units = [suffix or unit or own[-1] for _, _, suffix in parts]
        return Spectrum(np.concatenate(list(map(to_nm, values, units))), "nm")
    return Spectrum(np.array(values), unit)


def _decimal_mark(numbers: list[tuple[int, str]]) -> str:
    for _, digits in numbers:
        if "," in digits and "." in digits:
            return max(",.", key=digits.rindex)
    commas = [(line, digits) for line, digits in numbers if "," in digits]
    if not all(re.fullmatch(r"[1-9]\d?,\d{3}", digits) for _, digits in commas):
        return ","
    points = [(line, digits) for line, digits in numbers if "." in digits]
    # 950 beside 1.050 reads as well in either convention.
    grouped = all(re.fullmatch(r"[1-9]\d?\.\d{3}", digits) for _, digits in points)
    hundreds = any(re.fullmatch(r"\d{3}", digits) for _, digits in numbers)
    if (commas and not points) or (points and grouped and hundreds and not commas):
        line, digits = (commas or points)[0]
        raise ConvinvError(
            f"the mark in {digits!r} on line {line} could be for decimals, thousands or columns: "
            "save the numbers with a decimal point and no thousands separator."
        )
    return "."
