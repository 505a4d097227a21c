"""A window of a dataset as an array: read at once when small, on demand when large."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, Window, refusing_damage, times
from napari_convinv.memory import require_memory

LAZY_BYTES = 256 * 2**20
_BLOCK_BYTES = 32 * 2**20
_SMALL_PLANE = 256 * 256


class _Stored:
    """The face that Dask needs on a dataset, in native byte order."""

    def __init__(self, source: str, dataset: Dataset) -> None:
        self.source, self.read = source, dataset.read
        self.shape, self.ndim = dataset.shape, len(dataset.shape)
        self.dtype = dataset.dtype.newbyteorder("=")

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        wanted = [range(length)[part] for length, part in zip(self.shape, key, strict=True)]
        ranges = [range(each, each + 1) if isinstance(each, int) else each for each in wanted]
        if not all(ranges):
            return np.empty([len(each) for each in wanted if isinstance(each, range)], self.dtype)
        window = tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in ranges)
        with refusing_damage(self.source):
            block = self.read(window)
        _require_real(self.source, block.dtype)
        steps = tuple(0 if isinstance(w, int) else slice(None, None, w.step) for w in wanted)
        return np.asarray(block[steps], self.dtype)


def _require_real(source: str, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise ConvinvError(f"{source} holds {dtype.name} values: save real intensities instead.")


def load(
    source: str, dataset: Dataset, window: Window, plane: tuple[int, int], lazy: bool | None
) -> Any:
    """The window as a NumPy or a Dask array. `plane` names the axes of rows and columns."""
    _require_real(source, dataset.dtype)
    stored = _Stored(source, dataset)
    nbytes = math.prod(part.stop - part.start for part in window) * dataset.dtype.itemsize
    indivisible = dataset.chunks == dataset.shape
    if lazy is None:
        lazy = nbytes > LAZY_BYTES and not indivisible
    if indivisible or not lazy:
        require_room(source, dataset.nbytes if indivisible else nbytes, dataset.shape)
    if not lazy:
        return stored[window]
    import dask.array as da

    blocks = dataset.chunks or tuple(
        length if axis in plane else 1 for axis, length in enumerate(dataset.shape)
    )
    # One plane a block suits a slider. Small blocks and planes merge, and huge planes split.
    tiny = math.prod(dataset.shape[axis] for axis in plane) < _SMALL_PLANE
    sizes = tuple("auto" if tiny or axis in plane else size for axis, size in enumerate(blocks))
    chunks = da.core.normalize_chunks(
        dataset.shape if indivisible else sizes,
        dataset.shape,
        limit=_BLOCK_BYTES,
        dtype=stored.dtype,
        previous_chunks=blocks,
    )
    if dataset.focus:
        axis, span = dataset.focus
        edges = sorted({0, dataset.shape[axis], *span.indices(dataset.shape[axis])[:2]})
        chunks = (*chunks[:axis], tuple(np.diff(edges).tolist()), *chunks[axis + 1 :])
    meta = np.empty((0,) * stored.ndim, stored.dtype)
    return da.from_array(stored, chunks, name=False, fancy=False, meta=meta)[window]


def planes(data: Any) -> Iterator[np.ndarray]:
    """Each image of a NumPy or Dask array in turn. Planes that are made together are made once."""
    *stack, _, _ = data.shape
    together = getattr(data, "chunksize", (1,) * data.ndim)[:-2]
    axis = next((i for i, length in enumerate(together) if length > 1), len(stack) - 1)
    for index in np.ndindex(*stack[:axis]):
        for start in range(0, stack[axis], together[axis]):
            block = np.asarray(data[(*index, slice(start, start + together[axis]))])
            yield from (block[inner] for inner in np.ndindex(*block.shape[:-2]))


def require_room(source: str, nbytes: int, shape: tuple[int, ...]) -> None:
    """Refuse to hold more than the free memory."""
    if nbytes > LAZY_BYTES:
        cure = "use a part of it, or keep it as Zarr, HDF5 or ENVI, which work in parts"
        require_memory(nbytes, f"{source} ({times(shape)})", cure)
