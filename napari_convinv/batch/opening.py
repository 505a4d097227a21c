"""Opens each source of a batch once in a process, and cuts frames from it at a constant cost."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from napari_convinv.batch.tasks import BatchInputs
from napari_convinv.cube import Cube
from napari_convinv.io import Selection
from napari_convinv.io.arrangement import arrange
from napari_convinv.io.choice import choose_dataset
from napari_convinv.io.dataset import Dataset, Window
from napari_convinv.io.header import at_time
from napari_convinv.io.naming import with_letters
from napari_convinv.io.reading import extract
from napari_convinv.io.sources import Source, open_source

# Items are taken in order, so threads seldom work on more sources than this at once.
_KEPT_OPEN = 2


class _Decoded:
    """Reads an array that has no parts once, and then serves windows of it."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._values: np.ndarray | None = None

    def __call__(self, window: Window) -> np.ndarray:
        if self._values is None:
            self._values = self._dataset.whole()
        return np.array(self._values[window])


class Series:
    """A source as ``(time, measurements, rows, cols)``, not yet read."""

    def __init__(
        self, cube: Cube, source: Source | None = None, selection: Selection | None = None
    ) -> None:
        self.cube, self._source, self._selection = cube, source, selection or Selection()
        is_movie = source is not None and len(cube.data) > 1
        self._stored = self._time_axis() if is_movie else None

    def at(self, time: int) -> Cube:
        """One time point. Slicing `cube` would read a block of many, and cull a graph of all."""
        data = self.cube.data
        if self._source and self._stored:
            dataset, axis = self._stored
            step = max(1, dataset.shape[axis] // len(data))
            alone = replace(dataset, focus=(axis, slice(time * step, (time + 1) * step)))
            cut = extract(replace(self._source, datasets=[alone]), self._selection, True, True)
            # A receipt's digest is taken block by block, so the blocks must stay as they are.
            frame = cut.data[time].rechunk(data.chunks[1:])
        else:
            frame = data[time]
        return replace(self.cube, data=frame, header=at_time(self.cube.header, time))

    def _time_axis(self) -> tuple[Dataset, int]:
        """The dataset, and its axis that becomes the first of `cube`."""
        source, selection = self._source, self._selection
        assert source is not None
        dataset, _ = choose_dataset(source.name, source.datasets, selection.dataset, selection.role)
        if selection.axes:
            dataset = with_letters(source.name, dataset, selection.axes)
        reading = arrange(source.name, dataset, selection, False, True)
        kept = (*reading.layout.outer[len(reading.position) :], reading.layout.band or 0)
        is_reordered = len(kept) > 1 and reading.order != reading.letters
        axis = kept[reading.letters.index(reading.order[0]) if is_reordered else 0]
        if dataset.chunks == dataset.shape:
            dataset = replace(dataset, read=_Decoded(dataset))
        return dataset, axis


class _Opened:
    """The sources that one batch used last. A file that has changed is opened again."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.source: Callable[[Path, tuple], Source] = lru_cache(_KEPT_OPEN)(
            lambda path, _: open_source(path)
        )
        self.series: dict[tuple, Series] = {}


_opened: WeakKeyDictionary[BatchInputs, _Opened] = WeakKeyDictionary()


def _key(path: Path) -> tuple[Path, tuple]:
    stat = path.stat() if path.exists() else None
    return path, (stat.st_size, stat.st_mtime_ns) if stat else ()


def source_of(path: Path, shared: BatchInputs) -> Source:
    """`open_source`, remembered for the batch of `shared`."""
    opened = _opened.setdefault(shared, _Opened())
    with opened.lock:
        return opened.source(*_key(path))


def selection_of(dataset: str | None, shared: BatchInputs) -> Selection:
    """The batch's selection, of one `dataset` if that is given."""
    selection = shared.selection or Selection()
    return selection if dataset is None else replace(selection, dataset=dataset)


def open_series(path: Path | None, dataset: str | None, shared: BatchInputs) -> Series:
    """An image in a file, or for no `path` the measurements in `shared`."""
    if path is None:
        assert shared.measurements is not None
        cube = shared.measurements
        return Series(replace(cube, data=cube.data[(None,) * (4 - cube.data.ndim)]))
    opened, key = _opened.setdefault(shared, _Opened()), (*_key(path), dataset)
    with opened.lock:
        if key not in opened.series:
            source, selection = source_of(path, shared), selection_of(dataset, shared)
            series = Series(extract(source, selection, lazy=True, series=True), source, selection)
            opened.series = dict([*opened.series.items(), (key, series)][-_KEPT_OPEN:])
        return opened.series[key]
