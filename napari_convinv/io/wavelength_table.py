"""Wavelengths in a text or CSV file, as spreadsheets save them."""

import csv
import os
import re
from pathlib import Path

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.text import COMMENT, SUMMARY, Row, read_text
from napari_convinv.io.units import (
    SPECTRAL_NAME,
    SPREAD_NAME,
    Spectrum,
    is_spectral,
    to_nm,
    unit_in,
)
from napari_convinv.numerals import DIGITS, table_values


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
    match = re.fullmatch(rf"({DIGITS})\s*([^\W\d].*|1?/c?m|)", cell)
    return match if match and (not match[2] or is_spectral(match[2])) else None


def _split(text: str) -> list[Row]:
    text = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace("\n", " "), text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,"\xa0')]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        lines, delimiter = lines[1:], declared[1]
    else:
        delimiter = _delimiter([line for _, line in lines])
    rows: list[Row] = []
    for number, line in lines:
        if COMMENT.match(line) and (rows or not SPECTRAL_NAME.search(line)):
            continue
        if delimiter == " ":
            line = re.sub(r"\s+(?=[(\[])", "", line.lstrip("#% ")).strip()
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        rows.append((number, [cell.strip().lstrip("'").replace("\u2212", "-") for cell in cells]))
    return _aligned(rows) if delimiter in ", " else rows


def _aligned(rows: list[Row]) -> list[Row]:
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


def _may_be_decimal(word: str) -> bool:
    return "," not in word or bool(re.fullmatch(r"[+-]?\d+,\d+[^,]*", word))


def _wavelength_cells(rows: list[Row]) -> tuple[str, list[tuple[int, str]]]:
    """The title of the wavelengths, and their cells with line numbers."""
    filled = [row for row in rows if any(map(_number, row[1]))]
    if not filled:
        raise ConvinvError("it holds no numbers: put one wavelength on each line.")
    for line, cells in filled:
        if SUMMARY.fullmatch(cells[0]):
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
    if SPREAD_NAME.search(title) and unit_in(title):
        raise ConvinvError(
            f"the column {title[:40]!r} is not the bands' wavelengths: add one, or title it "
            "'wavelength (nm)'."
        )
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
    centre = re.search("cent(re|er)|emission", title, re.IGNORECASE) and unit_in(title)
    return bool((centre or SPECTRAL_NAME.search(title)) and not SPREAD_NAME.search(title))


def _counts(cells: list[tuple[int, str]]) -> bool:
    texts = [re.sub(r"[.,]0+$", "", cell).lstrip("0") or "0" for _, cell in cells]
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _unit_column(rows: list[Row]) -> str:
    """The unit in a column of its own, as in ``450, nm``."""
    filled = [cells for _, cells in rows if any(map(_number, cells))]
    shared = set.intersection(*map(set, filled)) if filled else set()
    return next((cell for cell in sorted(shared) if not _number(cell) and is_spectral(cell)), "")


def _to_spectrum(cells: list[tuple[int, str]], unit: str) -> Spectrum:
    parts = []
    for line, cell in cells:
        if not (match := _number(cell)):
            raise ConvinvError(f"line {line} has {cell[:40]!r} for a wavelength: give a number.")
        parts.append((line, match[1], match[2]))
    values = table_values([(line, digits) for line, digits, _ in parts])
    for (line, digits, _), value in zip(parts, values, strict=True):
        if not 0 < value < np.inf:
            raise ConvinvError(f"line {line} has {digits[:40]!r}: give a number above 0.")
    if own := [suffix for _, _, suffix in parts if suffix]:
        units = [suffix or unit or own[-1] for _, _, suffix in parts]
        return Spectrum(np.concatenate(list(map(to_nm, values, units))), "nm")
    return Spectrum(np.array(values), unit)
