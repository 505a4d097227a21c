"""The guide: the whole image, solved on a coarse grid, which gives every tile its slow parts.

PSFs of equal sum all pass the lowest frequencies alike, so those are shared between the bands
by the prior and by the constraints, which act from far beyond a tile. Tiles left to themselves
disagree on each band's mean and on its slow slopes. Blurring commutes with H, so the blurred and
subsampled measurements are those of the blurred scene under PSFs resampled to the coarse grid.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage, signal

from napari_convinv.batch.tiles.layout import Axis, Layout
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.settings import Settings

_LEAST_FACTOR = 2
_LEAST_CELLS = 8
# The guide's part of a tile is what a Gaussian of this many cells passes.
_SLOW_CELLS = 8.0


def _b_spline(distance: np.ndarray) -> np.ndarray:
    """Cubic. It is never negative, and lets almost nothing alias to the low frequencies."""
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def _keys(distance: np.ndarray) -> np.ndarray:
    """Cubic convolution. It keeps a PSF's sum, centroid and width, which rule low frequencies."""
    near = (1.5 * distance - 2.5) * distance**2 + 1
    return np.where(distance < 1, near, -0.5 * (distance - 1) * np.maximum(2 - distance, 0) ** 2)


@dataclass(frozen=True)
class Patch:
    """The cells of the coarse grid that a part of the image touches."""

    cells: tuple[Any, ...]
    """An index into a coarse array. On a periodic image a cell may appear twice."""
    down: np.ndarray
    across: np.ndarray
    """Each pixel's share in each cell, as ``(cells, pixels)``."""

    def gather(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """The weighted sum in each cell."""
        return np.array([self.down @ image @ self.across.T for image in images])

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """A smooth image through one band's values in the cells."""
        return self.down.T @ coarse @ self.across


class Grid:
    """The coarse grid. It has no more pixels than a tile."""

    def __init__(self, layout: Layout) -> None:
        self._axes = rows, cols = layout.rows, layout.cols
        area = rows.longest * cols.longest
        factor = max(_LEAST_FACTOR, math.sqrt(rows.size * cols.size / area))
        self.shape = tuple(
            max(math.ceil(axis.size / factor), min(axis.size, _LEAST_CELLS)) for axis in self._axes
        )
        self._steps = [axis.size / n for axis, n in zip(self._axes, self.shape, strict=True)]
        self.cell_area = math.prod(self._steps)

    def patch(self, rows: range, cols: range) -> Patch:
        """The cells that these pixels touch."""
        parts = map(_shares, self._axes, self.shape, (rows, cols))
        (tops, down), (lefts, across) = parts
        return Patch((..., *np.ix_(tops, lefts)), down, across)

    def bank(self, psf: Any, frames: int, settings: Settings) -> np.ndarray:
        """The prepared PSFs on this grid."""
        # With one pixel for each bank of a grid, the modes' weights give the banks back.
        optics = Optics(psf, (frames, *(psf.shape[:2] if psf.ndim == 6 else (1, 1))), settings)
        down, across = map(_resampler, optics.bank.shape[-2:], self._steps)
        bank = np.array([down @ psfs @ across.T for psfs in optics.bank])
        if optics.maps is None:
            return bank
        return np.tensordot(optics.maps, bank.reshape(-1, frames, *bank.shape[1:]), (0, 0))

    def edge_error(self, optics: Optics, guide: np.ndarray) -> np.ndarray:
        """What the coarse model misses of the measurements, where `guide` ends in darkness.

        Light fades towards such an edge within a few pixels, which cells cannot follow.
        """
        level = ndimage.gaussian_filter(guide, (0, 1, 1))
        error = np.zeros((optics.frames, *self.shape))
        for index, (axis, cells, step) in enumerate(
            zip(self._axes, self.shape, self._steps, strict=True)
        ):
            # For blur that varies, the first mode stands for the whole field.
            spread = optics.bank[: optics.frames].sum(3 - index, dtype=float)
            spread *= 1 if optics.maps is None else optics.maps[0].mean()
            coarse = spread @ _resampler(spread.shape[-1], step).T
            shares = _shares(axis, cells, range(axis.size))[1]
            fine = _lit_response(spread, axis.size) @ shares.T / shares.sum(1)
            missed = fine - _lit_response(coarse, cells)
            error += np.einsum(f"ks{'ij'[index]},sij->kij", missed, level)
        return error

    def correct(
        self, image: np.ndarray, patch: Patch, guide: np.ndarray, trust: np.ndarray, unseen: Any
    ) -> None:
        """Give a tile's `image` the slow parts of the `guide`, judged on the pixels in `trust`.

        Only the combinations of bands in the orthonormal columns of `unseen` change.
        """
        # Only cells that lie almost wholly on trusted pixels compare like with like.
        cover = patch.gather(trust[None])[0] / self.cell_area
        weights = cover**8
        smooth = partial(ndimage.gaussian_filter, sigma=_SLOW_CELLS, mode="constant")
        reach = np.maximum(smooth(weights), 1e-12)
        found = patch.gather(image * trust) / np.maximum(cover * self.cell_area, 1e-12)
        errors = np.tensordot(unseen @ unseen.T, guide - found, 1)
        for band, error in zip(image, errors, strict=True):
            band += patch.spread(smooth(weights * error) / reach)


def _shares(axis: Axis, count: int, span: range) -> tuple[np.ndarray, np.ndarray]:
    places = (np.array(span) + 0.5) * count / axis.size - 0.5
    cells = np.arange(math.floor(places[0]) - 1, math.ceil(places[-1]) + 2)
    shares = _b_spline(np.abs(cells[:, None] - places))
    if axis.periodic:
        return cells % count, shares
    # What falls past an edge is mirrored back in.
    mirrored = np.minimum(cells % (2 * count), (-1 - cells) % (2 * count))
    inside = np.unique(mirrored)
    return inside, (inside[:, None] == mirrored) @ shares


def _lit_response(spread: np.ndarray, size: int) -> np.ndarray:
    """What line spread functions make of `size` lit pixels in the dark."""
    start = spread.shape[-1] // 2
    return signal.fftconvolve(np.ones((1, 1, size)), spread, axes=-1)[..., start : start + size]


def _resampler(size: int, step: float) -> np.ndarray:
    reach = math.ceil(size // 2 / step) + 1
    places = (np.arange(size) - size // 2) / step
    return _keys(np.abs(np.arange(-reach, reach + 1)[:, None] - places))
