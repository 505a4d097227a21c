"""What GDAL keeps about a raster: in a TIFF's tags, or in files beside one of any format."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from napari_convinv.io.band_names import from_labels
from napari_convinv.io.dataset import Dataset, calibrated
from napari_convinv.io.header import iso_date, known
from napari_convinv.io.text import read_text
from napari_convinv.io.units import NUMBER, Spectrum, is_spectral, to_nm

_Fields = dict[str, str]
_DATES = ("acquisitiondatetime", "acquisition_time", "acquisition_date", "time_coverage_start")


def described(dataset: Dataset, path: Path, xml: str = "", nodata: str = "") -> Dataset:
    """`dataset` calibrated and placed by a TIFF's two GDAL tags, and then by the files beside."""
    count = dataset.shape[dataset.axes.index("c")] if "c" in dataset.axes else 1
    bands: list[_Fields] = [known(nodatavalue=nodata.strip()) for _ in range(count)]
    common: _Fields = {}
    for item in ElementTree.fromstring(xml or "<none/>"):
        sample = int(item.get("sample", -1))
        fields = bands[sample] if 0 <= sample < count else common
        fields[item.get("name", "").lower()] = item.text or ""
    if not dataset.stamp:  # Beside a file saved here, they are left from an older one.
        _read_sidecar(path.with_name(path.name + ".aux.xml"), common, bands)
        dataset = _placed(dataset, path, common)
    if not (common or any(bands)):
        return dataset

    def column(key: str, default: float) -> np.ndarray:
        values = np.array([float(str(band.get(key, default)).replace(",", ".")) for band in bands])
        return values.reshape([-1 if letter == "c" else 1 for letter in dataset.axes] or -1)

    spectrum = _spectrum(common, bands)
    names, units = ([band.get(key) for band in bands] for key in ("description", "unittype"))
    widths = _numbers(bands, "fwhm_um")
    header = known(
        unit=units[0] if len(set(units)) == 1 else None,
        date=next(filter(iso_date, map(common.get, _DATES)), None),
        band_names=names if all(names) and not dataset.stamp else None,
        fwhm_nm=to_nm(widths, "um").tolist(),
    )
    dataset = replace(
        dataset, spectrum=spectrum or dataset.spectrum, header=dataset.header | header
    )
    missing = [column("nodatavalue", np.nan)]
    return calibrated(dataset, column("scale", 1), column("offset", 0), missing)


def _read_sidecar(path: Path, common: _Fields, bands: list[_Fields]) -> None:
    if not path.is_file():
        return
    root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path)))
    numbered = {int(each.get("band", 0)) - 1: each for each in root.findall("PAMRasterBand")}
    for node, fields in [(root, common), *((numbered.get(i), b) for i, b in enumerate(bands))]:
        for item in () if node is None else [*node, *node.findall("Metadata/MDI")]:
            if text := (item.text or "").strip():
                fields[item.get("key", item.tag).lower()] = text


def _placed(dataset: Dataset, path: Path, common: _Fields) -> Dataset:
    """With the map of the sidecar, or else the file's own, or else that of a world file."""
    place = dict(dataset.header.get("map", {}))
    ending = path.suffix[1:2] + path.suffix[-1:]
    worlds = [path.with_suffix(end) for end in (f".{ending}w", f"{path.suffix}w", ".wld") if ending]
    if "geotransform" in common:
        place["transform"] = [float(each) for each in common["geotransform"].split(",")]
    elif not place and (world := next(filter(Path.is_file, worlds), None)):
        dx, ry, rx, dy, x, y = map(float, read_text(world).replace(",", ".").split())
        place["transform"] = [x - (dx + rx) / 2, dx, rx, y - (ry + dy) / 2, ry, dy]
        if path.with_suffix(".prj").is_file():
            place["crs"] = read_text(path.with_suffix(".prj")).strip()
    if "transform" not in place:
        return dataset
    if "srs" in common:
        place = {"transform": place["transform"], "crs": common["srs"]}
    return replace(dataset, header=dataset.header | {"map": place})


def _numbers(bands: list[_Fields], key: str) -> list[float]:
    texts = [band.get(key, "").strip() for band in bands]
    return list(map(float, texts)) if all(re.fullmatch(NUMBER, text) for text in texts) else []


def _spectrum(common: _Fields, bands: list[_Fields]) -> Spectrum | None:
    spectrum = from_labels(band.get("description") for band in bands)
    unit = bands[0].get("wavelength_units", common.get("wavelength_units", ""))
    for key, its_unit in (("central_wavelength_um", "um"), ("wavelength", unit)):
        if (values := _numbers(bands, key)) and (is_spectral(its_unit) or spectrum is None):
            spectrum = Spectrum(np.array(values), "" if its_unit.lower() == "unknown" else its_unit)
    return spectrum
