"""TIFF: plain pages, ImageJ hyperstacks, OME-TIFF and GeoTIFF."""

import math
import re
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
from napari_convinv.io.dataset import (
    Dataset,
    Standing,
    Window,
    read_raw,
    stacked,
    times,
)
from napari_convinv.io.formats import envi, gdal, geotiff, imagej, ome, ome_set
from napari_convinv.io.formats.tiff_pages import block_shape, check_length, open_tiff, read_pages
from napari_convinv.io.loading import LAZY_BYTES, planes
from napari_convinv.io.stamp import make_stamp, parse_stamp

_LETTERS = {"Y": "y", "X": "x", "C": "c", "S": "c", "E": "c", "T": "t", "Z": "z"}
_MOST_LAST_BANDS = 300


def scan(path: Path) -> list[Dataset]:
    """One dataset a series, and all series as one if they are planes of one size."""
    if path.name.lower().endswith(ome_set.COMPANION):
        return ome_set.scan(path, ome_set.xml_of(path)) or []
    with open_tiff(path) as file:
        check_length(path, file)
        if datasets := ome_set.scan(path, file.ome_metadata or ""):
            return datasets
        if file.is_ome and file.is_mmstack:
            file.is_mmstack = False  # tifffile's own reading of these joins the positions.
        images = _image_numbers(file)
        datasets = [_series(path, file, index, image) for index, image in enumerate(images)]
    plain = [each for each in datasets if each.standing]
    if len(plain) > 1 and {each.shape for each in plain} == {plain[0].shape[-2:]}:
        stack = replace(stacked("all series stacked", plain), aliases=("stacked",))
        stack = replace(stack, series=tuple(each.name for each in plain if each.named))
        return [stack, *(replace(each, standing=Standing.AUXILIARY) for each in datasets)]
    return datasets


def _image_numbers(file: tifffile.TiffFile) -> list[int]:
    """The OME `Image` of each series. tifffile leaves out those whose planes it does not find."""
    count = len(file.series)
    if not (count and file.series[0].kind == "ome"):
        return list(range(count))
    images = ElementTree.fromstring(file.ome_metadata or "").findall("{*}Image")
    if len(images) == count:
        return list(range(count))
    stored = [
        number
        for number, image in enumerate(images)
        if any(int(d.get("IFD", 0)) < len(file.pages) for d in image.iterfind("*/{*}TiffData"))
    ]
    left = iter(stored)
    return [
        next(i for i in left if (images[i].get("Name") or "") in (s.name, "")) for s in file.series
    ]


def _series(path: Path, file: tifffile.TiffFile, index: int, image: int) -> Dataset:
    series = file.series[index]
    page: Any = series.keyframe
    if series.kind == "ome" and (absent := sum(each is None for each in series.pages)):
        raise ConvinvError(
            f"{path.name} lists {len(series.pages)} planes, and {absent} are missing: put the "
            "other files of the set beside it, or export it again."
        )
    axes, notes = _axes(series)
    dataset = Dataset(
        f"series {index}",
        tuple(series.shape),
        np.dtype(series.dtype),
        _reader(path, file, index),
        axes,
        chunks=(1,) * (series.ndim - len(page.shape)) + block_shape(page),
        aliases=(str(index), series.name),
        notes=notes,
        standing=Standing.AUXILIARY if page.is_reduced or page.is_mask else Standing.PLAIN,
    )
    if series.dataoffset is not None or len(dataset.chunks or ()) != series.ndim:
        dataset = replace(dataset, chunks=None)
    if dataset.standing == Standing.AUXILIARY:
        return dataset
    if series.kind == "ome":
        return geotiff.placed(ome.described(dataset, file.ome_metadata or "", image), page)
    if file.is_imagej:
        return imagej.described(dataset, file.imagej_metadata or {}, page)
    dataset = geotiff.placed(replace(dataset, stamp=parse_stamp(page.description)), page)
    tags = (str(page.tags.valueof(name, "")) for name in ("GDAL_METADATA", "GDAL_NODATA"))
    dataset = gdal.described(dataset, path, *tags)
    return _with_mask(envi.with_header(dataset, path), path, file)


