"""A header's sky: the FITS cards that take columns (axis 1) and rows (axis 2) to the world.

The cards are kept as they were written. Astropy's `WCS.to_header` would rewrite them in forms
that few other programs read, such as a plate solution as a template polynomial distortion.
"""

import re
from typing import Any

_AXIS_CARD = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CNAME|CRDER|CSYER)(\d)([A-Z]?)")
_PARAMETER = re.compile(r"(P[VS]|WAT)(\d)(_\d+[A-Z]?)")
_MATRIX = re.compile(r"(PC|CD)(\d)_(\d)([A-Z]?)")
_SIP_TERM = re.compile(r"[AB]P?_(\d+)_(\d+)")
_SHARED = re.compile(
    r"(LONPOLE|LATPOLE|RADESYS|EQUINOX|WCSNAME)[A-Z]?|RADECSYS|EPOCH|[AB]P?_ORDER|PROJP\d|WAT0_\d+"
)
_PLATE = re.compile(
    r"PLT(RA[HMS]|DEC(SN|[DMS])|SCALE)|PLATEID|CNPIX[12]|[XY]PIXELSZ|PPO\d|AMD[XY]\d+"
)
SEQUENT_DISTORTION = re.compile(r"CQDIS[12][A-Z]?|DQ[12][A-Z]?\..+")
"""The cards of a distortion that follows the linear transformation's matrix."""


def sky_cards(
    header: Any, cols: int, rows: int, has_tables: bool
) -> tuple[dict[str, Any], list[str]]:
    """The cards of the FITS axes `cols` and `rows`, as axes 1 and 2; and what they leave out.

    `has_tables` says whether the distortion look-up tables are kept beside them.
    """
    numbers, cards, lost = {str(cols): "1", str(rows): "2"}, {}, []
    is_first = (cols, rows) == (1, 2)
    is_plate = is_first and "PLTRAH" in header and "AMDX1" in header
    sequent = [str(header[key]).lower() for key in header if key.startswith("CQDIS")]
    keeps_sequent = is_first and "lookup" not in sequent
    for key in header:
        if match := _AXIS_CARD.fullmatch(key) or _PARAMETER.fullmatch(key):
            if match[2] in numbers:
                cards[match[1] + numbers[match[2]] + match[3]] = header[key]
            elif match[1] == "CTYPE" and match[3]:
                lost.append(f"the alternate coordinates {match[3]} of axis {match[2]}")
        elif match := _MATRIX.fullmatch(key):
            if match[2] in numbers and match[3] in numbers:
                cards[f"{match[1]}{numbers[match[2]]}_{numbers[match[3]]}{match[4]}"] = header[key]
            elif match[2] in numbers and header[key]:
                lost.append(f"the change of the sky coordinates along axis {match[3]}")
        elif (
            _SHARED.fullmatch(key)
            or _SIP_TERM.fullmatch(key)
            or (is_plate and _PLATE.fullmatch(key))
            or (keeps_sequent and SEQUENT_DISTORTION.fullmatch(key))
        ):
            cards[key] = header[key]
        elif re.fullmatch(r"(C[PQ]DIS|D2IMDIS)\d[A-Z]?|AXISCORR", key):
            if str(header[key]).upper() in ("TPD", "POLYNOMIAL"):
                lost.append("the distortion polynomial of the sky coordinates")
            elif not (has_tables and re.fullmatch(r"(CPDIS|D2IMDIS)\d|AXISCORR", key)):
                lost.append("the distortion tables of the sky coordinates")
    cards = {key: value for key, value in cards.items() if isinstance(value, str | int | float)}
    return cards, list(dict.fromkeys(lost))


def without_tabulated(cards: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The cards of the coordinate systems that need no -TAB table; and what that leaves out."""
    lost = []
    for version in sorted(versions(cards)):
        if any(str(cards.get(f"CTYPE{n}{version}")).endswith("-TAB") for n in "12"):
            which = f"alternate coordinates {version}" if version else "sky coordinates"
            lost.append(f"the {which}, which are in a -TAB table")
            cards = {key: value for key, value in cards.items() if _version(key) != version}
    return cards, lost


def _version(key: str) -> str | None:
    """The letter of the coordinate system that an axis's card is of; empty for the primary."""
    if _AXIS_CARD.fullmatch(key) or _PARAMETER.fullmatch(key) or _MATRIX.fullmatch(key):
        return key[-1] if key[-1].isalpha() else ""
    return None


def versions(cards: dict[str, Any]) -> set[str]:
    """The letters of the coordinate systems, with an empty one for the primary."""
    return {version for version in map(_version, cards) if version is not None}


def moved_sky(cards: dict[str, Any], top: float, left: float, binning: float) -> dict[str, Any]:
    """The cards of a crop from this corner, then binned."""
    if (top, left, binning) == (0, 0, 1):
        return cards
    moved = dict(cards)
    for version in versions(cards):
        for axis, start in ((f"1{version}", left), (f"2{version}", top)):
            moved[f"CRPIX{axis}"] = _moved_pixel(cards.get(f"CRPIX{axis}", 0), start, binning)
        moved |= _scaled_steps(cards, version, binning)
    for key, value in cards.items():
        if match := _SIP_TERM.fullmatch(key):
            moved[key] = float(value) * float(binning) ** (int(match[1]) + int(match[2]) - 1)
    if "AMDX1" in cards:
        # A plate solution counts pixels from the plate's corner, and has the image's at CNPIX.
        for n, letter, start in ((1, "X", left), (2, "Y", top)):
            corner = (float(cards.get(f"CNPIX{n}", 0)) + start) / binning
            moved[f"CNPIX{n}"] = int(corner) if corner.is_integer() else corner
            moved[f"{letter}PIXELSZ"] = float(cards.get(f"{letter}PIXELSZ", 0)) * binning
    return moved


def moved_tables(tables: dict[str, Any], top: float, left: float, binning: float) -> dict[str, Any]:
    """The same for a header's "sky_tables", whose distortions are pixel offsets on a pixel grid."""
    moved = {}
    for name, table in tables.get("distortions", {}).items():
        corner = zip(table["crval"], (left, top), strict=True)
        moved[name] = table | {
            "data": [[value / binning for value in row] for row in table["data"]],
            "crval": [_moved_pixel(pixel, start, binning) for pixel, start in corner],
            "cdelt": [step / binning for step in table["cdelt"]],
        }
    return tables | {"distortions": moved} if moved else tables


def _moved_pixel(pixel: float, start: float, binning: float) -> float:
    # Pixel 1 has its centre at 1 and its edge at 0.5, and it is edges that binning keeps.
    return (float(pixel) - start - 0.5) / binning + 0.5


def _scaled_steps(cards: dict[str, Any], version: str, binning: float) -> dict[str, float]:
    """The linear transformation's cards for larger pixels."""
    pairs = [(i, j) for i in "12" for j in "12"]
    cd = {key: cards[key] for i, j in pairs if (key := f"CD{i}_{j}{version}") in cards}
    pc = {f"PC{i}_{j}{version}": i == j for i, j in pairs}
    by_cd = bool(cd) and not pc.keys() & cards.keys()
    if not by_cd and any(f"CQDIS{n}{version}" in cards for n in "12"):
        defaults = pc  # The distortion acts between PC and CDELT, and must see the same values.
    else:
        keys = (f"CDELT{n}{version}" for n in "12")
        defaults = {key: True for key in keys if key in cards or not by_cd}
    return {key: float(cards.get(key, usual)) * binning for key, usual in (defaults | cd).items()}
