"""What a FITS header says about its axes, after the standard's spectral coordinates."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from napari_convinv.io.dataset import Dataset
from napari_convinv.io.formats.fits_tables import read_coordinates, read_distortions
from napari_convinv.io.header import iso_date, known
from napari_convinv.io.photometry import is_calibration
from napari_convinv.io.sky import SEQUENT_DISTORTION, sky_cards, versions, without_tabulated
from napari_convinv.io.units import (
    UNKNOWN,
    Spectrum,
    is_length,
    is_spectral,
    to_metres,
    to_nm,
    unit_in,
)

_DEFAULT_UNITS = {"WAVE": "m", "AWAV": "m", "FREQ": "Hz", "WAVN": "1/m", "ENER": "J"}
# Beyond these, values with no unit are unlikely to be in the standard's.
_PLAUSIBLE = {"m": (0, 1e-3), "Hz": (1e6, np.inf), "1/m": (5e4, np.inf), "J": (0, 1e-6)}
_VELOCITIES = ("VRAD", "VOPT", "VELO", "FELO", "ZOPT", "BETA")
_SKY = r"RA(-|$)|DEC(-|$)|.L(ON|AT)|..L[NT](-|$)|SOLAR.[XY]"
_UNTYPED = ("", "LINEAR", "PIXEL")
_JOULES_PER_EV = 1.602176634e-19
_PLANE_KEYS = {"WAVELNTH": "Angstrom", "WAVELEN": "", "WAVELENG": "", "WAVE": "", "WAVE0": ""}
_PLANE_KEYS |= {"LAMBDA": ""}
_OBSERVATION = re.compile(
    r"OBJECT|TELESCOP|INSTRUME|DETECTOR|OBSERVER|OBSRVTRY|FILTER\d?|EXPTIME|AIRMASS|BTYPE|TIMESYS"
    r"|(DATE|MJD)[-_](OBS|BEG|AVG|END)|TIME-OBS|MJDREF[IF]?|DATEREF|OBSGEO-.|\w{1,4}_OBS|RSUN_REF"
    r"|RESTFRE?Q|RESTWAV|SPECSYS|VELREF|BMAJ|BMIN|BPA|PHOTPLAM"
)


def described(dataset: Dataset, cards: fits.Header, file: Any = ()) -> Dataset:
    """`dataset` with what its header says. `file` has the extensions that the header may name."""
    header, shape = _modern(cards), dataset.shape
    letters = _letters(header, len(shape))
    spectrum, coordinates = None, {}
    for n, letter in enumerate(letters, 1):
        kind = _text(header, f"CTYPE{n}")
        if letter == "c" and spectrum is None and kind[:4] not in _VELOCITIES:
            spectrum = _axis_spectrum(file, header, n, shape[-n])
        linear = kind[4:5] != "-" or kind[:4] in _VELOCITIES
        key = "c" if letter == "?" and len(shape) == 3 else letter
        if key not in "yx?" and kind not in _UNTYPED and linear and f"CRVAL{n}" in header:
            values, unit = _linear(header, n, shape[-n]).tolist(), _unit(header, n)
            coordinates[key] = {"name": kind, "values": values, "attributes": known(units=unit)}
    spectrum = spectrum or _listed_spectrum(file, header, shape)
    facts = observation(header) | known(
        air=any(_text(header, f"CTYPE{n}")[:4] == "AWAV" for n in range(1, 10)) or None,
        coordinates={} if dataset.stamp else coordinates,
    )
    facts |= _place(header, letters, shape, file, read_distortions(cards, file))
    voxel = tuple(_size(header, letters, letter) for letter in "zyx")
    return replace(dataset, axes=letters[::-1], spectrum=spectrum, voxel_size_m=voxel, header=facts)


def observation(cards: fits.Header) -> dict[str, Any]:
    """The unit, the date and the cards that say what was observed, for `Cube.header`."""
    header = _modern(cards)
    date = header.get("DATE-OBS") or header.get("DATE_OBS") or header.get("DATE-BEG")
    kept = {
        key: header[key] for key in header if _OBSERVATION.fullmatch(key) or is_calibration(key)
    }
    return known(
        unit=str(header.get("BUNIT") or "").strip(),
        date=iso_date(f"{date}T{header.get('TIME-OBS')}") or (iso_date(date) and str(date)),
        fits={key: value for key, value in kept.items() if isinstance(value, str | int | float)},
    )


def _text(header: fits.Header, key: str) -> str:
    return str(header.get(key, "")).strip().upper()


def _unit(header: fits.Header, n: int) -> str:
    """The unit in its own card, or else in brackets in the comment on the reference value."""
    comment = header.comments[f"CRVAL{n}"] if f"CRVAL{n}" in header else ""
    bracketed = "".join(re.findall(r"\[.*?\]", comment))
    return str(header.get(f"CUNIT{n}", "")).strip() or unit_in(bracketed)


def _modern(cards: fits.Header) -> fits.Header:
    """A copy without the cards that cannot be parsed, and with ``PC001002`` as ``PC1_2``."""
    header = fits.Header()
    for card in cards.cards:
        old = re.fullmatch(r"(PC|CD)(?:00(\d)00(\d)|0(\d)_0(\d))", card.keyword)
        key = f"{old[1]}{old[2] or old[4]}_{old[3] or old[5]}" if old else card.keyword
        if (
            (re.fullmatch(r"[\w-]{1,8}", key) or SEQUENT_DISTORTION.fullmatch(key))
            and key not in header
            and key not in ("COMMENT", "HISTORY")
        ):
            with suppress(fits.VerifyError, ValueError):
                header[key] = (card.value, card.comment)
    return header


def _letters(header: fits.Header, count: int) -> str:
    """The axis letters in the order of FITS."""
    letters = [_letter(header, number) if count > 2 else "?" for number in range(1, count + 1)]
    # The first two axes that are nothing else are the columns and the rows.
    free = [i for i, letter in enumerate(letters) if letter == "s"]
    free = free if len(free) == 2 else [i for i, letter in enumerate(letters) if letter in "s?"]
    for i, letter in zip(free if len(free) > 1 else (0, 1), "xy", strict=False):
        letters[i] = letter
    return "".join(letters).replace("s", "?")


def _letter(header: fits.Header, number: int) -> str:
    kind, unit = _text(header, f"CTYPE{number}"), _unit(header, number)
    if kind[:4] in (*_DEFAULT_UNITS, *_VELOCITIES, "LAMB"):
        return "c"
    if re.match("TIME|UTC|TAI|MJD", kind):
        return "t"
    if re.match(_SKY, kind):
        return "s"
    if number > 2 and kind in ("Z", "DEPTH"):
        return "z"
    # With no type, only a unit that wavelengths are given in tells them from a focus scan.
    optical = is_spectral(unit) and not (is_length(unit) and to_nm(1, unit)[0] > 1e3)
    return "c" if number > 2 and kind in _UNTYPED and optical else "?"


def _step(header: fits.Header, world: int, pixel: int) -> float:
    """How far a step along one pixel axis goes along one world axis."""
    if f"PC{world}_{world}" not in header and any(f"CD{world}_{j}" in header for j in range(1, 10)):
        return float(header.get(f"CD{world}_{pixel}", 0))
    return float(header.get(f"CDELT{world}", 1)) * float(
        header.get(f"PC{world}_{pixel}", world == pixel)
    )


def _linear(header: fits.Header, n: int, count: int) -> np.ndarray:
    offsets = np.arange(1, count + 1) - float(header.get(f"CRPIX{n}", 0))
    return float(header.get(f"CRVAL{n}", 0)) + _step(header, n, n) * offsets


def _size(header: fits.Header, letters: str, letter: str) -> float | None:
    """A voxel's side, if it is given as a length and not as an angle."""
    n, size = letters.find(letter) + 1, None
    if n and (f"CDELT{n}" in header or any(f"CD{n}_{j}" in header for j in range(1, 10))):
        worlds = [n] if letter == "z" else [letters.index(each) + 1 for each in "xy"]
        size = to_metres(math.hypot(*(_step(header, i, n) for i in worlds)), _unit(header, n))
    return size or to_metres(header.get(f"{letter.upper()}PIXSZ"), "um")


