"""What the FITS cards in `Cube.header` say of the pixel scale and the flux calibration."""

import math
import re
from typing import Any

PIXEL_SCALES = ("PIXELSCL", "PIXSCALE", "PIXSCAL1", "PIXSCAL2", "SECPIX", "SECPIX1", "SECPIX2")
"""Cards for a pixel's side in arcseconds."""
OVERSAMPLING = ("DET_SAMP", "OVERSAMP", "OVERSMPL")
"""Cards for the number of pixels across a detector pixel."""
ZERO_POINT = re.compile(
    r"(MAG|PHOT?|AB|ST|VEGA)?[-_]?(ZP|ZPT|ZEROPT|ZEROPNT|ZEROPOIN)[-_]?(AB|ST|VEGA|MAG|[A-Z])?"
    r"|MAG_?ZERO?|ZMAG|ABMAG|FLUXMAG0|FLUX0|PHOT(FLAM|FNU|MJSR|UJA2)|NMGY"
)
_ARCSECONDS = {"deg": 3600, "arcmin": 60, "arcsec": 1, "mas": 1e-3, "rad": 648000 / math.pi}
_CELESTIAL = re.compile(r"RA(-|$)|DEC(-|$)|.L(ON|AT)|..L[NT](-|$)")


def is_calibrated(header: dict[str, Any]) -> bool:
    """Whether the values have a unit or a zero point."""
    return bool(header.get("unit")) or any(map(ZERO_POINT.fullmatch, header.get("fits", ())))


def pixel_scale_arcsec(header: dict[str, Any]) -> float | None:
    """The side of a square of a pixel's solid angle: by the WCS, or else by a card."""
    sky = header.get("sky", {})
    if (plate := _first(sky, ("AMDX1", "PLTSCALE"))) and (size := _first(sky, ("XPIXELSZ",))):
        return plate * size / 1000
    return _wcs_scale(sky) or _first(header.get("fits", {}), PIXEL_SCALES)


def oversampling(header: dict[str, Any]) -> float | None:
    """The number of pixels across a detector pixel, if a card states it."""
    return _first(header.get("fits", {}), OVERSAMPLING)


def _first(cards: dict[str, Any], keys: tuple[str, ...]) -> float | None:
    values = (cards.get(key) for key in keys)
    return next((float(x) for x in values if isinstance(x, int | float) and x > 0), None)


def _wcs_scale(sky: dict[str, Any]) -> float | None:
    """The root of the determinant of the linear transformation, if both axes are angles."""
    numbers = {key: value for key, value in sky.items() if isinstance(value, int | float)}
    indices = ("1_1", "1_2", "2_1", "2_2")
    has_pc, has_cd = (any(name + ij in numbers for ij in indices) for name in ("PC", "CD"))
    if has_cd and not has_pc:
        a, b, c, d = (numbers.get(f"CD{ij}", 0) for ij in indices)
        area = a * d - b * c
    elif has_pc or "CDELT1" in numbers:
        a, b, c, d = (numbers.get(f"PC{ij}", ij[0] == ij[2]) for ij in indices)
        area = (a * d - b * c) * numbers.get("CDELT1", 1) * numbers.get("CDELT2", 1)
    else:
        return None
    for n in "12":
        if str(sky.get(f"CTYPE{n}")).endswith("-TAB"):
            return None
        usual = "deg" if _CELESTIAL.match(str(sky.get(f"CTYPE{n}", "")).strip().upper()) else ""
        unit = str(sky.get(f"CUNIT{n}", "")).strip().lower() or usual
        area *= next((size for name, size in _ARCSECONDS.items() if unit.startswith(name)), 0)
    return math.sqrt(abs(area)) or None
