"""An image as rows of numbers in a text or CSV file, as spreadsheets and lens designers save it."""

import csv
import re
from collections import Counter
from itertools import groupby
from pathlib import Path

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, times
from napari_convinv.io.text import COMMENT, SUMMARY, Row, read_text
from napari_convinv.io.units import Spectrum, to_metres
from napari_convinv.numerals import DIGITS, table_values

_CELL = re.compile(rf"{DIGITS}|[+-]?(nan|inf)", re.IGNORECASE)


def scan(path: Path) -> list[Dataset]:
    """The grid below any titles. Several of one size, with lines between them, are a stack."""
    lines = read_text(path).replace("\u2212", "-").split("\n")
    notes: list[str] = []
    try:
        rows = _grid_rows(_split(lines), notes)
        image = _stacked(rows, _values(rows), notes)
    except (ConvinvError, csv.Error) as error:
        raise ConvinvError(f"{path.name}: {error}") from None
    titles = "\n".join(line[:200] for line in lines[: rows[0][0] - 1])
    spacing = re.search(r"(?:spacing|pixel size)\D{1,5}(\d+(?:[.,]\d+)?) ?(\w+)", titles, re.I)
    pixel = to_metres(spacing[1].replace(",", "."), spacing[2]) if spacing else None
    light = re.search(r"^(\d+[.,]\d+) ([uµμ]m) at ", titles, re.MULTILINE)  # As Zemax lists it.
    dataset = Dataset(
        path.name,
        image.shape,
        image.dtype,
        image.__getitem__,
        "cyx"[-image.ndim :],
        chunks=image.shape,
        spectrum=Spectrum(np.array([float(light[1].replace(",", "."))]), "um") if light else None,
        voxel_size_m=(None, pixel, pixel),
        notes=tuple(notes),
    )
    return [dataset]


def _split(lines: list[str]) -> list[Row]:
    """Each line's cells, by the delimiter that leaves the most numbers and the least else."""
    sample = [line for line in lines if re.search(r"\d", line)]
    sample = sample[len(sample) // 2 :][:50]

    def cells(line: str, mark: str) -> list[str]:
        line = line.replace("\t", " ") if mark == " " else line
        parts = next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True), [])
        return [part.strip().lstrip("'") for part in parts]

    def score(mark: str) -> float:
        rows = [[cell for cell in cells(line, mark) if cell] for line in sample]
        return sum(sum(map(_is_number, row)) / len(row) for row in rows if len(row) > 1)

    mark = max(";\t| ,", key=score)
    return [(n, cells(line, mark)) for n, line in enumerate(lines, 1) if not COMMENT.match(line)]


def _is_number(cell: str) -> bool:
    return bool(_CELL.fullmatch(cell)) and not cell.endswith(",")


def _grid_rows(rows: list[Row], notes: list[str]) -> list[Row]:
    """The rows of numbers, without the titles, margins and labels around them."""
    places = [tuple(i for i, cell in enumerate(cells) if _is_number(cell)) for _, cells in rows]
    tally = Counter(each for each in places if len(each) > 1)
    columns = max(tally, key=lambda each: len(each) * tally[each], default=())
    if not columns or len(tally) == tally[columns] == 1:
        raise ConvinvError("it holds no grid of numbers: put each row of the image on a line.")
    start, left, right = places.index(columns), columns[0], columns[-1] + 1
    above = [(n, cells[left + 1 : right]) for n, cells in rows[start - 1 : start]]
    labelled = start > 0 and places[start - 1] == columns[1:] and _is_ruler(above)
    body = []
    for i, ((line, cells), own) in enumerate(zip(rows, places, strict=True)):
        # Above the grid, a few numbers on a line are a title. Within it, they are a broken row.
        words = sum(map(bool, cells[left:])) - len(own)
        mostly = len(own) > max(len(columns) / 2, words, 1)
        within = i > start and own and (not words or len(cells) == right)
        if not (mostly or within) or (labelled and i == start - 1):
            continue
        if SUMMARY.fullmatch(cells[0]):
            raise ConvinvError(f"line {line} is a summary ({cells[0]}), not pixels: remove it.")
        if own != tuple(range(left, right)):
            odd = next((cell for cell in cells[left:right] if not _is_number(cell)), None)
            found = f"{len(own)} numbers" if odd is None else f"{odd[:40]!r} for a pixel"
            raise ConvinvError(f"line {line} has {found}: give every row {right - left} numbers.")
        body.append((line, cells[left + labelled : right]))
    if labelled:
        notes.append("Took the first row and column for labels, as their corner holds no number.")
    elif _counts(body[0][1]):
        body = body[1:]
        notes.append("Took the first row for labels, as it counts the columns.")
    if not labelled and _counts([cells[0] for _, cells in body]):
        body = [(line, cells[1:]) for line, cells in body]
        notes.append("Took the first column for labels, as it counts the rows.")
    return body


def _is_ruler(rows: list[Row]) -> bool:
    """Whether a row holds evenly spaced positions, as rounded for print."""
    steps = np.diff(_values(rows)[0])
    return bool(steps.size and steps[0] and np.allclose(steps, steps[0], rtol=0.05, atol=0))


def _counts(cells: list[str]) -> bool:
    counting = (cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))
    return len(cells) > 2 and any(counting)


def _values(rows: list[Row]) -> np.ndarray:
    cells = [(line, cell) for line, row in rows for cell in row]
    return np.reshape(table_values(cells), (len(rows), -1))


def _stacked(rows: list[Row], values: np.ndarray, notes: list[str]) -> np.ndarray:
    """`values` as one image, as planes, or laid out by the x and y in its first two columns."""
    if values.shape[1] == 3 and len(values) > 3:
        (xs, across), (ys, down) = (np.unique(values[:, i], return_inverse=True) for i in (0, 1))
        each_once = xs.size * ys.size == np.unique(down * xs.size + across).size == len(values)
        if each_once and min(xs.size, ys.size) > 1:
            image = np.empty((ys.size, xs.size))
            image[down, across] = values[:, 2]
            notes.append("Took the three columns for x, y and the value.")
            return image
    runs = [len(list(run)) for _, run in groupby(line - i for i, (line, _) in enumerate(rows))]
    if len(runs) > 1 and len(set(runs)) == 1 and runs[0] > 1:
        values = values.reshape(len(runs), runs[0], -1)
        notes.append(f"Took the blocks of rows for planes: {times(values.shape)}.")
    elif len(runs) > 1 and max(runs) > 1:
        notes.append(f"Joined the rows on both sides of line {rows[runs[0]][0] - 1} as one image.")
    return values
