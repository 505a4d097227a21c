"""Vendors' microscope files, through bioio and whichever of its plugins are installed."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.cube import AXIS_NAMES
from napari_convinv.errors import ConvinvError
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.dataset import Dataset, Window
from napari_convinv.io.formats import ome
from napari_convinv.io.header import known
from napari_convinv.io.units import to_metres

_CURE = (
    'run pip install "napari-convinv[microscopes]" for ND2, LIF and DV files, install the bioio '
    "plugin of any other, or export it as OME-TIFF."
)


def scan(path: Path) -> list[Dataset]:
    """One dataset a scene."""
    try:
        from bioio import BioImage, plugins
    except ImportError:
        raise ConvinvError(f"Reading {path.name} needs bioio: {_CURE}") from None
    if path.suffix.lower() not in plugins.get_plugins(use_cache=True):
        raise ConvinvError(f"No bioio plugin for {path.name} is installed: {_CURE}")
    image = BioImage(path)
    return [_scene(path, image, index) for index in range(len(image.scenes))]


def _scene(path: Path, image: Any, index: int) -> Dataset:
    image.set_scene(index)
    letters, lengths = (
        image.dims.order.lower(),
        dict(zip(image.dims.order, image.shape, strict=True)),
    )
    names, sizes = list(map(str, image.channel_names)), tuple(image.physical_pixel_sizes)
    if lengths.get("S", 1) > 1 and lengths["C"] == 1:  # A colour camera's samples.
        letters, names = letters.replace("c", "?").replace("s", "c"), []
    if sizes[1:] == (1, 1) and path.suffix.lower() == ".nd2":  # Its reader's word for unknown.
        sizes = (None,) * 3
    interval = image.time_interval if lengths["T"] > 1 else None
    dataset = Dataset(
        str(image.current_scene),
        tuple(image.shape),
        np.dtype(image.dtype),
        partial(_read, path, index),
        "".join(letter if letter in AXIS_NAMES else "?" for letter in letters),
        named=True,
        chunks=image.dask_data.chunksize,
        spectrum=from_labels(names),
        voxel_size_m=tuple(to_metres(size and abs(size), "um") for size in sizes),
        header=known(band_names=names, time_step_s=interval and interval.total_seconds()),
        aliases=(str(index),),
    )
    with suppress(NotImplementedError, IndexError):  # Not every plugin translates its metadata.
        more = ome.described(dataset, image.ome_metadata.to_xml(), index)
        spectrum, header = more.spectrum or dataset.spectrum, dataset.header | more.header
        return replace(dataset, spectrum=spectrum, optics=more.optics, header=header)
    return dataset


@lru_cache(maxsize=1)
def _planes(path: Path, index: int, changed: int) -> Any:
    """The scene as a Dask array, kept since a long series is read a plane at a time."""
    from bioio import BioImage

    image = BioImage(path)
    image.set_scene(index)
    return image.dask_data


def _read(path: Path, index: int, window: Window) -> np.ndarray:
    part = _planes(path, index, path.stat().st_mtime_ns)[window]
    return np.array(part.compute(scheduler="synchronous"))
