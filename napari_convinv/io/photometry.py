"""Whether values are per pixel or per area, and the calibration cards that binning changes."""

import re
from typing import Any

from napari_convinv.model.header_cards import OVERSAMPLING, PIXEL_SCALES, ZERO_POINT

_PER_AREA = re.compile(
    r"(?<![a-z])(sr|ster(ad(ian)?s?)?|beam|bm|(sq|square)?(arc_?(sec|min)[a-z]*|asec|deg(rees?)?)"
    r"|[mu]?k(elvin|cmb|rj)?|k?r(ayleighs?)?)(?![a-z])"
    r"|(?<![a-z])([numk]?m|micron|k?pc)(\^|\*\*)?\(?-?2"
)
_PER_PIXEL = re.compile(r"(/|per)[ (]*(pix(el)?|px|spaxel)|(pix(el)?|px|spaxel)(\^|\*\*)?\(?-1")
_FLUX = re.compile(
    r"(?<![a-z])((nano|micro|milli|[numk])?(jy|janskys?|magg(y|ies?)|mgy)|counts?|cts?|cnts?|cps"
    r"|adus?|dns?|data numbers?|(photo)?electrons?|e(?=-?(/|$| s))|photons?|ph|ergs?)(?![a-z])"
)
_MAGNITUDE = re.compile(r"(ab|st|vega)? ?mag(nitudes?)?(?![a-z])")
_AREA_POWERS = {"PIXAR_SR": 2, "PIXAR_A2": 2, "PHOTMJSR": -2, "PHOTUJA2": -2}
_POWERS = _AREA_POWERS | dict.fromkeys(PIXEL_SCALES, 1) | dict.fromkeys(OVERSAMPLING, -1)
"""The power of a pixel's side that each card is proportional to."""


def is_calibration(key: str) -> bool:
    """Whether a FITS card gives the flux scale or the pixel scale."""
    return key in _POWERS or bool(ZERO_POINT.fullmatch(key))


def _unit(header: dict[str, Any]) -> str:
    return str(header.get("unit", "")).strip().lower().translate(str.maketrans("µμ²⁻¹", "uu2-1"))


def is_per_pixel(header: dict[str, Any]) -> bool:
    """Whether the unit, or else a zero point, says that a source's flux is its pixels' sum."""
    unit = _unit(header)
    if _PER_PIXEL.search(unit):
        return True
    if _PER_AREA.search(unit):
        return False
    return bool(_FLUX.search(unit)) or any(map(ZERO_POINT.fullmatch, header.get("fits", ())))


def is_magnitude(header: dict[str, Any]) -> bool:
    """Whether the values are magnitudes per pixel or per area, which add up as fluxes."""
    unit = _unit(header)
    return bool(_MAGNITUDE.match(unit) and (_PER_AREA.search(unit) or _PER_PIXEL.search(unit)))


def binned_calibration(header: dict[str, Any], factor: float) -> dict[str, Any]:
    """The header after binning, which sums values that are per pixel and averages the others."""
    cards, lost = {}, []
    for key, value in header.get("fits", {}).items():
        if key in _POWERS:
            if isinstance(value, int | float):
                cards[key] = value * float(factor) ** _POWERS[key]
        elif ZERO_POINT.fullmatch(key) and not is_per_pixel(header):
            # Beside a surface brightness, a zero point may or may not include the pixel's area.
            lost.append(f"the zero point {key}, which may depend on the pixel's area")
        else:
            cards[key] = value
    return header | {"fits": cards, "unkept": [*header.get("unkept", ()), *lost]}


def upsampled_calibration(header: dict[str, Any], factor: int) -> dict[str, Any]:
    """The header after super-resolution, whose values are still those of a detector pixel."""
    scaled = binned_calibration(header, 1 / factor)
    if not is_per_pixel(header):
        return scaled
    cards = {key: value for key, value in scaled["fits"].items() if not ZERO_POINT.fullmatch(key)}
    lost = f"the unit and any zero point, which hold once the values are divided by {factor**2}"
    return scaled | {"unit": None, "fits": cards, "unkept": [*scaled["unkept"], lost]}
