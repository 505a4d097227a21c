"""The guide: a tiled image solved whole on a coarse grid, which gives tiles their low frequencies.

PSFs of equal sum all pass the lowest frequencies alike, so those are shared between the bands
by the prior and by the constraints, which act from far beyond a tile. Tiles left to themselves
disagree on each band's mean and on its slow gradients. Low-pass filtering commutes with H, so the
downsampled measurements are those of the downsampled scene under downsampled PSFs.
"""

import math
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.model.blur import Blur
from napari_convinv.model.boundary import dark_sides
from napari_convinv.model.constraints import undetermined_means
from napari_convinv.pipeline.plan import Chunk, Partition, Plan
from napari_convinv.pipeline.results import State
from napari_convinv.pipeline.solver import ChunkSolver
from napari_convinv.preprocess.stack import Frames
from napari_convinv.solver.settings import Settings

Array = np.ndarray

NO_SIDES: tuple[bool, ...] = (False,) * 4
_LEAST_FACTOR = 2
_LEAST_CELLS = 8
# The guide's part of a tile is what a Gaussian of this many cells passes.
_LOW_PASS_CELLS = 8.0
# H's relative gain below which a combination of band means is left to the guide.
_NULL_THRESHOLD = 0.05
# A field stop's edge cuts through cells, and the coarse model's error there exceeds the noise.
_SMOOTHING_IN_A_STOP = 4
_LAG = 3


@dataclass(frozen=True, eq=False)
class Guide:
    """What the tiles of one stack learn from the whole of it."""

    mean: float = 0.0
    """The mean measurement, to which a Poisson weight refers."""
    image: Array = field(default_factory=lambda: np.empty(0))
    """``(S, *coarse grid)``; empty if the tiles need none."""
    dark_sides: tuple[bool, ...] = NO_SIDES
    """Whether the scene seems to be dark beyond the top, the bottom, the left and the right."""
    diagnostics: tuple[Diagnostic, ...] = ()


class TileSummary(NamedTuple):
    """What one reading of a tile's core finds. A volume's planes count as further frames."""

    cells: Array
    """In each coarse cell: the flux and the known pixels of each frame, then the support."""
    profiles: tuple[Array, Array]
    """In each row, and in each column: the flux and the known pixels of each frame."""
    known: int
    illuminated: int
    """The known pixels within the support."""
    detail: float
    """The mean squared difference of nearby pixels."""

    @classmethod
    def of(cls, plan: Plan, chunk: Chunk, values: Array, support: Array) -> "TileSummary":
        known = np.isfinite(values)
        steps = values[..., _LAG:, _LAG:] - values[..., :-_LAG, :-_LAG]
        detail = np.nansum(steps**2) / max(np.isfinite(steps).sum(), 1)
        counts = int(known.sum()), int((known & support).sum())
        planes = np.concatenate([np.where(known, values, 0), known])
        if planes.ndim > 3:
            planes, support = planes.sum(1), np.asarray(support.any(0))
        cells = CoarseGrid(plan).patch(*plan.core(chunk)).gather([*planes, support])
        return cls(cells, (planes.sum(2), planes.sum(1)), *counts, float(detail))


def mean_measurement(summaries: Iterable[TileSummary]) -> float:
    flux, known = np.sum([np.split(each.profiles[0].sum(1), 2) for each in summaries], (0, 2))
    return float(flux / known) if known else 0.0


def null_band_means(blur: Blur) -> Array:
    """As columns, the combinations of band means that the PSFs hide, and the guide must give."""
    sums = blur.mode_summary.sums[: blur.frames].reshape(blur.frames, blur.bands, -1).sum(-1)
    return undetermined_means(sums, _NULL_THRESHOLD)