def _axes(series: Any) -> tuple[str, tuple[str, ...]]:
    """The letters of a series, blank if they are in doubt, and notes."""
    axes, shape = "".join(_LETTERS.get(letter, "?") for letter in series.axes), series.shape
    page = series.keyframe
    if series.kind != "shaped":
        if "c" in axes and set(page.extrasamples) & {1, 2}:
            return axes, ("Took the alpha channel for a last band: set bands to leave it out.",)
        if page.photometric == 0 and not page.is_mask:
            return axes, ("Read the values as stored, though the file shows the highest darkest.",)
    elif re.fullmatch(r"\?+yx", axes):
        # tifffile stores any array as pages of its last two axes, bands-last ones included.
        if shape[-1] < min(shape[:-1]) or shape[-3] == shape[-2] != shape[-1]:
            return "", ()
        if shape[-2] != shape[-1] <= _MOST_LAST_BANDS:
            note = f"Took the last two axes of {times(shape)} for rows and columns: set band_axis"
            return axes, (f"{note} if they are not.",)
    elif axes.endswith("yxc") and len(axes) > 3:
        return axes, ("Took the last axis, stored as colour samples, as the bands.",)
    return axes, ()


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
        return partial(read_pages, path, np.reshape(places, stack), dtype)
    return partial(_read, path, index)


def _read(path: Path, index: int, window: Window) -> np.ndarray:
    with open_tiff(path) as file:
        series = file.series[index]
        if series.nbytes <= LAZY_BYTES // 8:
            return series.asarray()[window]
        import zarr

        with series.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[window])


def _with_mask(dataset: Dataset, path: Path, file: tifffile.TiffFile) -> Dataset:
    """With NaN where a mask, in the file or in GDAL's ``.msk`` beside it, is 0."""
    if not set("yx") <= set(dataset.axes):
        return dataset
    frame = tuple(dataset.shape[dataset.axes.index(letter)] for letter in "yx")
    inner = [i for i, s in enumerate(file.series) if s.keyframe.is_mask and s.shape == frame]
    beside = path.with_name(path.name + ".msk")
    if not (inner or (beside.is_file() and not dataset.stamp)):
        return dataset
    mask = _reader(path, file, inner[0]) if inner else scan(beside)[0].read
    dtype = np.result_type(dataset.dtype, np.float32)

    def read(window: Window) -> np.ndarray:
        parts = dict(zip(dataset.axes, window, strict=True))
        valid = mask((parts["y"], parts["x"]))
        valid = valid[tuple(slice(None) if letter in "yx" else None for letter in dataset.axes)]
        return np.where(valid, dataset.read(window), dtype.type("nan"))

    return replace(dataset, read=read, dtype=dtype)


def write(path: Path, cube: Cube) -> None:
    """Write an OME-TIFF with one page a plane."""
    tags = geotiff.map_tags(cube.header["map"]) if "map" in cube.header else []
    _write(path, cube, description=ome.make_xml(cube), extratags=tags)


def write_geotiff(path: Path, cube: Cube) -> None:
    """Write one page with a sample for each band, which is where GDAL looks for them."""
    tags = geotiff.map_tags(cube.header["map"]) + geotiff.band_tags(cube)
    layout = "separate" if len(cube.data) > 1 else None
    # The space keeps tifffile from taking the stamp for a description of its own.
    stamp = make_stamp(cube).replace('"shape":', '"shape" :')
    _write(path, cube, description=stamp, extratags=tags, planarconfig=layout)


def _write(path: Path, cube: Cube, **options: Any) -> None:
    *stack, rows, cols = cube.data.shape
    tifffile.imwrite(
        path,
        planes(cube.data),
        shape=(math.prod(stack), rows, cols),
        dtype=cube.data.dtype,
        bigtiff=cube.data.nbytes > 2**32 - 2**26,
        photometric="minisblack",
        metadata=None,
        ome=False,
        **options,
    )
