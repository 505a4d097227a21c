"""What all the tiles of an image have in common: the weight, the noise level and the guide."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.batch.items import Item
from napari_convinv.batch.tasks import Context
from napari_convinv.batch.tiles.alignment import keep_calibration
from napari_convinv.batch.tiles.guide import Grid
from napari_convinv.batch.tiles.layout import Layout, Tile
from napari_convinv.batch.tiles.windows import NO_SIDES, Measured, TileProblem
from napari_convinv.errors import ConvinvError
from napari_convinv.model.boundary import dark_ends, is_framed
from napari_convinv.model.spikes import find_spikes
from napari_convinv.solver.choices.calibration import chosen_calibration, is_fitted
from napari_convinv.solver.choices.noise import noise_levels
from napari_convinv.solver.inputs import Frames, Optics
from napari_convinv.solver.results import checksum
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import finish

_VERSION = 2
_FITTED_SIDE = 768
_TRIALS = 3
_LAG = 3
# A field stop's edge cuts through cells, and the coarse model's error there exceeds the noise.
_SMOOTHING_IN_A_STOP = 4


@dataclass(frozen=True, eq=False)
class Calibration:
    """Chosen once for the whole image, and saved beside its tiles."""

    weight: float
    noise_sigma: np.ndarray
    level: float
    """The mean measurement. A Poisson weight and noise level refer to this much light."""
    guide: np.ndarray
    checksum: str
    warnings: tuple[str, ...]
    dark_sides: tuple[bool, ...] = NO_SIDES
    """Whether the scene seems to be dark beyond the top, the bottom, the left and the right."""
    choices: tuple[float, ...] = ()
    """Of an adaptive run. They stand in for the weight and the noise level."""

    def settings_for(self, problem: TileProblem) -> Settings:
        """A tile's settings, with which its cost is its part of the whole image's."""
        if self.choices:
            return replace(problem.settings, adaptive=self.choices)
        settings = replace(problem.settings, adaptive=False, weight=self.weight, smoothing=1)
        if settings.noise == "shot-read":
            return settings
        if settings.noise == "gaussian":
            return replace(settings, noise_sigma=tuple(self.noise_sigma))
        gain = float(self.noise_sigma[0]) ** 2 / self.level
        return replace(settings, weight=self.weight * problem.level / self.level, gain=gain)

    def save(self, path: Path) -> None:
        with atomic_path(path) as temporary:
            np.savez(temporary, version=_VERSION, **vars(self))

    @classmethod
    def load(cls, path: Path) -> "Calibration":
        with np.load(path) as saved:
            values = {name: array if array.ndim else array.item() for name, array in saved.items()}
        version = values.pop("version", 1)
        if version == 1:
            values["dark_sides"] = np.full(4, values.pop("framed", False))
        elif version != _VERSION:
            raise ConvinvError(
                "These tiles were begun by a newer release: update napari-convinv, or start "
                "again (--overwrite)."
            )
        for name in values.keys() & {"warnings", "dark_sides", "choices"}:
            values[name] = tuple(values[name].tolist())
        return cls(**values)


def calibrate_frames(context: Context, item: Item, layout: Layout) -> None:
    """Keep the frames' calibration, as given or as fitted on the middle of the image."""
    measured = Measured(context.shared, item)
    settings, (count, *frame) = measured.settings, measured.shape
    if not (is_fitted(settings) or isinstance(settings.calibrate, np.ndarray)):
        return
    margins = [max(size - _FITTED_SIDE, 0) // 2 for size in frame]
    if any(margins):
        settings = replace(settings, boundary="open")
    spans = [range(margin, size - margin) for margin, size in zip(margins, frame, strict=True)]
    optics = Optics(context.shared.psf.data, (count, *map(len, spans)), settings)
    steps = chosen_calibration(Frames(measured.as_taken(*spans)[0], optics), settings)
    if found := finish(steps, lambda _: context.check()):
        keep_calibration(item, found)


class Look(NamedTuple):
    """What one reading of a tile's core finds."""

    sums: np.ndarray
    """In each cell: the light and the known pixels of each measurement, then the support."""
    profiles: tuple[np.ndarray, np.ndarray]
    """In each row, and in each column: the light and the known pixels of each measurement."""
    known: int
    lit: int
    saturated: int
    spikes: int
    detail: float
    checksum: str


def look_at_tile(context: Context, item: Item, layout: Layout, tile: Tile) -> Look:
    """Read a tile's core."""
    measured = Measured(context.shared, item)
    rows, cols = layout.rows.core(tile[0]), layout.cols.core(tile[1])
    (values, saturated), support = measured.values(rows, cols), measured.support(rows, cols)
    spikes = find_spikes(values, noise_levels(values), measured.optics().bank[: len(values)])
    if measured.settings.remove_spikes:
        values[spikes] = np.nan
    known = np.isfinite(values)
    planes = [*np.where(known, values, 0), *known]
    sums = Grid(layout).patch(rows, cols).gather([*planes, support])
    down, across = (np.array([plane.sum(axis, float) for plane in planes]) for axis in (1, 0))
    steps = (values[:, _LAG:, _LAG:] - values[:, :-_LAG, :-_LAG]).astype(float)
    detail = np.nansum(steps**2) / max(np.isfinite(steps).sum(), 1)
    counts = int(known.sum()), int((known & support).sum()), saturated, len(spikes[0])
    return Look(sums, (down, across), *counts, float(detail), checksum(values))


class Overview:
    """The whole image at a glance, gathered from a `Look` at each tile."""

    def __init__(self, layout: Layout, looks: list[Look], optics: Optics) -> None:
        grid, self._layout, self.looks = Grid(layout), layout, looks
        if not any(look.known for look in looks):
            raise ConvinvError(
                "Every pixel is NaN, dead or saturated: check the measurements, dead_pixels "
                "and saturation."
            )
        if not any(look.lit for look in looks):
            raise ConvinvError("The support holds no measured pixel: mark where the scene is lit.")
        sums = np.zeros((len(looks[0].sums), *grid.shape))
        for (i, j), look in zip(layout.tiles, looks, strict=True):
            np.add.at(sums, grid.patch(layout.rows.core(i), layout.cols.core(j)).cells, look.sums)
        light, known = np.split(sums[:-1], 2)
        self.level = float(light.sum() / known.sum())
        self.values = light / np.where(known > grid.cell_area / 2, known, np.nan)
        if np.isnan(self.values).mean() > 0.5:
            self.values = light / np.where(known > 0, known, np.nan)
        self.support = sums[-1] > 0
        profiles = [self._profiles(axis) for axis in (0, 1)]
        self.dark_sides = NO_SIDES if layout.rows.periodic else _dark_sides(profiles, optics)

    def _profiles(self, axis: int) -> np.ndarray:
        along = (self._layout.rows, self._layout.cols)[axis]
        sums = np.zeros((len(self.looks[0].profiles[axis]), along.size))
        for tile, look in zip(self._layout.tiles, self.looks, strict=True):
            sums[:, along.core(tile[axis])] += look.profiles[axis]
        light, known = np.split(sums, 2)
        return light / np.where(known > 0, known, np.nan)

    def typical_tiles(self) -> list[Tile]:
        """The well-filled tiles whose detail is nearest to that of the whole image."""
        known, lit, detail = np.array([(k.known, k.lit, k.detail) for k in self.looks]).T
        distance = np.abs(detail - np.average(detail, weights=known))
        order = [i for i in np.argsort(distance, kind="stable") if lit[i] >= lit.max() / 2]
        return [self._layout.tiles[index] for index in order[:_TRIALS]]


def _dark_sides(profiles: list[np.ndarray], optics: Optics) -> tuple[bool, ...]:
    """The sides that fade. A tile sees too little of a side to tell; one alone may be chance."""
    if is_framed(profiles, optics.edge_light):
        return (True,) * 4
    axes = zip(profiles, optics.edge_light, strict=True)
    fades = tuple(bool(end) for axis in axes for end in dark_ends(*axis)[0])
    return fades if sum(fades) > 1 else NO_SIDES


class Trial(NamedTuple):
    """What a tile would choose for the whole image."""

    weight: float
    noise_sigma: np.ndarray
    choices: tuple[float, ...]


def try_tile(
    context: Context, item: Item, layout: Layout, tile: Tile, level: float
) -> Trial | None:
    """None for a tile that is blank."""
    problem = Measured(context.shared, item).problem(layout, tile)
    if problem.is_blank:
        return None
    settings = replace(problem.settings, max_iterations=1)
    result = context.solve(problem.values, problem.psf, settings)
    if result.choices is not None:
        return Trial(result.weight, result.noise_sigma, tuple(np.array(result.choices)))
    brighter = level / problem.level if settings.noise == "poisson" else 1.0
    weight = result.weight * (brighter if settings.weight == "auto" else 1.0)
    return Trial(weight, result.noise_sigma * np.sqrt(brighter), ())


def solve_guide(
    context: Context,
    item: Item,
    layout: Layout,
    values: np.ndarray,
    support: np.ndarray | None,
    noise_sigma: np.ndarray,
) -> tuple[np.ndarray, list[str]]:
    """The guide, by the automatic prior, and what the solver says about the band means."""
    grid, asked = Grid(layout), context.shared.variants[item.variant]
    settings = Settings(
        smoothing=1 if asked.support is None else _SMOOTHING_IN_A_STOP,
        boundary=asked.boundary,
        calibrate=False,
        adaptive=False,
        nonnegative=asked.nonnegative,
        support=support,
        band_means=asked.band_means,
        noise_sigma=tuple(noise_sigma / np.sqrt(grid.cell_area)),
        precision=asked.precision,
    )
    measured = Measured(context.shared, item)
    psf, preparing = measured.blur
    bank = grid.bank(psf, len(values), preparing)
    result = context.solve(values, bank, settings)
    if support is not None and asked.boundary == "open":
        missed = grid.edge_error(measured.optics(), result.image)
        result = context.solve(values - missed, bank, settings)
    return result.image, [warning for warning in result.warnings if "band_means" in warning]
