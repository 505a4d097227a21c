"""The measurements, masks and PSFs of one part of a large image."""

import math
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from napari_convinv.batch.items import Item
from napari_convinv.batch.tasks import Shared, in_memory
from napari_convinv.batch.tiles.alignment import Alignment
from napari_convinv.batch.tiles.layout import Axis, Layout, Tile, within
from napari_convinv.errors import ConvinvError
from napari_convinv.model.flat_field import flat_level, sensitivities
from napari_convinv.model.resampling import move_psfs
from napari_convinv.solver.inputs import Optics, check_geometry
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
        for name, value in self.settings.arrays().items():
            if (found := value.shape) not in (planes[0] if name == "support" else shape, *planes):
                raise ConvinvError(
                    f"{name} has shape {found}: give one of shape {shape[1:]}, as the measurements."
                )
        check_geometry(self.settings, shape)
        self.shape, self.alignment = shape, Alignment(item, shape, self.settings)
        self._blur: tuple[np.ndarray, Settings] | None = None

    @property
    def blur(self) -> tuple[np.ndarray, Settings]:
        """The PSFs on the frames' mean geometry, and the settings that go with them."""
        self._blur = self._blur or self._aligned_blur()
        return self._blur

    def _aligned_blur(self) -> tuple[np.ndarray, Settings]:
        settings = replace(self.settings, calibrate=False, magnification=None)
        if np.all((scales := self.alignment.scales) == 1):
            return self._psf, settings
        bank = Optics(self._psf, (len(scales), 1, 1), settings).prepared
        done = {name: getattr(Settings, name) for name in vars(settings) if name.startswith("psf_")}
        return move_psfs(bank, np.zeros((len(scales), 2)), scales, None), replace(settings, **done)

    def optics(self) -> Optics:
        """The prepared PSFs, with no frame; for blur that varies, as at the field's centre."""
        psf, settings = self.blur
        return Optics(psf, (len(self._data), 1, 1), settings)

    def values(self, rows: range, cols: range) -> tuple[np.ndarray, int]:
        """The calibrated light, or NaN where it is not known; and how many pixels are saturated."""
        counts = []

        def reader(down: range, across: range) -> np.ndarray:
            values, saturated = self.as_taken(down, across)
            counts.append(int(saturated[:, within(rows, down), within(cols, across)].sum()))
            return values

        return self.alignment.read(reader, rows, cols), counts[0]

    def as_taken(self, rows: range, cols: range) -> tuple[np.ndarray, np.ndarray]:
        """The light on the detector's pixels, or NaN; and which of them are saturated."""
        settings, raw = self.settings, cut(self._data, rows, cols)
        values = raw.astype(np.result_type(raw, settings.precision))
        ceiling = settings.saturation
        if ceiling is None:
            ceiling = np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else np.inf
        if settings.dark is not None:
            values -= cut(settings.dark, rows, cols) if np.ndim(settings.dark) else settings.dark
        if settings.flat is not None:
            values /= self._flat(rows, cols)
        known = np.isfinite(values)
        if settings.dead_pixels is not None:
            known &= cut(settings.dead_pixels, rows, cols) == 0
        saturated = known & (raw >= ceiling)
        values[saturated | ~known] = np.nan
        return values, saturated

    def _flat(self, rows: range, cols: range) -> np.ndarray:
        flat = self.settings.flat
        assert flat is not None
        return sensitivities(cut(flat, rows, cols), flat_level(flat))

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
        (psf, settings), stopped = self.blur, self.settings.support is not None
        dark = (True,) * 4 if stopped else dark
        last = layout.rows.count - 1, layout.cols.count - 1
        touched = tile[0] == 0, tile[0] == last[0], tile[1] == 0, tile[1] == last[1]
        if stopped or any(compress(dark, touched)):
            # With a support the solver takes all beyond its frame to be dark. So the frame grows
            # by as far as light can travel, with nothing measured there.
            reach = [math.ceil(side * settings.psf_pixel_ratio / 2) for side in psf.shape[-2:]]
            seen = rows, cols
            rows = _grown(rows, reach[0], layout.rows, dark[:2])
            cols = _grown(cols, reach[1], layout.cols, dark[2:])
            grown = np.full((len(values), len(rows), len(cols)), np.nan, values.dtype)
            grown[:, within(seen[0], rows), within(seen[1], cols)] = values
            values, support = grown, self.support(rows, cols)
        spent: dict[str, Any] = dict.fromkeys(("dark", "dead_pixels", "saturation", "band_means"))
        if settings.flat is not None:
            # The solver divides again, and weights the noise to match.
            spent["flat"] = np.nan_to_num(self._flat(rows, cols), nan=1.0)
            values *= spent["flat"]
        settings = replace(settings, boundary="open", support=support, **spent)
        return TileProblem(rows, cols, values, self._local_psf(rows, cols), settings)

    def _local_psf(self, rows: range, cols: range) -> np.ndarray:
        """The bank; or, for blur that varies, a finer grid of banks over this part alone."""
        psf = self.blur[0]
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
        flat = 1.0 if self.settings.flat is None else self.settings.flat
        return float(np.nanmean(self.values / flat, dtype=float))

    @property
    def is_blank(self) -> bool:
        """Whether nothing was measured, or nothing may be lit."""
        support = self.settings.support
        if np.isnan(self.values).all() or (support is not None and not support.any()):
            return True
        return self.settings.noise == "poisson" and self.level <= 0
