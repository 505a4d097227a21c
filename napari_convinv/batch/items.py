"""The items of a batch: which files, which time points, and where each result goes."""

import os
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.batch.opening import open_series, selection_of, source_of
from napari_convinv.batch.receipts import Receipt
from napari_convinv.batch.tasks import BatchInputs, absolute
from napari_convinv.cube import Cube
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.io import formats, result_cube
from napari_convinv.io.choice import AmbiguityError, choose_dataset, named_for
from napari_convinv.io.dataset import Dataset
from napari_convinv.io.file_names import counters, natural_key
from napari_convinv.io.formats.envi import find_header
from napari_convinv.io.labels import scene_like
from napari_convinv.io.reading import extract
from napari_convinv.io.side_files import visible_in, without_side_files
from napari_convinv.io.sources import SeenImages, band_files, open_source
from napari_convinv.model.arrays import as_real
from napari_convinv.model.axes import Axes, values_of
from napari_convinv.model.axis_inference import recorded_axes
from napari_convinv.pipeline.results import Result

Diagnostics = tuple[Diagnostic, ...]


@dataclass(frozen=True)
class Item:
    """One stack of measurements under one variant of the settings."""

    name: str
    source: Path | None
    """None for measurements that were given in memory."""
    time: int
    variant: str
    receipt: Receipt
    is_named: bool = False
    """Whether its axes are named. It is then a whole source, with all its times."""
    dataset: str | None = None
    """Which image of its source it is, if the batch takes several."""

    def open(self, shared: BatchInputs) -> Cube:
        """The measurements, not yet read if they are in a file."""
        if self.is_named:
            return _open_whole(self.source, self.dataset, shared)
        return open_series(self.source, self.dataset, shared).at(self.time)

    def write(
        self, measured: Cube, result: Result, shared: BatchInputs, **record: Any
    ) -> Diagnostics:
        """Save `result`, with more to `record`. Return its diagnostics, and those of its files."""
        cube = result_cube(result, scene_like(measured, shared.psf, result.settings.upsample))
        cube.metadata["record"] |= record
        dropped = self.receipt.write(cube)
        return (
            *(Diagnostic("file-assumption", "warning", note) for note in measured.notes),
            *result.diagnostics,
            *(Diagnostic("metadata-dropped", "warning", note) for note in dropped),
        )


def images_to_solve(path: Path | None, shared: BatchInputs, seen: SeenImages) -> list[str | None]:
    """The datasets of a source that no earlier one gave. None is the one that it opens as."""
    if path is None:
        return [None]
    if seen.covers(path):
        return []
    source, selection = source_of(path, shared), selection_of(None, shared)
    images = [each for each in source.datasets if each.standing and not named_for(each, "psf")]
    has_series = source.format in (formats.TITLES["tiff"], formats.TITLES["vendor"])
    usual = None
    try:
        usual, _ = choose_dataset(source.name, source.datasets, selection.dataset, selection.role)
    except AmbiguityError:
        if not (images and (has_series or any(each.files for each in images))):
            raise
    except ConvinvError:
        seen.take(source, images if len(images) == 1 else [])
        raise
    if usual and selection.dataset is None and usual.series and not _is_one_scene(usual, shared):
        images = [each for each in source.datasets if each.name in usual.series]
    elif usual and not (
        selection.dataset is None and has_series and usual.named and usual in images
    ):
        images = [usual]
    return [None if each is usual else each.name for each in seen.take(source, images)]


def _is_one_scene(stack: Dataset, shared: BatchInputs) -> bool:
    """Whether the axes given, or a PSF for each, make separate images the frames of one problem."""
    psf, axes = shared.psf, shared.axes or selection_of(None, shared).axes
    if axes:
        return bool(stack.unfold(stack, axes)) if stack.unfold else len(axes) == len(stack.shape)
    is_bank = psf.data.ndim > 2 and "z" not in (psf.axes or "")
    return is_bank and not stack.unfold and len(psf.data) == len(stack.series)


def open_named(source: Path | None, dataset: str | None, shared: BatchInputs) -> Cube | None:
    """A source whole, if the settings name its axes, or if its own letters fit the PSFs better.

    The axis of time does not count: without `axes`, a series of stacks gives a result for each.
    """
    if shared.axes:
        return _open_whole(source, dataset, shared)
    cube = shared.measurements if source is None else open_series(source, dataset, shared).cube
    assert cube is not None
    letters = (cube.axes or "").replace("t", "")
    if len(letters) < 3:
        return None
    moment = cube.data[tuple(0 if letter == "t" else slice(None) for letter in cube.axes or "")]
    one = Cube(moment, axes=letters, voxel_size_m=cube.voxel_size_m)
    return _open_whole(source, dataset, shared) if recorded_axes(one, shared.psf) else None


