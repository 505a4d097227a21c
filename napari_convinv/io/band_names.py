"""Wavelengths in the names of bands, channels and files, told from the other lengths in them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from napari_convinv.io.units import Spectrum, to_nm

_VALUE = r"\d{1,12}(?:[.,]\d{1,20})?(?:e[+-]?\d{1,2})?"
# nM and µM are concentrations.
_UNIT = r"(?!(?-i:[nuµμ]M))[nuµμ]m|(?:nano|micro)met(?:er|re)s?|microns?|cm-1"
_QUANTITY = re.compile(
    rf"(?<![\d.])(?:(?P<first>{_VALUE})[ _]?(?:{_UNIT})?[ _]?"
    rf"(?P<link>[-\u2013\u2014/±]|to|\+/?-|\.\.)[ _]?)?"
    rf"(?P<last>{_VALUE})[ _]?(?P<unit>{_UNIT})(?![a-z])",
    re.IGNORECASE,
)
_KINDS = {
    "excitation": r"ex|exc|excit\w*|laser|illum\w*|pump",
    "emission": r"em|emi|emiss\w*|det|detect\w*",
    "other": r"d?[xyz]|z?pos|position|depth|deep|(de)?focus|height|stage|slice|plane|offset|step"
    r"|dist\w*|thick\w*|pixels?|px|beads?|pinhole|size|fwhm|(band)?width|bw",
}
_DYES_NM = 350, 1000
_MIDDLES = "Took the middle of each range in the names of the bands as its wavelength."
_LEFT_OUT = "Left out the wavelengths in the names of the bands, since {}: set wavelengths."


@dataclass(frozen=True)
class _Quantity:
    nm: float
    """NaN when it could be read in two ways."""
    kind: str
    """A key of `_KINDS`, "range", or blank."""


def from_labels(labels: Iterable[object]) -> Spectrum | None:
    """The wavelengths in names such as ``Band 1 (450.5 nm)``, if every name has one."""
    found = [_quantities(str(label)[:300]) for label in labels]
    if not found or not all(found):
        return None
    detected = [[each for each in row if each.kind != "excitation"] for row in found]
    if not all(detected):
        return Spectrum.left_out(_LEFT_OUT.format("they are of the excitation"))
    rows = [[each for each in row if each.kind == "emission"] or row for row in detected]
    # Of several, one that every name repeats is no band's own.
    shared = set(rows[0]).intersection(*rows)
    rows = [[each for each in row if each not in shared] or row for row in rows]
    if any(len(set(row)) > 1 for row in rows):
        return Spectrum.left_out(
            _LEFT_OUT.format("each has several, such as excitation and emission")
        )
    values = np.array([row[0].nm for row in rows])
    if np.isnan(values).any():
        return Spectrum.left_out(_LEFT_OUT.format("a comma in them could be for thousands"))
    if values.min() <= 0:  # Positions about a focus.
        return None
    # One length in every name is a fact about the sample, unless it is marked or may be a dye's.
    is_repeated = len(values) > 1 and not np.ptp(values) and rows[0][0].kind != "emission"
    if is_repeated and not _DYES_NM[0] <= values[0] <= _DYES_NM[1]:
        return None
    ranges = any(row[0].kind == "range" for row in rows)
    return Spectrum(values, "nm", notes=(_MIDDLES,) if ranges else ())


def wavelength_in(label: object) -> float | None:
    """The wavelength in one name, for a channel whose fellows have none."""
    spectrum = from_labels([label])
    return float(spectrum.values[0]) if spectrum and spectrum.values.size else None


def _quantities(label: str) -> list[_Quantity]:
    """Those lengths in a name that may be wavelengths."""
    matches = list(_QUANTITY.finditer(label))
    edges = [0, *(edge for match in matches for edge in match.span()), len(label)]
    gaps = [label[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)]
    # A name puts its words either before its numbers (Ex 488 nm) or after them (488 nm ex).
    before = [_kind(r"(?<![a-z])(?:{})[\W_]*$", gap) for gap in gaps[:-1]]
    after = [_kind(r"^[\s_(]*(?:{})(?![a-z])(?![\W_]*\d+(?![\d.]))", gap) for gap in gaps[1:]]
    if len(matches) > 1 and after[-1] and not before[0]:
        before = [_kind(r"^[\s_(]*(?:{})(?![a-z])", gap) for gap in gaps[1:]]
    kinds = before if any(before) else after
    found = []
    for match, kind, gap in zip(matches, kinds, gaps, strict=False):
        signed = re.search(r"(^|[\s_=:(])[-+\u2212]$", gap)
        value, is_range = _centre(match)
        if kind != "other" and not signed:
            found.append(_Quantity(to_nm(value, match["unit"])[0], kind or "range" * is_range))
    return found


def _kind(pattern: str, text: str) -> str:
    matching = (k for k, words in _KINDS.items() if re.search(pattern.format(words), text, re.I))
    return next(matching, "")


def _centre(match: re.Match[str]) -> tuple[float, bool]:
    """The centre of ``450``, ``450-460``, ``525/50`` or ``525±25``, and whether it is a range."""
    first, last = (_number(match[name] or "0") for name in ("first", "last"))
    link = match["link"] or ""
    if link and link[0] in "/±+":
        return (first if last < first / 2 else last), False
    # A count before a dash, as in 01-450nm, is far from the value after it.
    return ((first + last) / 2, True) if last / 4 < first < last * 2 else (last, False)


def _number(digits: str) -> float:
    return np.nan if re.fullmatch(r"[1-9]\d?,\d{3}", digits) else float(digits.replace(",", "."))
