"""A cube as a FITS file, with its coordinates in the standard's cards."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from napari_convinv.cube import Cube
from napari_convinv.io.formats.fits_axes import observation
from napari_convinv.io.formats.fits_tables import append_tables
from napari_convinv.io.header import coordinate, even_step, iso_date, known
from napari_convinv.io.stamp import KEY, make_stamp
from napari_convinv.io.units import is_spectral, to_nm


def write(path: Path, cube: Cube, sigma: np.ndarray | None = None) -> None:
    """Write the primary HDU with a WAVE axis, or WAVE-TAB when the bands are unevenly spaced."""
    sky, date = dict(cube.header.get("sky", {})), iso_date(cube.header.get("date"))
    # An image of the sky stays 2D, as most programs and the SIP convention need it to be.
    flat = sky.pop("WCSAXES", None) == 2 and cube.data.shape[:-2] == (1,)
    file = fits.HDUList([fits.PrimaryHDU(cube.data[0] if flat else cube.data)])
    cards = dict(cube.header.get("fits", {}))
    if date and date != iso_date(observation(fits.Header(cards)).get("date")):
        cards = {
            key: value for key, value in cards.items() if not re.match("DATE-|MJD-|TIME-", key)
        }
        cards["DATE-OBS"] = date
    cards |= known(BUNIT=cube.header.get("unit"))
    letters = (cube.axes or "?" * (cube.data.ndim - 3) + "cyx")[::-1]
    sizes = dict(zip("zyx", cube.voxel_size_m or (), strict=False))
    for n, letter in enumerate(letters[: 2 if flat else None], 1):
        if not (sky and n < 3):
            cards |= _axis(file, cube, n, letter, sizes.get(letter))
    if flat and cube.wavelengths_nm is not None:
        cards |= {"WAVELNTH": float(cube.wavelengths_nm[0]) * 10, "WAVEUNIT": "angstrom"}
    if any(re.fullmatch(r"CD\d_\d", key) for key in sky):
        # With a CD matrix, CDELT is not read, and an axis with no entry would have no step.
        for n in range(3, file[0].data.ndim + 1):
            cards[f"CD{n}_{n}"] = cards.pop(f"CDELT{n}", 1.0)
    for key, value in (sky | cards).items():
        file[0].header[key] = _printable(value) if isinstance(value, str) else value
    append_tables(file, cube.header.get("sky_tables", {}))
    if sigma is not None:
        file.insert(1, _error_extension(sigma.reshape(file[0].data.shape), file[0].header))
    stamp = make_stamp(cube)
    column = fits.Column("JSON", f"{len(stamp)}A", array=[stamp])
    file.append(fits.BinTableHDU.from_columns([column], name=KEY))
    file.writeto(path)


def _error_extension(sigma: np.ndarray, primary: fits.Header) -> fits.ImageHDU:
    """With the image's coordinates, and marked as ESO's tools and astropy's `CCDData` expect."""
    extension = fits.ImageHDU(sigma, primary.copy(strip=True), "ERR")
    extension.header.update(HDUCLAS2="ERROR", HDUCLAS3="RMSE", UTYPE="StdDevUncertainty")
    return extension


def _printable(text: str) -> str:
    return re.sub("[^ -~]", "?", text.translate(str.maketrans("µμ²³\u207b¹", "uu23-1")))


def _axis(
    file: fits.HDUList, cube: Cube, n: int, letter: str, size: float | None
) -> dict[str, Any]:
    """The cards of the FITS axis `n`: the input's own if they still hold."""
    values = cube.wavelengths_nm if n == cube.data.ndim - cube.band_axis else None
    if axis := coordinate(cube.header, letter, cube.data.shape[-n]):
        own, unit = axis["values"], axis["attributes"].get("units", "")
        standard = axis["name"] in ("WAVE", "AWAV", "FREQ", "WAVN", "ENER") and is_spectral(unit)
        holds = values is None or (standard and np.allclose(to_nm(own, unit), values, 1e-12, 0))
        if holds and (step := even_step(own, 1e-7)):
            return _cards(n, axis["name"].upper(), unit, own[0], step)
    if values is None:
        if letter == "t" and "time_step_s" in cube.header:
            return _cards(n, "TIME", "s", 0.0, cube.header["time_step_s"])
        return _cards(n, letter.upper(), "m", 0.0, size) if size else {}
    kind = "AWAV" if cube.header.get("air") else "WAVE"
    if step := even_step(values):
        return _cards(n, kind, "nm", values[0], step)
    count = len(values)
    column = fits.Column(
        "WAVELENGTH", f"{count}D", "nm", dim=f"(1,{count})", array=values[None, :, None]
    )
    file.append(fits.BinTableHDU.from_columns([column], name="WCS-TAB"))
    return _cards(n, f"{kind}-TAB", "nm", 1.0, 1.0) | {
        f"PS{n}_0": "WCS-TAB",
        f"PS{n}_1": "WAVELENGTH",
    }


def _cards(n: int, kind: str, unit: str, start: float, step: float) -> dict[str, Any]:
    cards = known(CTYPE=kind, CUNIT=unit, CRPIX=1.0, CRVAL=float(start), CDELT=step)
    return {f"{key}{n}": value for key, value in cards.items()}