def solve_guide(
    plan: Plan,
    summaries: dict[Chunk, TileSummary],
    blur: Blur,
    asked: Settings,
    has_support: bool,
    noise_sigma: Array,
) -> Generator[State, None, Guide]:
    """Solve the downsampled stack by the default prior, if any tile needs that."""
    mean, has_hidden_means = mean_measurement(summaries.values()), null_band_means(blur).size > 0
    has_holes = not all(each.known for each in summaries.values())
    if asked.is_volume or not (has_hidden_means or has_holes):
        return Guide(mean)
    grid, sides = CoarseGrid(plan), NO_SIDES
    values, support = grid.downsampled(summaries)
    if has_hidden_means and not plan.rows.periodic:
        sides = dark_sides([_profile(plan, summaries, axis) for axis in (0, 1)], blur.edge_profiles)
    has_field_stop = has_support or all(sides)
    settings = Settings(
        smoothing=_SMOOTHING_IN_A_STOP if has_support else 1,
        boundary=asked.boundary,
        adaptive=False,
        nonnegative=asked.nonnegative,
        band_means=asked.band_means,
        noise_sigma=tuple(noise_sigma / np.sqrt(grid.cell_area)),
        precision=asked.precision,
    )
    coarse, missed = grid.blur(blur), np.zeros(1)
    # The second solve corrects for what the coarse model misses at a dark edge.
    for is_first in (True, False) if has_field_stop and asked.boundary == "open" else (False,):
        maps, stop = coarse.maps(grid.shape), support if has_field_stop else None
        solver = ChunkSolver(Frames(values - missed, coarse, None, maps, stop), settings)
        for state in solver.states(settings.smoothing):
            yield State("Solving at low resolution", change=state.change)
        assert solver.latest is not None and solver.latest.image is not None
        image = solver.latest.image
        if is_first:
            missed = grid.edge_error(blur, image)
    diagnostics = (*solver.diagnostics(), *diagnose_dark_sides(NO_SIDES if has_support else sides))
    return Guide(mean, image, sides, diagnostics)


def diagnose_dark_sides(sides: tuple[bool, ...]) -> Iterable[Diagnostic]:
    if any(sides):
        names = ", ".join(compress(("top", "bottom", "left", "right"), sides))
        yield Diagnostic(
            "dark-border",
            "warning",
            f"The measurements fade at the frame's edges ({names}), so the scene was taken to be "
            "dark outside those. If it is not, crop a few pixels from each.",
        )


def _profile(plan: Plan, summaries: dict[Chunk, TileSummary], axis: int) -> Array:
    """Each frame's mean in each row or column of the whole image."""
    some = next(iter(summaries.values())).profiles[axis]
    sums = np.zeros((len(some), (plan.rows, plan.cols)[axis].size))
    for chunk, summary in summaries.items():
        sums[:, plan.core(chunk)[axis]] += summary.profiles[axis]
    flux, known = np.split(sums, 2)
    return flux / np.where(known > 0, known, np.nan)


def _b_spline(distance: np.ndarray) -> np.ndarray:
    """The cubic B-spline. It is never negative, and aliases almost nothing."""
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def _keys(distance: np.ndarray) -> np.ndarray:
    """Keys' cubic kernel. It keeps a PSF's sum, centroid and width, which rule low frequencies."""
    near = (1.5 * distance - 2.5) * distance**2 + 1
    return np.where(distance < 1, near, -0.5 * (distance - 1) * np.maximum(2 - distance, 0) ** 2)


