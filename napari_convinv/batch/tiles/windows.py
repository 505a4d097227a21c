"""The measurements, masks and PSFs of one part of a large image."""

import math
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from napari_convinv.batch.items import Item
from napari_convinv.batch.tasks import Shared, in_memory
from napari_convinv.batch.tiles.layout import Axis, Layout, Tile, within
from napari_convinv.errors import ConvinvError
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.settings import Settings

NO_SIDES = (False,) * 4
_MOST_PSFS_A_SIDE = 8


def cut(image: Any, rows: range, cols: range) -> np.ndarray:
    """A part of an array, which wraps around where it lies past an edge."""
    down, across = _runs(rows, image.shape[-2]), _runs(cols, image.shape[-1])
    return np.block([[in_memory(image[..., i, j]) for j in across] for i in down])


def _runs(span: range, size: int) -> list[slice]:
    laps = range(span.start // size, (span.stop - 1) // size + 1)
    return [slice(max(span.start - lap * size, 0), span.stop - lap * size) for lap in laps]


def _grown(window: range, reach: int, axis: Axis, dark: tuple[bool, ...]) -> range:
    start, stop = window.start - reach, window.stop + reach
    if axis.periodic:
        return range(start, stop)
    return range(max(start, 0) if dark[0] else start, min(stop, axis.size) if dark[1] else stop)


class Measured:
    """An item's measurements, read a part at a time."""

    def __init__(self, shared: Shared, item: Item) -> None:
        self.settings, self._data = shared.variants[item.variant], item.open(shared).data
        self._psf, shape = shared.psf.data, self._data.shape
        planes = (shape[1:], (1, *shape[1:]))
        for name, stack in (("dark", shape), ("dead_pixels", shape), ("support", planes[0])):
            found = np.shape(getattr(self.settings, name))
            if found not in ((), stack, *planes):
                raise ConvinvError(
                    f"{name} has shape {found}: give one of shape {shape[1:]}, as the measurements."
                )

    def optics(self) -> Optics:
        """The prepared PSFs, with no frame; for blur that varies, as at the field's centre."""
        return Optics(self._psf, (len(self._data), 1, 1), self.settings)

    def values(self, rows: range, cols: range) -> tuple[np.ndarray, int]:
        """The light, with NaN where it is not known; and how many pixels are saturated."""
        settings, raw = self.settings, cut(self._data, rows, cols)
        values = raw.astype(np.result_type(raw, settings.precision))
        ceiling = settings.saturation
        if ceiling is None:
            ceiling = np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else np.inf
        if settings.dark is not None:
            values -= cut(settings.dark, rows, cols) if np.ndim(settings.dark) else settings.dark
        known = np.isfinite(values)
        if settings.dead_pixels is not None:
            known &= cut(settings.dead_pixels, rows, cols) == 0
        saturated = known & (raw >= ceiling)
        values[saturated | ~known] = np.nan
        return values, int(saturated.sum())

    def support(self, rows: range, cols: range) -> np.ndarray:
        """Where the scene may be lit."""
        if self.settings.support is None:
            return np.ones((len(rows), len(cols)), bool)
        return cut(self.settings.support, rows, cols).reshape(len(rows), len(cols)) != 0

    def problem(
        self, layout: Layout, tile: Tile, dark: tuple[bool, ...] = NO_SIDES
    ) -> "TileProblem":
        """A tile as a reconstruction of its own. The scene ends at the image's `dark` sides."""
        rows, cols = layout.rows.window(tile[0]), layout.cols.window(tile[1])
        values, support = self.values(rows, cols)[0], None
        stopped = self.settings.support is not None
        dark = (True,) * 4 if stopped else dark
        last = layout.rows.count - 1, layout.cols.count - 1
        touched = tile[0] == 0, tile[0] == last[0], tile[1] == 0, tile[1] == last[1]
        if stopped or any(compress(dark, touched)):
            # With a support the solver takes all beyond its frame to be dark. So the frame grows
            # by as far as light can travel, with nothing measured there.
            scale = self.settings.psf_pixel_ratio / 2
            reach = [math.ceil(side * scale) for side in self._psf.shape[-2:]]
            seen = rows, cols
            rows = _grown(rows, reach[0], layout.rows, dark[:2])
            cols = _grown(cols, reach[1], layout.cols, dark[2:])
            grown = np.full((len(values), len(rows), len(cols)), np.nan, values.dtype)
            grown[:, within(seen[0], rows), within(seen[1], cols)] = values
            values, support = grown, self.support(rows, cols)
        spent: dict[str, Any] = dict.fromkeys(("dark", "dead_pixels", "saturation", "band_means"))
        settings = replace(self.settings, boundary="open", support=support, **spent)
        return TileProblem(rows, cols, values, self._local_psf(rows, cols), settings)

    def _local_psf(self, rows: range, cols: range) -> np.ndarray:
        """The bank; or, for blur that varies, a finer grid of banks over this part alone."""
        psf = self._psf
        if psf.ndim != 6:
            return psf
        for axis, (span, size) in enumerate(zip((rows, cols), self._data.shape[1:], strict=True)):
            if (cells := psf.shape[axis]) > 1:
                count = min(max(4, math.ceil(4 * cells * len(span) / size)), _MOST_PSFS_A_SIDE)
                places = span.start + (np.arange(count) + 0.5) * len(span) / count
                if self.settings.boundary == "periodic":
                    places %= size
                line = make_interp_spline(np.arange(cells), psf, k=1, axis=axis)
                psf = line(np.clip(places * cells / size - 0.5, 0, cells - 1))
        return psf


class TileProblem(NamedTuple):
    """The arguments of a tile's reconstruction, and the pixels of the image that it covers."""

    rows: range
    cols: range
    values: np.ndarray
    psf: np.ndarray
    settings: Settings

    @property
    def level(self) -> float:
        """The mean measurement."""
        return float(np.nanmean(self.values, dtype=float))

    @property
    def is_blank(self) -> bool:
        """Whether nothing was measured, or nothing may be lit."""
        support = self.settings.support
        if np.isnan(self.values).all() or (support is not None and not support.any()):
            return True
        return self.settings.noise == "poisson" and self.level <= 0
