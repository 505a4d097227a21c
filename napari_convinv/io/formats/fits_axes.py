"""What a FITS header says about its axes, after the standard's spectral coordinates."""

import re
from typing import Any

import numpy as np
from astropy.io import fits

from napari_convinv.io.dataset import Voxel
from napari_convinv.io.units import Spectrum, is_length, is_spectral, to_metres, to_nm, unit_in

_DEFAULT_UNITS = {"WAVE": "m", "AWAV": "m", "FREQ": "Hz", "WAVN": "1/m", "ENER": "J"}
_VELOCITIES = ("VRAD", "VOPT", "VELO", "FELO", "ZOPT", "BETA")
_SKY = r"RA(-|$)|DEC(-|$)|.L(ON|AT)|..L[NT](-|$)|SOLAR.[XY]"
_JOULES_PER_EV = 1.602176634e-19
_PLANE_KEYS = {"WAVELNTH": "Angstrom", "WAVELEN": "", "WAVELENG": "", "WAVE": "", "WAVE0": ""}
_PLANE_KEYS |= {"LAMBDA": ""}


def describe_axes(file: fits.HDUList, hdu: Any) -> tuple[str, Spectrum | None]:
    """The axis letters in NumPy's order, and the position of each band."""
    header, count = hdu.header, len(hdu.shape)
    letters = [_letter(header, number) if count > 2 else "?" for number in range(1, count + 1)]
    # The first two axes that are nothing else are the columns and the rows.
    free = [i for i, letter in enumerate(letters) if letter == "s"]
    free = free if len(free) == 2 else [i for i, letter in enumerate(letters) if letter in "s?"]
    for i, letter in zip(free if len(free) > 1 else (0, 1), "xy", strict=False):
        letters[i] = letter
    axes = "".join(letters).replace("s", "?")
    spectrum = _axis_spectrum(file, hdu, axes.index("c") + 1) if "c" in axes else None
    return axes[::-1], spectrum or _listed_spectrum(file, hdu)


def _letter(header: fits.Header, number: int) -> str:
    kind, unit = (str(header.get(f"{key}{number}", "")).strip() for key in ("CTYPE", "CUNIT"))
    kind = kind.upper()
    if kind[:4] in (*_DEFAULT_UNITS, *_VELOCITIES, "LAMB"):
        return "c"
    if re.match("TIME|UTC|TAI|MJD", kind):
        return "t"
    if re.match(_SKY, kind):
        return "s"
    # With no type, only a unit that wavelengths are given in tells them from a focus scan.
    optical = is_spectral(unit) and not (is_length(unit) and to_nm(1, unit)[0] > 1e3)
    return "c" if number > 2 and kind in ("", "LINEAR", "PIXEL") and optical else "?"


def _step(header: fits.Header, n: int) -> float:
    if f"CD{n}_{n}" in header and f"PC{n}_{n}" not in header:
        return float(header[f"CD{n}_{n}"])
    return float(header.get(f"CDELT{n}", 1)) * float(header.get(f"PC{n}_{n}", 1))


def _axis_spectrum(file: fits.HDUList, hdu: Any, n: int) -> Spectrum | None:
    header = hdu.header
    kind = str(header.get(f"CTYPE{n}", "")).upper().strip()
    unit = str(header.get(f"CUNIT{n}", "")).strip()
    algorithm = kind[5:8] if kind[4:5] == "-" else ""
    if kind[:4] in _VELOCITIES or not (f"CRVAL{n}" in header or algorithm == "TAB"):
        return None
    pixels = np.arange(1, header[f"NAXIS{n}"] + 1)
    start = float(header.get(f"CRVAL{n}", 0))
    offsets = _step(header, n) * (pixels - float(header.get(f"CRPIX{n}", 0)))
    if algorithm == "LOG":
        values = start * np.exp(offsets / start)
    elif algorithm == "TAB":
        values, column_unit = _look_up(file, header, n, start + offsets)
        unit = unit or column_unit
    elif re.fullmatch("[FWVA]2[FWVA]|GR[IA]", algorithm):
        from astropy.wcs import WCS

        wcs = WCS(header).sub([n])
        values, unit = wcs.wcs_pix2world(pixels, 1)[0], _DEFAULT_UNITS[kind[:4]]
    else:
        values = 10 ** (start + offsets) if header.get("DC-FLAG") == 1 else start + offsets
    standard = _DEFAULT_UNITS.get(kind[:4], "")
    # The standard's default is SI, but many files mean Angstrom or nm and do not say.
    unit = unit or ("" if standard == "m" and values.max() > 1 else standard)
    if unit == "J":
        values, unit = values / _JOULES_PER_EV, "eV"
    return Spectrum(values, unit, "Angstrom" if values.min() > 3000 else "")


def _look_up(
    file: fits.HDUList, header: fits.Header, n: int, positions: np.ndarray
) -> tuple[np.ndarray, str]:
    table: Any = file[header[f"PS{n}_0"], header.get(f"PV{n}_1", 1)]
    column = header[f"PS{n}_1"]
    values = np.ravel(table.data[column]).astype(float)
    index = np.arange(1.0, values.size + 1)
    if header.get(f"PS{n}_2"):
        index = np.ravel(table.data[header[f"PS{n}_2"]]).astype(float)
    order = np.argsort(index)
    return np.interp(positions, index[order], values[order]), table.columns[column].unit or ""


def _listed_spectrum(file: fits.HDUList, hdu: Any) -> Spectrum | None:
    """Wavelengths in keywords, or in an extension of their own."""
    header, planes = hdu.header, int(np.prod(hdu.shape[:-2]))
    unit = header.get("WAVEUNIT", "")
    power = 1.0
    if not isinstance(unit, str):  # Solar files give a power of ten of metres.
        power, unit = 10.0 ** (float(unit) + 9), "nm"
    choices = [([key], usual) for key, usual in _PLANE_KEYS.items()] if planes == 1 else []
    choices += [([form.format(i) for i in range(planes)], "") for form in ("WAVE{}", "WVLN{:04}")]
    for keys, usual in choices:
        if all(isinstance(header.get(key), int | float) for key in keys):
            values = np.array([header[key] for key in keys]) * power
            return Spectrum(values, unit or unit_in(header.comments[keys[0]]), usual)
    for other in file:
        if re.fullmatch("WAVE(LENGTHS?)?", other.name) and other.data is not None:
            column = None if other.is_image else other.columns[0]
            values = np.ravel(other.data if column is None else other.data[column.name])
            unit = other.header.get("BUNIT", "") if column is None else column.unit or ""
            if values.size in hdu.shape[:-2]:
                return Spectrum(values.astype(float), unit)
    return None


def voxel_size_m(header: fits.Header, axes: str) -> Voxel:
    """The sizes that are given as lengths and not as angles."""

    def size(letter: str) -> float | None:
        n = len(axes) - axes.find(letter)
        stated = f"CDELT{n}" in header or f"CD{n}_{n}" in header
        found = to_metres(_step(header, n), str(header.get(f"CUNIT{n}", ""))) if stated else None
        return found or to_metres(header.get(f"{letter.upper()}PIXSZ"), "um")

    return tuple(map(size, "zyx"))
