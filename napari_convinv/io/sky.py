"""A header's sky: the FITS cards that take columns (axis 1) and rows (axis 2) to the world."""

import re
from typing import Any

_AXIS_CARD = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CNAME|CRDER|CSYER)(\d)([A-Z]?)")
_PARAMETER = re.compile(r"(P[VS])(\d)(_\d+[A-Z]?)")
_MATRIX = re.compile(r"(PC|CD)(\d)_(\d)([A-Z]?)")
_SIP_TERM = re.compile(r"[AB]P?_(\d+)_(\d+)")
_SHARED = re.compile(r"(LONPOLE|LATPOLE|RADESYS|EQUINOX|WCSNAME)[A-Z]?|RADECSYS|EPOCH|[AB]P?_ORDER")


def sky_cards(header: Any, cols: int, rows: int) -> dict[str, Any]:
    """The cards of the FITS axes numbered `cols` and `rows`, as axes 1 and 2."""
    numbers, cards = {str(cols): "1", str(rows): "2"}, {}
    for key in header:
        if match := _AXIS_CARD.fullmatch(key) or _PARAMETER.fullmatch(key):
            if match[2] in numbers:
                cards[match[1] + numbers[match[2]] + match[3]] = header[key]
        elif match := _MATRIX.fullmatch(key):
            if match[2] in numbers and match[3] in numbers:
                cards[f"{match[1]}{numbers[match[2]]}_{numbers[match[3]]}{match[4]}"] = header[key]
        elif _SHARED.fullmatch(key) or _SIP_TERM.fullmatch(key):
            cards[key] = header[key]
    return {key: value for key, value in cards.items() if isinstance(value, str | int | float)}


def moved_sky(cards: dict[str, Any], top: int, left: int, binning: int) -> dict[str, Any]:
    """The cards of a crop from this corner, then binned."""
    if (top, left, binning) == (0, 0, 1):
        return cards
    moved = dict(cards)
    for version in {match[3] for key in cards if (match := _AXIS_CARD.fullmatch(key))}:
        by_matrix = any(f"CD{i}_{j}{version}" in cards for i in "12" for j in "12")
        for axis, start in ((f"1{version}", left), (f"2{version}", top)):
            # Pixel 1 has its centre at 1 and its edge at 0.5, and it is edges that binning keeps.
            moved[f"CRPIX{axis}"] = (
                float(cards.get(f"CRPIX{axis}", 0)) - start - 0.5
            ) / binning + 0.5
            if f"CDELT{axis}" in cards or not by_matrix:
                moved[f"CDELT{axis}"] = float(cards.get(f"CDELT{axis}", 1)) * binning
    for key, value in cards.items():
        if (match := _MATRIX.fullmatch(key)) and match[1] == "CD":
            moved[key] = float(value) * binning
        elif match := _SIP_TERM.fullmatch(key):
            moved[key] = float(value) * float(binning) ** (int(match[1]) + int(match[2]) - 1)
    return moved
