"""Spectral and length units, as files spell them."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError

_LIGHT_NM_S = 2.99792458e17
_PLANCK_EV_NM = 1239.8419843320026
# Bands that all lie above this are as often in Angstrom or per centimetre as in nm.
_DOUBTFUL_NM = 1500
_LENGTHS_NM = {
    "pm picometer": 1e-3,
    "a aa ang angstrom angstroem 0.1nm": 0.1,
    "nm nanometer": 1.0,
    "um micron micrometer mum": 1e3,
    "mm millimeter": 1e6,
    "cm centimeter": 1e7,
    "m meter": 1e9,
    "km kilometer": 1e12,
    "megameter": 1e15,
}
_TIMES_S = {
    "us usec microsecond": 1e-6,
    "ms msec millisecond": 1e-3,
    "s sec second": 1.0,
    "min minute": 60.0,
    "h hr hour": 3600.0,
    "d day days": 86400.0,
}
_RECIPROCALS_NM = {
    "cm-1 1/cm /cm wavenumber": 1e7,
    "m-1 1/m /m": 1e9,
    "hz": _LIGHT_NM_S,
    "khz": _LIGHT_NM_S / 1e3,
    "mhz": _LIGHT_NM_S / 1e6,
    "ghz": _LIGHT_NM_S / 1e9,
    "thz": _LIGHT_NM_S / 1e12,
    "ev": _PLANCK_EV_NM,
    "kev": _PLANCK_EV_NM / 1e3,
}
NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
UNKNOWN = "?"
"""The usual unit of frequencies or energies, which come in too many units to assume one."""
SPECTRAL_NAME = re.compile(
    r"wave_?(l|n|$)|wellenl|longueur|longitud de onda|lambda|λ|freq|band[ _]?cent"
    r"|(?<![a-z])(c?wl|wvl|wav|wave|lam)s?(?![a-z])",
    re.IGNORECASE,
)
"""Finds a name for the position of each band."""
SPREAD_NAME = re.compile(
    r"fwhm|width|err|sigma|good|bad|bounds|bnds|mask|toler|uncert|accura|resol|spacing|delta|±"
    r"|excit|laser|offset|shift|depth|focus|thick|cut[ _-]?o[nf]|edge"
    r"|(?<![a-z])(ex|z|std|step|min|max|m(in|ax)imum|lower|upper|start|end)(?![a-z])",
    re.IGNORECASE,
)
"""Finds a name for something else that is listed band by band."""


def _factor(unit: str, table: dict[str, float]) -> float | None:
    word = re.sub(r"\bMm\b", "megameter", unit)  # Case alone tells it from mm.
    word = unicodedata.normalize("NFKD", word).lower().replace("\u03bc", "u")
    word = word.replace("\u2212", "-").replace("metre", "meter")
    word = re.sub(r"[\s^*_'\"<>(){}\[\]\u0300-\u036f]|\.$", "", word)
    word = word.removesuffix("s") if len(word) > 4 else word
    return next((factor for names, factor in table.items() if word in names.split()), None)


def is_length(unit: str) -> bool:
    """Whether `unit` is a known unit of length."""
    return _factor(unit, _LENGTHS_NM) is not None


def is_spectral(unit: str) -> bool:
    """Whether values in `unit` can be turned into wavelengths."""
    return is_length(unit) or _factor(unit, _RECIPROCALS_NM) is not None


def positive(value: Any) -> float | None:
    """`value` as a finite number above 0, or None when it is not one."""
    try:
        return float(value) if 0 < float(value) < np.inf else None
    except (TypeError, ValueError):
        return None


def to_metres(value: Any, unit: str) -> float | None:
    """A pixel size in metres, or None when it is no usable length."""
    factor = _factor(unit, _LENGTHS_NM)
    try:
        return positive(f"{abs(float(value)) * factor / 1e9:.15g}") if factor else None
    except (TypeError, ValueError):
        return None


def to_seconds(value: Any, unit: str) -> float | None:
    """A time step in seconds, or None when it is no usable time."""
    step, factor = positive(value), _factor(unit, _TIMES_S)
    return step * factor if step and factor else None


def to_nm(values: Any, unit: str) -> np.ndarray:
    """Wavelengths in nm from lengths, wavenumbers, frequencies or photon energies."""
    numbers = np.asarray(values, dtype=float).ravel()
    if factor := _factor(unit, _LENGTHS_NM):
        return numbers * factor
    if factor := _factor(unit, _RECIPROCALS_NM):
        with np.errstate(divide="ignore"):
            return factor / numbers
    raise ConvinvError(f"{unit!r} is no spectral unit: use nm, um, Angstrom, m, cm-1, GHz or eV.")


def unit_in(title: str) -> str:
    """The spectral unit in a title such as ``Wavelength (µm)`` or ``lambda_nm``, or blank."""
    words = re.split(r"[\s_()\[\],;:=]+|(?<!1)/", title)
    marked = [word for word in words if word != "a" and word != "A" and is_spectral(word)]
    bracketed = [word for word in re.findall(r"[(\[](.*?)[)\]]", title) if is_spectral(word)]
    return (bracketed or marked or [""])[-1]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The position of each band, as a file gives it."""

    values: np.ndarray
    unit: str = ""
    """Blank when the file gives none."""
    usual_unit: str = ""
    """The unit to assume then, if the format has a habit."""
    notes: tuple[str, ...] = ()

    @classmethod
    def left_out(cls, note: str) -> "Spectrum":
        """No positions, and the reason."""
        return cls(np.empty(0), notes=(note,))

    def resolve(self, unit: str = "") -> tuple[np.ndarray | None, bool, tuple[str, ...]]:
        """Wavelengths in nm, whether their unit was assumed, and notes. `unit` overrides."""
        values = np.asarray(self.values, dtype=float).ravel()
        if not values.size:
            return None, False, self.notes
        unit = unit or self.unit
        span = f"{values[0]:g} to {values[-1]:g}"
        if unit and not is_spectral(unit):
            return None, False, (f"The bands are at {span} {unit}, which are not wavelengths.",)
        if not np.all(np.isfinite(values) & (values > 0)):
            return None, False, (f"Left out the wavelengths ({span}): not all are above 0.",)
        if unit:
            return to_nm(values, unit), False, self.notes
        if self.usual_unit == UNKNOWN or (not self.usual_unit and values.min() > _DOUBTFUL_NM):
            note = f"Left out the wavelengths ({span}), which have no unit and could be in several"
            return None, False, (note + ": set wavelength_unit.",)
        top = values.max()
        unit = self.usual_unit or ("m" if top < 1e-3 else "um" if top < 15 else "nm")
        note = f"Assumed {unit} for the wavelengths ({span}), which have no unit: set "
        return (
            to_nm(values, unit),
            True,
            (*self.notes, note + "wavelength_unit if they are in another."),
        )
