"""Numbers as people read and type them, and as spreadsheets save them with either decimal mark."""

import re
from collections.abc import Sequence
from typing import Literal

from napari_convinv.errors import ConvinvError

DIGITS = r"[+-]?[.,]?\d(?:[\d.,]|['\u2019\xa0\u202f](?=\d{3}(?!\d)))*(?:[eE][+-]?\d+)?"
"""Finds a number in a table, whatever its decimal and thousands marks."""
_PAIR = re.compile(r"[+-]?(\d+),(\d+)(?:[eE][+-]?\d+)?[^\d,]*(?:-1)?")
_THOUSANDS = re.compile(r"(?<![\d.])(?:[1-9],\d{3}|\d+[, \xa0\u202f]0\d\d)(?![\d.]\d*,|\d)")
_LENGTH_UNITS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"))


def length_unit(metres: float) -> tuple[float, str]:
    """The unit that suits a length: its size in metres, and its symbol. Zero is in µm."""
    size = abs(metres) or 1e-6
    return next((pair for pair in _LENGTH_UNITS if size >= pair[0]), _LENGTH_UNITS[-1])


def format_length(metres: float, digits: int = 4) -> str:
    """A length in nm, µm, mm or m, whichever suits it, to `digits` significant figures.

    Examples
    --------
    >>> format_length(1.25e-7), format_length(6.5e-6), format_length(0.025)
    ('125 nm', '6.5 µm', '25 mm')
    """
    return format_lengths([metres], digits=digits)


def format_lengths(metres: Sequence[float], separator: str = ", ", digits: int = 4) -> str:
    """Several lengths in the one unit that suits the largest.

    Examples
    --------
    >>> format_lengths([3e-7, 6.5e-8, 6.5e-8], " x ")
    '300 x 65 x 65 nm'
    """
    # Rounded before the unit is chosen, so that 999.99 nm becomes 1 µm.
    rounded = [float(f"{each:.{digits}g}") for each in metres]
    scale, unit = length_unit(max(map(abs, rounded), default=0.0))
    return f"{separator.join(f'{each / scale:.12g}' for each in rounded)} {unit}"


def with_decimal_points(text: str, wanted: Literal["one", "list", "either"]) -> str:
    """Typed `text` with its decimal commas as points, so that any other comma parts a list.

    A comma that could be read in two ways is refused.
    """
    words = [word for word in re.split(r"[;:\s]+|,\s", text) if re.match(r"[+-]?\.?\d", word)]
    marked = [word for word in words if "," in word]
    pairs = [pair for word in marked if (pair := _PAIR.fullmatch(word))]
    if pairs and len(pairs) == len(marked) and "." not in text:
        first, (whole, fraction) = marked[0], pairs[0].groups()
        if all(_may_be_thousands(f"{pair[1]},{pair[2]}") for pair in pairs):
            raise _doubt(first)
        if len(words) > 1 or wanted == "one":
            return re.sub(r"(?<=\d),(?=\d)", ".", text)
        # Two values of one list are seldom as unlike as the two parts of 34,5 or 0,25.
        if wanted == "either" or len(fraction) < len(whole) or "0" in (whole[0], fraction[0]):
            raise _doubt(first)
    elif grouped := _THOUSANDS.search(text):
        raise _doubt(grouped[0])
    return text


def _may_be_thousands(digits: str, mark: str = ",") -> bool:
    return bool(re.fullmatch(rf"[1-9]\d?[{mark}]\d{{3}}", digits))


def _doubt(word: str) -> ConvinvError:
    return ConvinvError(
        f"{word[:40]!r} could be one number or two: type a decimal point, no thousands separator, "
        "and a space after each comma of a list."
    )


def table_values(cells: Sequence[tuple[int, str]]) -> list[float]:
    """The values of cells that match `DIGITS`, each given with the number of its line."""
    numbers = [(line, re.sub(r"['\u2019\s]", "", digits)) for line, digits in cells]
    point = _decimal_mark(numbers)
    group = "," if point == "." else "."
    grouping = re.compile(rf"(?<=\d)[{group}](?=\d{{3}}(?!\d))")
    values = []
    for line, digits in numbers:
        plain = digits if re.match(r"[+-]?0", digits) else grouping.sub("", digits)
        if group in plain or plain.count(point) > 1:
            raise ConvinvError(f"line {line} has {digits[:40]!r}: use one kind of decimal mark.")
        values.append(float(plain.replace(",", ".")))
    return values


def _decimal_mark(numbers: list[tuple[int, str]]) -> str:
    for _, digits in numbers:
        if "," in digits and "." in digits:
            return max(",.", key=digits.rindex)
    commas = [(line, digits) for line, digits in numbers if "," in digits]
    if not all(_may_be_thousands(digits) for _, digits in commas):
        return ","
    points = [(line, digits) for line, digits in numbers if "." in digits]
    # 950 beside 1.050 reads as well in either convention.
    grouped = all(_may_be_thousands(digits, ".") for _, digits in points)
    hundreds = any(re.fullmatch(r"\d{3}", digits) for _, digits in numbers)
    if (commas and not points) or (points and grouped and hundreds and not commas):
        line, digits = (commas or points)[0]
        raise ConvinvError(
            f"the mark in {digits!r} on line {line} could be for decimals, thousands or columns: "
            "save the numbers with a decimal point and no thousands separator."
        )
    return "."
