"""How an image is cut into tiles, and how the tiles are blended."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.tasks import needed_bytes
from napari_convinv.errors import ConvinvError
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.settings import Settings, make_settings

_SIDES = (1024, 768, 512, 384, 256, 192, 128, 96, 64)

Tile = tuple[int, int]


@dataclass(frozen=True)
class Axis:
    """The tiles along the rows or the columns. Their *cores* are equal parts of the image."""

    size: int
    count: int
    overlap: int
    periodic: bool

    def core(self, index: int) -> range:
        return range(self.size * index // self.count, self.size * (index + 1) // self.count)

    def window(self, index: int) -> range:
        """The pixels that a tile solves for. On a periodic image they may lie past the edges."""
        core = self.core(index)
        window = range(core.start - self.overlap, core.stop + self.overlap)
        return window if self.periodic else common(window, range(self.size))

    def kept(self, index: int) -> range:
        """The pixels that a tile has a share in. The outer half of its overlap is dropped."""
        core, reach = self.core(index), self.overlap // 2
        return common(range(core.start - reach, core.stop + reach), range(self.size))

    def share(self, index: int) -> np.ndarray:
        """A tile's weight at each `kept` pixel. All tiles' weights add up to 1."""
        core, places = self.core(index), np.array(self.kept(index)) + 0.5

        def past(edge: int) -> np.ndarray:
            if edge in (0, self.size):
                return np.full(len(places), float(edge == 0))
            return 0.5 + 0.5 * np.sin(
                np.pi / 2 * np.clip((places - edge) / (self.overlap // 2), -1, 1)
            )

        return past(core.start) - past(core.stop)

    @property
    def longest(self) -> int:
        """The length of the longest window."""
        return max(len(self.window(index)) for index in range(self.count))


@dataclass(frozen=True)
class Layout:
    """The tiles of an image."""

    rows: Axis
    cols: Axis

    @property
    def tiles(self) -> list[Tile]:
        return list(itertools.product(range(self.rows.count), range(self.cols.count)))

    def covers(self, rows: range, cols: range) -> bool:
        """Whether all these pixels belong to the image."""
        spans = (self.rows, rows), (self.cols, cols)
        return all(axis.periodic or common(span, range(axis.size)) == span for axis, span in spans)

    def share(self, tile: Tile) -> np.ndarray:
        return np.outer(self.rows.share(tile[0]), self.cols.share(tile[1]))


def common(first: range, second: range) -> range:
    """The pixels that are in both."""
    return range(max(first.start, second.start), min(first.stop, second.stop))


def within(part: range, whole: range) -> slice:
    """Where `part` lies in an array that holds `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def choose_layout(
    psf: Any, options: BatchOptions, shape: tuple[int, ...], settings: Settings
) -> Layout | None:
    """The tiles for measurements of this shape, or None to solve them whole."""
    allowed, lead, frame = options.solver_bytes, shape[:-2], shape[-2:]

    def fits(rows: int, cols: int, runs: int = 1, each: Settings = settings) -> bool:
        # The first test spares a huge image the estimate, which may itself need much memory.
        plausible = 32 * rows * cols * math.prod(lead) < allowed
        return plausible and runs * needed_bytes((*lead, rows, cols), psf, each) <= allowed

    if fits(frame[0], frame[1]) if options.tile == "auto" else max(frame) <= options.tile:
        return None
    optics = Optics(psf, (*lead, 1, 1), settings)
    overlap = optics.overlap if options.overlap == "auto" else options.overlap

    def cut(side: int) -> Layout:
        periodic = settings.boundary == "periodic"
        return Layout(*(Axis(n, math.ceil(n / side), overlap, periodic) for n in frame))

    if options.tile != "auto":
        return cut(options.tile)
    guide = make_settings(settings, prior="auto")
    # Room for two tiles at once is preferred, as long as the overlap is not most of the work.
    for runs, least in ((2, 4 * overlap), (1, 0)):
        for layout in (cut(side) for side in _SIDES if side >= least):
            window = layout.rows.longest, layout.cols.longest
            if fits(*window, runs) and fits(*window, each=guide):
                return layout
    raise ConvinvError(
        f"Not even the smallest tile with its overlap of {overlap} pixels fits in the memory "
        "allowed: raise memory_gb, crop the PSFs (psf_crop), or set a smaller overlap."
    )
