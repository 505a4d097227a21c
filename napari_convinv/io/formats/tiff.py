"""TIFF: plain pages, ImageJ hyperstacks, OME-TIFF and GeoTIFF."""

import math
import re
import struct
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.dataset import (
    Dataset,
    Standing,
    Window,
    calibrated,
    read_raw,
    require_bytes,
    stacked,
    times,
)
from napari_convinv.io.formats import imagej, ome
from napari_convinv.io.loading import LAZY_BYTES, planes
from napari_convinv.io.units import Spectrum, to_metres

_LETTERS = {"Y": "y", "X": "x", "C": "c", "S": "c", "E": "c", "T": "t", "Z": "z"}


def scan(path: Path) -> list[Dataset]:
    """One dataset a series, and all series as one if they are planes of one size."""
    with tifffile.TiffFile(path) as file:
        _check_length(path, file)
        datasets = [_series(path, file, index) for index in range(len(file.series))]
    if len(datasets) > 1 and {each.shape for each in datasets} == {datasets[0].shape[-2:]}:
        stack = replace(stacked("all series stacked", datasets), aliases=("stacked",))
        return [stack, *(replace(each, standing=Standing.AUXILIARY) for each in datasets)]
    return datasets


def _check_length(path: Path, file: tifffile.TiffFile) -> None:
    """Refuse a cut file, which tifffile would read as fewer pages or fill with zeros."""
    size, form = file.filehandle.size, file.tiff
    pages: list[Any] = list(file.pages)
    if not pages:
        raise ConvinvError(
            f"{path.name} is truncated: its {size} bytes end before its first page. Copy it again."
        )
    for page in pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        require_bytes(path, max(ends, default=0), size)
        key, claim = page.keyframe, f"a page of {times(page.shape)}"
        if key.compression == 1 and all(page.databytecounts) and not key.is_subsampled:
            least = key.size * int(np.min(key.bitspersample)) // 8
            require_bytes(path, least, min(size, sum(page.databytecounts)), claim)
        elif len(page.dataoffsets) < math.prod(key.chunked) or key.nbytes > max(2**32, size << 16):
            require_bytes(path, key.nbytes, sum(page.databytecounts), claim)
    file.filehandle.seek(file.pages.next_page_offset or size)
    link = file.filehandle.read(form.offsetsize).ljust(form.offsetsize, b"\0")
    require_bytes(path, struct.unpack(form.offsetformat, link)[0], size, "its next page")
    if file.is_imagej and pages[0].compression == 1:
        count = (file.imagej_metadata or {}).get("images", 1)
        if len(pages) == 1 < count:
            expected = pages[0].dataoffsets[0] + count * pages[0].nbytes
            require_bytes(path, expected, size, f"a stack of {count} images")


def _series(path: Path, file: tifffile.TiffFile, index: int) -> Dataset:
    series = file.series[index]
    page: Any = series.keyframe
    axes = "".join(_LETTERS.get(letter, "?") for letter in series.axes)
    if series.kind == "ome" and (absent := sum(each is None for each in series.pages)):
        raise ConvinvError(
            f"{path.name} lists {len(series.pages)} planes, and {absent} are missing: put the "
            "other files of the set beside it, or export it again."
        )
    notes: tuple[str, ...] = ()
    if (
        series.kind == "shaped"
        and re.fullmatch(r"\?+yx", axes)
        and series.shape[-1] < min(series.shape[:-1])
    ):
        # tifffile stores any array as pages of its last two axes, bands-last ones included.
        axes = ""
    elif series.kind == "shaped" and axes.endswith("yxc") and len(axes) > 3:
        notes = ("Took the last axis, stored as colour samples, as the bands.",)
    dataset = Dataset(
        f"series {index}",
        tuple(series.shape),
        np.dtype(series.dtype),
        _reader(path, file, index),
        axes,
        chunks=(1,) * (series.ndim - len(page.shape)) + _block(page),
        aliases=(str(index), series.name),
        notes=notes,
        standing=Standing.AUXILIARY if page.is_reduced or page.is_mask else Standing.PLAIN,
    )
    if series.dataoffset is not None or len(dataset.chunks or ()) != series.ndim:
        dataset = replace(dataset, chunks=None)
    if series.kind == "ome":
        return ome.described(dataset, file.ome_metadata or "", index)
    if file.is_imagej:
        return imagej.described(dataset, file.imagej_metadata or {}, page)
    return _with_gdal(dataset, page)


