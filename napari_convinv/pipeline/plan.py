"""The one chunk planner: how the data is cut into channels, times, tiles, slabs or a preview.

A chunk's *core* is its own part of the image. It solves for a *window* that reaches an overlap
further, drops the outer half of that overlap, and is blended with its neighbours over the inner.
"""

import itertools
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import intersection
from napari_convinv.model.axes import Axes, StackIndex
from napari_convinv.model.blur import Blur
from napari_convinv.pipeline.inputs import resolve_psfs
from napari_convinv.pipeline.resources import Resources, solve_cost
from napari_convinv.preprocess.stack import Window
from napari_convinv.solver.settings import Settings, make_settings

Region = tuple[slice, slice]

MOST_SLAB_BYTES = 5e9
"""A larger volume is solved in slabs. It is fixed, so that every machine gives the same image."""
_TILE_SIDES = (1024, 768, 512, 384, 256, 192, 128, 96, 64)
# Reading, masking and the estimates hold a few copies of the measurements in float64.
_READING_BYTES = 32
# A preview's margin holds this fraction of the PSFs' flux, and at least so many pixels.
_PREVIEW_FLUX, _LEAST_PREVIEW_MARGIN = 0.9, 8


@dataclass(frozen=True, kw_only=True)
class Chunking:
    """How to cut a run beyond its channels and time points, which are solved separately.

    Parameters
    ----------
    tile
        The longest side of a tile, without its overlap. With "auto", there are tiles only if an
        image needs more than `memory_bytes`.
    overlap
        How far a tile reaches into its neighbours. With "auto", twice the distance that holds 95%
        of every PSF's flux, and at least 32 pixels.
    memory_bytes
        What the solves that run at once may hold together.
    region, time
        Solve only these rows and columns, and only that time point. The result is the region.

    Examples
    --------
    >>> y, psf = np.ones((40, 60)), np.ones((3, 3)) / 9
    >>> list(reconstruct(y, psf, prior="tv", chunking=Chunking(tile=40)).parts)
    ['tile=(0, 0)', 'tile=(0, 1)']
    >>> reconstruct(y, psf, prior="tv", chunking=Chunking(region=np.s_[:8, 10:20])).image.shape
    (1, 8, 10)
    """

    tile: int | Literal["auto"] = "auto"
    overlap: int | Literal["auto"] = "auto"
    memory_bytes: float = math.inf
    region: Region | None = None
    time: int = 0

    def __post_init__(self) -> None:
        for name, least in (("tile", 16), ("overlap", 2)):
            value = getattr(self, name)
            if value != "auto" and not (isinstance(value, int | np.integer) and value >= least):
                raise ConvinvError(
                    f"{name} cannot be {value!r}: give a whole number (at least {least}) or 'auto'."
                )
        if not (isinstance(self.memory_bytes, numbers.Real) and self.memory_bytes > 0):
            raise ConvinvError(f"memory_bytes cannot be {self.memory_bytes!r}: give one like 4e9.")
        region: Any = self.region
        if region is None:
            if self.time:
                raise ConvinvError("A time needs a region: for all of it, give np.s_[:, :].")
        elif not isinstance(region, tuple) or [type(part) for part in region] != [slice] * 2:
            raise ConvinvError(f"region cannot be {region!r}: give two slices, as np.s_[:9, 8:40].")
        elif self.tile != "auto":
            raise ConvinvError("A region is solved in one piece: give tile or region, not both.")