def _open_whole(source: Path | None, dataset: str | None, shared: BatchInputs) -> Cube:
    if source is None:
        assert shared.measurements is not None
        return shared.measurements
    selection = selection_of(dataset, shared)
    return extract(
        source_of(source, shared), replace(selection, axes=shared.axes or selection.axes), True
    )


def list_sources(
    given: Sequence[str | os.PathLike[str]],
    output: Path,
    ignored: Collection[Path],
    axes: str | None = None,
) -> dict[str, Path]:
    """The files given, and the images in the folders given, each under a name of its own.

    A folder is itself one image if its files' names fill a grid that `axes` describes.
    """
    found: list[Path] = []
    for path in without_side_files(map(absolute, given)):
        if not path.exists():
            raise ConvinvError(f"There is no file or folder {path}: check the name.")
        if output.resolve() == path.resolve() or formats.is_zarr(output):
            raise ConvinvError(
                f"The results would be mixed with the images in {output}: give them a folder "
                "of their own."
            )
        if path.is_dir() and not formats.is_zarr(path):
            left_out = {each.resolve() for each in (output, *ignored)}
            inside = [each for each in _images_in(path) if each.resolve() not in left_out]
            if not inside:
                raise ConvinvError(f"The folder {path} holds no images: check the name.")
            found += [path] if axes and _is_grid(path, inside, axes) else inside
        else:
            found.append(path)
    # Either file of an ENVI pair stands for both.
    headers = {find_header(path) for path in found if path.suffix.lower() != ".hdr"}
    return _named([path for path in dict.fromkeys(found) if path not in headers])


def _images_in(folder: Path) -> list[Path]:
    return sorted(filter(_is_image, visible_in(folder)), key=natural_key)


def _is_grid(folder: Path, images: list[Path], axes: str) -> bool:
    if len(counters(images)) < 2 or len(images) != len(_images_in(folder)):
        return False
    try:
        stacks = open_source(folder).datasets[:2]
    except ConvinvError:
        return False
    return any(each.unfold and each.unfold(each, axes) for each in stacks)


def _is_image(path: Path) -> bool:
    if path.is_dir():
        return formats.is_zarr(path) or (os.access(path, os.R_OK) and bool(band_files(path)))
    return bool(formats.by_suffix(path) or (not path.suffix and find_header(path)))


def _named(paths: list[Path]) -> dict[str, Path]:
    """Name each by its stem; where those clash, add its ending and then its folders."""
    names = {path: _stem(path) for path in paths}
    for depth in range(1, max(len(path.parts) for path in paths)):
        uses = Counter(name.casefold() for name in names.values())
        for path in [path for path, name in names.items() if uses[name.casefold()] > 1]:
            names[path] = "_".join(path.parts[1:][-depth:])
    return {name: path for path, name in names.items()}


def _stem(path: Path) -> str:
    if not formats.by_suffix(path):
        return path.name
    return Path(path.name.removesuffix(".gz")).stem.removesuffix(".ome")


def as_measurements(measurements: Any, axes: str | None) -> Cube:
    """A lazy array becomes one of Dask's."""
    import dask.array as da

    cube = measurements if isinstance(measurements, Cube) else None
    data = cube.data if cube else values_of(measurements, axes)
    data = da.asarray(data) if hasattr(data, "chunks") else as_real(data, "measurement stack")
    if cube:
        return replace(cube, data=data)
    if axes:
        return Cube(data, axes=Axes(axes, data.shape).letters)
    if data.ndim not in (2, 3, 4):
        raise ConvinvError(
            f"The measurements have shape {data.shape}: give (measurements, rows, cols), or "
            "(time, measurements, rows, cols), or name their axes."
        )
    return Cube(data)


def psf_cube(psf: Any, axes: str | None) -> Cube:
    """A cube has its blurred axes as z, y, x; an array has them in the order of `axes`."""
    data = as_real(psf, "PSF")
    if isinstance(psf, Cube):
        return replace(psf, data=data)
    blurred = [letter for letter in axes or "" if letter in "zyx"]
    if len(blurred) <= data.ndim:
        sources = [blurred.index(letter) - len(blurred) for letter in "zyx" if letter in blurred]
        data = np.moveaxis(data, sources, range(-len(blurred), 0))
    return Cube(data, axes="kczyx" if data.ndim == 5 else None)