def _block(page: Any) -> tuple[int, ...]:
    """The shape of a page's strips or tiles, with as many axes as the page."""
    chunks = tuple(map(min, page.chunks[::-1], page.shape[::-1]))[::-1]
    return (1,) * (len(page.shape) - len(chunks)) + chunks


def _reader(path: Path, file: tifffile.TiffFile, index: int) -> Callable[[Window], np.ndarray]:
    """The quickest way to a part of a series: listing a long one again for each plane is slow."""
    series = file.series[index]
    page: Any = series.keyframe
    dtype, stack = np.dtype(series.dtype), series.shape[: series.ndim - len(page.shape)]
    if series.is_multifile:
        return partial(_read, path, index)
    if series.dataoffset is not None:
        stored = dtype.newbyteorder(file.byteorder)
        return partial(read_raw, path, stored, series.dataoffset, series.shape, "C")
    places = [each.offset if each else 0 for each in series.pages]
    paged = (*stack, *page.shape) == series.shape and len(places) == math.prod(stack)
    if paged and all(places) and page.nbytes <= LAZY_BYTES // 8:
        return partial(_read_pages, path, np.reshape(places, stack), dtype)
    return partial(_read, path, index)


def _read_pages(path: Path, places: np.ndarray, dtype: np.dtype, window: Window) -> np.ndarray:
    block = np.empty([part.stop - part.start for part in window], dtype)
    with tifffile.TiffFile(path) as file:
        for index, place in np.ndenumerate(places[window[: places.ndim]]):
            file.filehandle.seek(int(place))
            block[index] = tifffile.TiffPage(file, 0).asarray()[window[places.ndim :]]
    return block


def _read(path: Path, index: int, window: Window) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        series = file.series[index]
        if series.nbytes <= LAZY_BYTES // 8:
            return series.asarray()[window]
        import zarr

        with series.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[window])


def _with_gdal(dataset: Dataset, page: Any) -> Dataset:
    """Apply GDAL's band metadata and no-data value, and GeoTIFF's pixel size."""
    bands: list[dict[str, str]] = [{} for _ in range(page.samplesperpixel)]
    common: dict[str, str] = {}
    for item in ElementTree.fromstring(page.tags.valueof("GDAL_METADATA") or "<a/>"):
        sample = int(item.get("sample", -1))
        fields = bands[sample] if 0 <= sample < len(bands) else common
        fields[item.get("name", "").lower()] = item.text or ""

    def column(key: str, default: float) -> np.ndarray:
        values = np.array([float(band.get(key, default)) for band in bands])
        return values.reshape([-1 if letter == "c" else 1 for letter in dataset.axes] or -1)

    spectrum = from_labels(band.get("description") for band in bands)
    unit = bands[0].get("wavelength_units", common.get("wavelength_units", ""))
    for key, its_unit in (("central_wavelength_um", "um"), ("wavelength", unit)):
        if all(re.fullmatch(r"[\d.eE+\- ]+", band.get(key, "")) for band in bands):
            values = column(key, 0).ravel()
            if its_unit or spectrum is None:
                spectrum = Spectrum(values, "" if its_unit.lower() == "unknown" else its_unit)
    geo = page.geotiff_tags or {}
    in_metres = geo.get("GTModelTypeGeoKey") == 1 and geo.get("ProjLinearUnitsGeoKey", 9001) == 9001
    pixel = to_metres(geo.get("ModelPixelScale", [0])[0], "m") if in_metres else None
    dataset = replace(dataset, spectrum=spectrum, voxel_size_m=(None, None, pixel))
    nodata = str(page.tags.valueof("GDAL_NODATA", "")).strip().replace(",", ".")
    if not nodata and not any(bands):
        return dataset
    return calibrated(dataset, column("scale", 1), column("offset", 0), [float(nodata or "nan")])


def write(path: Path, cube: Cube) -> None:
    """Write an OME-TIFF with one page a plane."""
    *stack, rows, cols = cube.data.shape
    tifffile.imwrite(
        path,
        planes(cube.data),
        shape=(math.prod(stack), rows, cols),
        dtype=cube.data.dtype,
        bigtiff=cube.data.nbytes > 2**32 - 2**26,
        photometric="minisblack",
        description=ome.make_xml(cube),
        metadata=None,
        ome=False,
    )