@dataclass(frozen=True)
class Partition:
    """The chunks along the rows or the columns. Their cores are equal parts of `extent`."""

    size: int
    extent: range
    count: int = 1
    overlap: int = 0
    periodic: bool = False

    def core(self, index: int) -> range:
        length = len(self.extent)
        return self.extent[length * index // self.count : length * (index + 1) // self.count]

    def window(self, index: int) -> range:
        """The pixels that a chunk solves for. On a periodic image they may lie past the edges."""
        return self.grown(self.core(index), self.overlap)

    def grown(self, span: range, margin: int) -> range:
        wider = range(span.start - margin, span.stop + margin)
        return wider if self.periodic else intersection(wider, range(self.size))

    def kept(self, index: int) -> range:
        """The pixels that a chunk contributes to."""
        return intersection(self.grown(self.core(index), self.overlap // 2), self.extent)

    def weights(self, index: int) -> np.ndarray:
        """A raised cosine over the `kept` pixels. All chunks' weights add up to 1."""
        core, places = self.core(index), np.array(self.kept(index)) + 0.5

        def past(edge: int) -> np.ndarray:
            if edge in (self.extent.start, self.extent.stop):
                return np.full(len(places), float(edge == self.extent.start))
            phase = np.clip((places - edge) / (self.overlap // 2), -1, 1)
            return 0.5 + 0.5 * np.sin(np.pi / 2 * phase)

        return past(core.start) - past(core.stop)

    @property
    def longest(self) -> int:
        """The length of the longest window."""
        return max(len(self.window(index)) for index in range(self.count))


class Chunk(NamedTuple):
    """A stack, and a window of it by its number down and across."""

    stack: StackIndex
    down: int = 0
    across: int = 0

    def __str__(self) -> str:
        return f"{self.stack}/{self.down}-{self.across}"


@dataclass(frozen=True)
class Plan:
    """The chunks of a run. Every stack is cut alike."""

    axes: Axes
    """Of the measurements."""
    times: range
    rows: Partition
    cols: Partition
    has_slabs: bool = False
    """Whether the windows are a volume's slabs, which no option asked for."""
    is_coded: bool = False
    """Whether the windows are those of a coded imager's result, which is never cut."""

    @classmethod
    def whole(cls, axes: Axes) -> "Plan":
        """One chunk for each channel and time."""
        rows, cols = (Partition(size, range(size)) for size in axes.stack_shape[-2:])
        return cls(axes, range(axes.length("t")), rows, cols)

    @property
    def stacks(self) -> list[StackIndex]:
        return [StackIndex(t, c) for t in self.times for c in range(self.axes.length("c"))]

    @property
    def chunks(self) -> list[Chunk]:
        """In the order in which they are solved."""
        return [chunk for stack in self.stacks for chunk in self.chunks_of(stack)]

    def chunks_of(self, stack: StackIndex) -> list[Chunk]:
        places = itertools.product(range(self.rows.count), range(self.cols.count))
        return [Chunk(stack, *place) for place in places]

    @property
    def is_tiled(self) -> bool:
        """Whether a stack has several chunks, which must be blended."""
        return self.rows.count * self.cols.count > 1

    @property
    def is_cut(self) -> bool:
        """Whether a chunk's window is anything but the whole frame."""
        return self.is_tiled or any(a.window(0) != range(a.size) for a in (self.rows, self.cols))

    @property
    def shares_estimates(self) -> bool:
        """Whether a channel has several chunks. They share its estimates, so that none flickers."""
        return self.is_tiled or len(self.times) > 1

    @property
    def largest_frame(self) -> tuple[int, ...]:
        return *self.axes.stack_shape[1:-2], self.rows.longest, self.cols.longest

    def output_axes(self, axes: Axes) -> Axes:
        """`axes`, cut to the times, rows and columns that are solved."""
        return axes.resized(t=len(self.times), y=len(self.rows.extent), x=len(self.cols.extent))

    def core(self, chunk: Chunk) -> Window:
        return self.rows.core(chunk.down), self.cols.core(chunk.across)

    def window(self, chunk: Chunk) -> Window:
        return self.rows.window(chunk.down), self.cols.window(chunk.across)

    def kept(self, chunk: Chunk) -> Window:
        return self.rows.kept(chunk.down), self.cols.kept(chunk.across)

    def blend_weights(self, chunk: Chunk) -> np.ndarray:
        return np.outer(self.rows.weights(chunk.down), self.cols.weights(chunk.across))

    def label(self, chunk: Chunk) -> str:
        """Such as ``t=3, c=1, slab=0``; blank if there is only one chunk."""
        window = f"slab={chunk.down}" if self.has_slabs else f"tile=({chunk.down}, {chunk.across})"
        return ", ".join(filter(None, (self.axes.label(chunk.stack), window * self.is_tiled)))

    def chunk_cost(self, blur: Blur, settings: Settings) -> Resources:
        """Of the largest chunk's solve."""
        settings = replace(settings, boundary="open") if self.is_cut else settings
        return solve_cost(blur, self.largest_frame, settings)

    def cost(self, blur: Blur, settings: Settings) -> Resources:
        """Of a run that solves one chunk at a time, and holds the result."""
        one, count = self.chunk_cost(blur, settings), len(self.chunks)
        pixels = math.prod(self.output_axes(self.axes).resized(k=blur.bands).shape)
        image = pixels * np.dtype(settings.precision).itemsize * (count > 1)
        return Resources(one.memory_bytes + image, one.seconds * count)

    @property
    def reading_bytes(self) -> int:
        """What reading the largest chunk takes."""
        return _READING_BYTES * self.axes.length("k") * math.prod(self.largest_frame)


def plan_chunks(axes: Axes, blur: Blur, settings: Settings, chunking: Chunking) -> Plan:
    """The plan for measurements with these `axes`, of which `blur` is the first channel's PSFs."""
    if blur.coding is not None:
        return _coded_plan(axes, blur, chunking)
    whole = Plan.whole(axes)
    rows, cols = whole.rows, whole.cols
    if chunking.region is not None:
        return _preview(whole, blur, settings, chunking.region, chunking.time)
    # A volume has no guide, so nothing may tie its distant voxels together.
    ties = [name for name in ("support", "band_means") if getattr(settings, name) is not None]
    ties += ["multiplexed bands"] * (blur.bands > 1)
    plan = whole
    if settings.is_volume and settings.boundary == "open" and not ties:
        fitting = (
            each
            for each in _slab_plans(whole, blur.overlap)
            if each.chunk_cost(blur, settings).memory_bytes <= MOST_SLAB_BYTES
        )
        plan = next(fitting, whole)

    def fits(each: Plan, runs: int = 1, own: Settings = settings) -> bool:
        needed = solve_cost(blur, each.largest_frame, own).memory_bytes + each.reading_bytes
        return runs * needed <= chunking.memory_bytes

    if chunking.tile == "auto" and (chunking.memory_bytes == math.inf or fits(plan)):
        return plan
    if chunking.tile != "auto" and max(rows.size, cols.size) <= chunking.tile:
        return plan
    if settings.is_volume and ties:
        raise ConvinvError(
            f"A volume's tiles cannot take {ties[0]}: raise the tile or the memory allowed until "
            "each volume fits whole, or crop it."
        )
    overlap = blur.overlap if chunking.overlap == "auto" else int(chunking.overlap)

    def tiled(side: int) -> Plan:
        common = overlap, settings.boundary == "periodic"
        down, across = (
            Partition(a.size, a.extent, -(-a.size // side), *common) for a in (rows, cols)
        )
        return replace(whole, rows=down, cols=across)

    if chunking.tile != "auto":
        return tiled(int(chunking.tile))
    guide = make_settings(settings, prior="auto")
    # Room for two tiles at once is preferred, as long as the overlap is not most of the work.
    for runs, least in ((2, 4 * overlap), (1, 0)):
        for plan in (tiled(side) for side in _TILE_SIDES if side >= least):
            if fits(plan, runs) and fits(plan, own=guide):
                return plan
    raise ConvinvError(
        f"Not even the smallest tile with its overlap of {overlap} pixels fits in the memory "
        "allowed: raise that (a batch's memory_gb), crop the PSFs (psf_crop), or lower overlap."
    )


def _coded_plan(axes: Axes, blur: Blur, chunking: Chunking) -> Plan:
    frame = blur.image_frame(axes.stack_shape[1:])
    if chunking.region is not None or (chunking.tile != "auto" and chunking.tile < max(frame)):
        raise ConvinvError(
            "A coded imager's frames are solved whole, not in tiles or previews: crop the frames "
            "and the masks instead."
        )
    rows, cols = (Partition(size, range(size)) for size in frame)
    return Plan(axes, range(axes.length("t")), rows, cols, is_coded=True)


def _slab_plans(whole: Plan, overlap: int) -> Iterator[Plan]:
    """Ever more slabs of rows, for as long as the overlap is not most of the work."""
    yield whole
    for count in range(2, whole.rows.size // (2 * overlap) + 1):
        yield replace(whole, rows=replace(whole.rows, count=count, overlap=overlap), has_slabs=True)


def _preview(whole: Plan, blur: Blur, settings: Settings, region: Region, time: int) -> Plan:
    """`region` and the margin that its light reaches; or the whole frame, if that is quicker."""
    if time not in whole.times:
        raise ConvinvError(f"There is no time {time}: give one from 0 to {len(whole.times) - 1}.")
    near, far = [], []
    for axis, part, profile in zip(
        (whole.rows, whole.cols), region, blur.mode_summary.profiles[-2:], strict=True
    ):
        if not (extent := axis.extent[part]) or extent.step != 1:
            raise ConvinvError("The region covers no pixel: give adjacent rows and columns.")
        near.append(Partition(axis.size, extent, 1, _margin(profile), settings.boundary != "open"))
        far.append(Partition(axis.size, extent, 1, axis.size))
    plans = (Plan(whole.axes, range(time, time + 1), rows, cols) for rows, cols in (far, near))
    return min(plans, key=lambda plan: plan.chunk_cost(blur, settings).seconds)


def _margin(profiles: np.ndarray) -> int:
    """The distance from the origin, along one axis, within which most of the flux falls."""
    profile = profiles.reshape(-1, profiles.shape[-1]).sum(0)
    distances = np.abs(np.arange(len(profile)) - len(profile) // 2)
    enclosed = np.cumsum(np.bincount(distances, profile))
    return max(_LEAST_PREVIEW_MARGIN, int(np.searchsorted(enclosed, _PREVIEW_FLUX * enclosed[-1])))


def estimate(
    measurements_shape: tuple[int, ...], psf: Any, settings: Settings | None = None
) -> Resources:
    """Estimate the memory and time of a run on measurements of a given shape, with none missing.

    Parameters
    ----------
    measurements_shape
        The shape of what `reconstruct` would be given.
    psf, settings
        As for `reconstruct`.

    Returns
    -------
    Resources
        Its `memory_bytes`, and roughly its `seconds`.

    Examples
    --------
    >>> estimate((512, 512), np.ones((3, 3)) / 9).memory_bytes < 1e9
    True
    """
    settings = make_settings(settings)
    axes, (blur, *_) = resolve_psfs(tuple(measurements_shape), psf, settings)
    return plan_chunks(axes, blur, settings, Chunking()).cost(blur, settings)
