"""A detector's spectral response curves, and the tile of its filter array, from a CSV file."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError

Array = np.ndarray

_FORM = "give a row of names, such as wavelength_nm,R,G,B, then a row for each wavelength"
_MOST_BYTES = 10**7


@dataclass(frozen=True, eq=False)
class Responses:
    """Each filter's response at some wavelengths."""

    wavelengths_nm: Array
    curves: Array
    """``(filters, wavelengths)``."""
    pattern: Array | None
    """The index of the filter at each pixel of the tile; None if each has a frame of its own."""

    @classmethod
    def read(cls, path: Path, pattern: str | None = None) -> "Responses":
        """Rows that begin with the word "pattern" hold the tile, unless a `pattern` is given."""
        rows = _rows(path)
        tile = [row[1:] for row in rows if row[0].lower() == "pattern"]
        header, *body = [row for row in rows if row[0].lower() != "pattern"] or [[]]
        try:
            table = np.array([[float(cell.replace(",", ".")) for cell in row] for row in body])
        except ValueError:
            table = np.empty(0)
        if table.ndim != 2 or not 1 < len(header) == table.shape[1] or header[0][:1].isdigit():
            raise ConvinvError(f"{path.name} is no table of response curves: {_FORM}.")
        if not (np.isfinite(table).all() and table.min() >= 0 and table[:, 1:].any()):
            raise ConvinvError(
                f"{path.name} has responses that are negative, missing or all zero: correct them."
            )
        table, names = table[np.argsort(table[:, 0])], header[1:]
        tile = tile if pattern is None else _typed_tile(pattern, names)
        return cls(table[:, 0], table[:, 1:].T, _indices(tile, names) if tile else None)

    def at(self, wavelengths_nm: Any, bands: int) -> Array:
        """``(filters, bands)``, interpolated linearly. With no wavelengths, each row is a band."""
        own = self.wavelengths_nm
        if wavelengths_nm is None:
            if bands not in (1, len(own)):
                raise ConvinvError(
                    f"The response curves have {len(own)} wavelengths and the PSFs {bands} bands: "
                    "give the PSFs as a Cube with wavelengths, or one row for each band."
                )
            return self.curves
        if min(wavelengths_nm) < own[0] - 1e-6 or max(wavelengths_nm) > own[-1] + 1e-6:
            raise ConvinvError(
                f"The response curves span {own[0]:g} to {own[-1]:g} nm, and the bands "
                f"{min(wavelengths_nm):g} to {max(wavelengths_nm):g} nm: extend the curves, in nm."
            )
        return np.array([np.interp(wavelengths_nm, own, curve) for curve in self.curves])


def is_response_file(path: Path) -> bool:
    """Whether `path` is a CSV file of response curves, by its first cell and its form."""
    try:
        is_table = path.suffix.lower() == ".csv" and len(Responses.read(path).curves) > 1
    except ConvinvError:
        return False
    return is_table and any(re.match("wavel|nm|lambda|λ", row[0], re.I) for row in _rows(path))


def _rows(path: Path) -> list[list[str]]:
    """The cells, parted by semicolons or tabs if there are any, and else by commas."""
    try:
        with path.expanduser().open("rb") as stream:
            raw = stream.read(_MOST_BYTES)
    except OSError as error:
        raise ConvinvError(f"Cannot read {path} ({error.strerror}): check the name.") from None
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    mark = next((each for each in ";\t" if any(each in line for line in lines)), ",")
    rows = ([cell.strip(' "') for cell in line.rstrip(mark).split(mark)] for line in lines)
    return [row for row in rows if any(row)]


def _typed_tile(text: str, names: list[str]) -> list[list[str]]:
    """Rows parted by slashes; or one word of initials, which fill a square."""
    rows = [re.findall(r"[^\s,]+", row) for row in re.split("[/;]", text)]
    rows = [list(row[0]) if len(row) == 1 and row[0] not in names else row for row in rows]
    side = math.isqrt(len(rows[0]))
    if len(rows) == 1 and side > 1 and side**2 == len(rows[0]):
        return [rows[0][start : start + side] for start in range(0, side**2, side)]
    return rows


def _indices(tile: list[list[str]], names: list[str]) -> Array:
    def index(word: str) -> int:
        found = [i for i, name in enumerate(names) if name.lower() == word.lower()]
        found = found or [i for i, name in enumerate(names) if name[:1].lower() == word.lower()]
        if len(found) != 1:
            raise ConvinvError(
                f"The filter pattern names {word!r}: use the curves' names, {', '.join(names)}."
            )
        return found[0]

    if len({len(row) for row in tile}) > 1 or not tile[0]:
        raise ConvinvError("The filter pattern's rows differ in length: give a whole tile.")
    return np.array([[index(word) for word in row] for row in tile])
