"""The extensions that sky coordinates refer to, to and from a header's "sky_tables".

Its "distortions" are astropy's look-up tables by attribute name, and its "coordinates" the columns
that each -TAB axis names.
"""

import re
from typing import Any

import numpy as np
from astropy.io import fits

_DISTORTIONS = ("cpdis1", "cpdis2", "det2im1", "det2im2")
_DISTORTION_CARD = re.compile(r"(CPDIS|D2IMDIS|DP|D2IM)[12](\..+)?")
_MOST_VALUES = 2**18
"""A header is copied and saved as JSON, so larger tables are left out."""


def read_distortions(header: fits.Header, file: Any) -> dict[str, Any]:
    """The distortion look-up tables; none if astropy cannot read them or they are too large."""
    if not (file and set(header) & {"CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2", "AXISCORR"}):
        return {}
    from astropy.wcs import WCS

    try:
        wcs = WCS(header, file, fix=False)
    except (ValueError, LookupError, MemoryError, fits.VerifyError):
        return {}
    tables = {name: table for name in _DISTORTIONS if (table := getattr(wcs, name)) is not None}
    if sum(table.data.size for table in tables.values()) > _MOST_VALUES:
        return {}
    fields = ("data", "crpix", "crval", "cdelt")
    return {
        name: {field: np.asarray(getattr(table, field)).tolist() for field in fields}
        for name, table in tables.items()
    }


def read_coordinates(sky: dict[str, Any], file: Any) -> dict[str, Any]:
    """By axis, such as "1" or "2A", the columns of -TAB coordinates that are all in `file`."""
    found = {}
    for key, kind in sky.items():
        if (match := re.fullmatch("CTYPE([12])([A-Z]?)", key)) and str(kind).endswith("-TAB"):
            n, version = match.groups()
            try:
                table = file[sky[f"PS{n}_0{version}"], int(sky.get(f"PV{n}_1{version}", 1))]
                names = filter(None, (sky[f"PS{n}_1{version}"], sky.get(f"PS{n}_2{version}")))
                columns = {name: np.asarray(table.data[name][0], float) for name in names}
            except (LookupError, TypeError, ValueError):
                return {}
            # The first column's last index runs over the axes that share it.
            values = next(iter(columns.values()))
            sharing = [key for key in (f"PS1_1{version}", f"PS2_1{version}") if key in sky]
            if values.size > _MOST_VALUES or (values.ndim > 1 and values.shape[-1] > len(sharing)):
                return {}
            found[n + version] = {name: each.tolist() for name, each in columns.items()}
    return found


def append_tables(file: fits.HDUList, tables: dict[str, Any]) -> None:
    """Add the extensions, and point the primary header's cards at them."""
    header = file[0].header
    by_version: dict[str, dict[str, Any]] = {}
    for axis, columns in tables.get("coordinates", {}).items():
        name = f"SKY-TAB{axis[1:]}"
        by_version[name] = by_version.get(name, {}) | columns
        header[f"PS{axis[0]}_0{axis[1:]}"], header[f"PV{axis[0]}_1{axis[1:]}"] = name, 1
    for name, columns in by_version.items():
        parts = [_column(key, np.array(values)) for key, values in columns.items()]
        file.append(fits.BinTableHDU.from_columns(parts, name=name, ver=1))
    if distortions := tables.get("distortions"):
        from astropy.wcs import WCS, DistortionLookupTable

        wcs = WCS(naxis=2)
        for name, table in distortions.items():
            place = (table[key] for key in ("crpix", "crval", "cdelt"))
            setattr(wcs, name, DistortionLookupTable(np.array(table["data"], "f4"), *place))
        primary, *extensions = wcs.to_fits()
        header.extend(c for c in primary.header.cards if _DISTORTION_CARD.fullmatch(c.keyword))
        file.extend(extensions)


def _column(name: str, values: np.ndarray) -> fits.Column:
    lengths = ",".join(map(str, values.shape[::-1]))
    return fits.Column(name, f"{values.size}D", dim=f"({lengths})", array=values[None])