@dataclass(frozen=True)
class Patch:
    """The cells of the coarse grid that a part of the image touches."""

    cells: tuple[Any, ...]
    """An index into a coarse array. On a periodic image a cell may appear twice."""
    down: np.ndarray
    across: np.ndarray
    """Each pixel's weight in each cell, as ``(cells, pixels)``."""

    def gather(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """The weighted sum in each cell."""
        return np.array([self.down @ image @ self.across.T for image in images])

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """A smooth image through one band's values in the cells."""
        return self.down.T @ coarse @ self.across


class CoarseGrid:
    """The coarse grid. It has no more pixels than a tile."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._axes = rows, cols = plan.rows, plan.cols
        area = rows.longest * cols.longest
        factor = max(_LEAST_FACTOR, math.sqrt(rows.size * cols.size / area))
        self.shape = tuple(
            max(math.ceil(axis.size / factor), min(axis.size, _LEAST_CELLS)) for axis in self._axes
        )
        self._steps = [axis.size / n for axis, n in zip(self._axes, self.shape, strict=True)]
        self.cell_area = math.prod(self._steps)

    def patch(self, rows: range, cols: range) -> Patch:
        """The cells that these pixels touch."""
        parts = map(_spline_weights, self._axes, self.shape, (rows, cols))
        (tops, down), (lefts, across) = parts
        return Patch((..., *np.ix_(tops, lefts)), down, across)

    def downsampled(self, summaries: dict[Chunk, TileSummary]) -> tuple[Array, Array]:
        """The measurements on this grid, NaN where too little is known; and the support."""
        sums = np.zeros((len(next(iter(summaries.values())).cells), *self.shape))
        for chunk, summary in summaries.items():
            np.add.at(sums, self.patch(*self._plan.core(chunk)).cells, summary.cells)
        flux, known = np.split(sums[:-1], 2)
        values = flux / np.where(known > self.cell_area / 2, known, np.nan)
        if np.isnan(values).mean() > 0.5:
            values = flux / np.where(known > 0, known, np.nan)
        return values, sums[-1] > 0

    def blur(self, blur: Blur) -> Blur:
        """The PSFs on this grid."""
        down, across = map(_resampler, blur.psfs.shape[-2:], self._steps)
        return Blur.of(down @ blur.psfs @ across.T)

    def edge_error(self, blur: Blur, guide: np.ndarray) -> np.ndarray:
        """What the coarse model misses of the measurements, where `guide` ends in darkness.

        The flux falls off towards such an edge within a few pixels, which cells cannot follow.
        """
        bank = blur.psfs if blur.mode_weights is None else blur.psfs.mean((0, 1))
        level = ndimage.gaussian_filter(guide, (0, 1, 1))
        error = np.zeros((blur.frames, *self.shape))
        for index, (axis, cells, step) in enumerate(
            zip(self._axes, self.shape, self._steps, strict=True)
        ):
            spread = bank.sum(3 - index, dtype=float)
            coarse = spread @ _resampler(spread.shape[-1], step).T
            weights = _spline_weights(axis, cells, range(axis.size))[1]
            fine = _edge_response(spread, axis.size) @ weights.T / weights.sum(1)
            missed = fine - _edge_response(coarse, cells)
            error += np.einsum(f"ks{'ij'[index]},sij->kij", missed, level)
        return error

    def correct(
        self, image: np.ndarray, patch: Patch, guide: np.ndarray, used: np.ndarray, hidden: Any
    ) -> None:
        """Give a tile's `image` the low frequencies of the `guide`, compared on the pixels `used`.

        Only the combinations of bands in the orthonormal columns of `hidden` change.
        """
        # Only cells that lie almost wholly on those pixels compare like with like.
        cover = patch.gather(used[None])[0] / self.cell_area
        weights = cover**8
        smooth = partial(ndimage.gaussian_filter, sigma=_LOW_PASS_CELLS, mode="constant")
        norm = np.maximum(smooth(weights), 1e-12)
        found = patch.gather(image * used) / np.maximum(cover * self.cell_area, 1e-12)
        errors = np.tensordot(hidden @ hidden.T, guide - found, 1)
        for band, error in zip(image, errors, strict=True):
            band += patch.spread(smooth(weights * error) / norm)


def _spline_weights(axis: Partition, count: int, span: range) -> tuple[np.ndarray, np.ndarray]:
    places = (np.array(span) + 0.5) * count / axis.size - 0.5
    cells = np.arange(math.floor(places[0]) - 1, math.ceil(places[-1]) + 2)
    weights = _b_spline(np.abs(cells[:, None] - places))
    if axis.periodic:
        return cells % count, weights
    # What falls past an edge is mirrored back in.
    mirrored = np.minimum(cells % (2 * count), (-1 - cells) % (2 * count))
    inside = np.unique(mirrored)
    return inside, (inside[:, None] == mirrored) @ weights


def _edge_response(spread: np.ndarray, size: int) -> np.ndarray:
    """What line spread functions make of `size` lit pixels in the dark."""
    start = spread.shape[-1] // 2
    return signal.fftconvolve(np.ones((1, 1, size)), spread, axes=-1)[..., start : start + size]


def _resampler(size: int, step: float) -> np.ndarray:
    radius = math.ceil(size // 2 / step) + 1
    places = (np.arange(size) - size // 2) / step
    return _keys(np.abs(np.arange(-radius, radius + 1)[:, None] - places))