def _place(
    header: fits.Header,
    letters: str,
    shape: tuple[int, ...],
    file: Any,
    distortions: dict[str, Any],
) -> dict[str, Any]:
    """The header's "sky", unless its cards say no more than the size of a pixel; and "unkept"."""
    sky, unkept = sky_cards(
        header, letters.index("x") + 1, letters.index("y") + 1, bool(distortions)
    )
    if not (tabulated := read_coordinates(sky, file)):
        sky, lost = without_tabulated(sky)
        unkept += lost
    for n in range(3, 10):
        kind = _text(header, f"CTYPE{n}")
        is_unread = n > len(shape) or (letters[n - 1] == "?" and len(shape) > 3)
        if is_unread and kind not in _UNTYPED:
            unkept.append(f"the {kind} coordinate of axis {n}")
    if not ("AMDX1" in sky or distortions or versions(sky) - {""} or _is_placed(sky)):
        return known(unkept=unkept)
    return known(
        sky=sky | {"WCSAXES": 2} if len(shape) == 2 else sky,
        sky_tables=known(distortions=distortions, coordinates=tabulated),
        unkept=unkept,
    )


def _is_placed(sky: dict[str, Any]) -> bool:
    """Whether the primary coordinates say more than the size of a pixel."""
    kinds = {str(sky.get(f"CTYPE{n}", "")).strip().upper() for n in "12"}
    units = [str(sky.get(f"CUNIT{n}", "")).strip() for n in "12"]
    keys = ("CRVAL1", "CRVAL2", "CD1_2", "CD2_1", "PC1_2", "PC2_1", "CROTA2", "A_ORDER", "CQDIS1")
    moved = any(map(sky.get, keys)) or any(sky.get(f"CRPIX{n}", 0) not in (0, 1) for n in "12")
    angles = any(unit and not is_length(unit) for unit in units)
    return bool(moved or angles or kinds - {"X", "Y", *_UNTYPED})


