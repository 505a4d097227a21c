"""The patch extraction operator P (im2col) and its adjoint.

Patches are periodic in space, but not across the bands. A *line* is one row of patches at one band
offset, and a *block* of lines is ``(lines, depth * rows * cols, patches per line)``.
"""

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import sparse_coding


class Patches:
    """Patches of `shape` ``(depth, rows, cols)``, every `stride` pixels and bands of an image."""

    def __init__(self, image: tuple[int, ...], shape: tuple[int, ...], stride: int) -> None:
        self.image, self.shape = image, shape
        last = image[0] - shape[0]
        bands = np.unique(np.r_[0 : last : min(stride, shape[0]), last])
        tops, lefts = (np.arange(0, size, stride) for size in image[1:])
        self.lines = np.stack([np.tile(bands, len(tops)), np.repeat(tops, len(bands))], axis=1)
        """The first band and the top row of each line."""
        self.width = len(lefts)
        self._columns = ((np.arange(shape[2])[:, None] + lefts) % image[2]).astype(np.uint32)
        counts = [
            np.bincount(((np.arange(span)[:, None] + starts) % size).ravel(), minlength=size)
            for starts, span, size in zip((bands, tops, lefts), shape, image, strict=True)
        ]
        self.max_overlap = int(np.prod([count.max() for count in counts]))
        self.mean_overlap = float(np.prod([count.mean() for count in counts]))

    def gather(self, image: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The block of lines `start` to `stop`."""
        block = np.empty((stop - start, *self.shape, self.width), image.dtype)
        _gather(image, self.lines[start:stop], self._columns, block)
        return block.reshape(stop - start, -1, self.width)

    def strip(self, start: int, stop: int, dtype: np.dtype) -> np.ndarray:
        """A zero accumulator for the rows that these lines cover, unwrapped and private to a
        thread.
        """
        height = self.lines[stop - 1, 1] - self.lines[start, 1] + self.shape[1]
        return np.zeros((self.image[0], height, self.image[2]), dtype)

    def scatter(self, block: np.ndarray, start: int, strip: np.ndarray, first: int) -> None:
        """Add P^T of a block from line `start` to the `strip` that was made from line `first`."""
        lines = self.lines[start : start + len(block)] - (0, self.lines[first, 1])
        _scatter(block.reshape(len(block), *self.shape, -1), lines, self._columns, strip)

    def add_strip(self, strip: np.ndarray, first: int, image: np.ndarray) -> None:
        """Add the `strip` that was made from line `first` to `image`."""
        top = self.lines[first, 1]
        while strip.size:
            height = min(strip.shape[1], self.image[1] - top)
            image[:, top : top + height] += strip[:, :height]
            strip, top = strip[:, height:], 0


@twin(sparse_coding.gather)
def _gather(image: np.ndarray, lines: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    block[...] = image[_indices(lines, columns, block.shape, image.shape[1])]


@twin(sparse_coding.scatter)
def _scatter(block: np.ndarray, lines: np.ndarray, columns: np.ndarray, strip: np.ndarray) -> None:
    np.add.at(strip, _indices(lines, columns, block.shape, strip.shape[1]), block)


def _indices(lines: np.ndarray, columns: np.ndarray, shape: tuple[int, ...], height: int) -> tuple:
    """The band, the row and the column of each value of a block."""
    line, band, row, col, patch = np.indices(shape, sparse=True)
    return lines[line, 0] + band, (lines[line, 1] + row) % height, columns[col, patch]