def _axis_spectrum(file: Any, header: fits.Header, n: int, count: int) -> Spectrum | None:
    kind, unit = _text(header, f"CTYPE{n}"), _unit(header, n)
    algorithm = kind[5:8] if kind[4:5] == "-" else ""
    if not (f"CRVAL{n}" in header or algorithm == "TAB"):
        return None
    if any(_step(header, n, other) for other in range(1, 10) if other != n):
        return Spectrum.left_out("Left out the wavelengths, which change across the image.")
    start, values = float(header.get(f"CRVAL{n}", 0)), _linear(header, n, count)
    if algorithm == "LOG":
        values = start * np.exp(values / start - 1)
    elif algorithm == "TAB":
        if (found := _look_up(file, header, n, values)) is None:
            return Spectrum.left_out(
                "Left out the wavelengths: their -TAB table is missing or varies by pixel."
            )
        values, unit = found[0], unit or found[1]
    elif re.fullmatch("[FWVA]2[FWVA]|GR[IA]", algorithm):
        from astropy.wcs import WCS

        world = WCS(header).sub([n]).wcs_pix2world(np.arange(count), 0)
        values, unit = world[0], _DEFAULT_UNITS[kind[:4]]
    elif header.get("DC-FLAG") == 1:
        values = 10**values
    if not unit and (standard := _DEFAULT_UNITS.get(kind[:4])):
        low, high = _PLAUSIBLE[standard]
        if low <= values.max() <= high:
            unit = standard
        elif standard != "m":
            return Spectrum(values, usual_unit="cm-1" if standard == "1/m" else UNKNOWN)
    if unit == "J":
        values, unit = values / _JOULES_PER_EV, "eV"
    notes: tuple[str, ...] = ()
    if kind in _UNTYPED:
        notes = (f"Took axis {n} for wavelengths by its unit ({unit}), though it may be depth.",)
    return Spectrum(values, unit, "Angstrom" if values.min() > 3000 else "", notes)


def _look_up(
    file: Any, header: fits.Header, n: int, positions: np.ndarray
) -> tuple[np.ndarray, str] | None:
    if header.get(f"PS{n}_0") not in file:
        return None
    table = file[header[f"PS{n}_0"], header.get(f"PV{n}_1", 1)]
    column, which = header[f"PS{n}_1"], int(header.get(f"PV{n}_3", 1)) - 1
    values = np.asarray(table.data[column], float)
    if values.ndim > 2 and values.ndim - 2 == values.shape[-1]:
        # One array for several axes: the last index picks the axis, and the others run along each.
        lines = np.moveaxis(values[0, ..., which], -1 - which, -1)
        lines = lines.reshape(-1, lines.shape[-1])
        if not np.allclose(lines, lines[0], rtol=1e-6, atol=0):
            return None
        values = lines[0]
    index = np.arange(1.0, values.size + 1)
    if header.get(f"PS{n}_2"):
        index = np.ravel(table.data[header[f"PS{n}_2"]]).astype(float)
    order = np.argsort(index)
    found = np.interp(positions, index[order], values.ravel()[order])
    return found, table.columns[column].unit or ""


def _listed_spectrum(file: Any, header: fits.Header, shape: tuple[int, ...]) -> Spectrum | None:
    """Wavelengths in keywords, or in an extension of their own."""
    planes, unit, power = math.prod(shape[:-2]), header.get("WAVEUNIT", ""), 1.0
    if not isinstance(unit, str):  # Solar files give a power of ten of metres.
        power, unit = 10.0 ** (float(unit) + 9), "nm"
    choices = [([key], usual) for key, usual in _PLANE_KEYS.items()] if planes == 1 else []
    if planes <= len(header):
        choices += [([f.format(i) for i in range(planes)], "") for f in ("WAVE{}", "WVLN{:04}")]
    for keys, usual in choices:
        if all(isinstance(header.get(key), int | float) for key in keys):
            values = np.array([header[key] for key in keys]) * power
            return Spectrum(values, unit or unit_in(header.comments[keys[0]]), usual)
    for other in file:
        if re.fullmatch("WAVE(LENGTHS?)?", other.name) and other.data is not None:
            column = None if other.is_image else other.columns[0]
            values = np.ravel(other.data if column is None else other.data[column.name])
            unit = other.header.get("BUNIT", "") if column is None else column.unit or ""
            if values.size in shape[:-2]:
                return Spectrum(values.astype(float), unit)
    return None
