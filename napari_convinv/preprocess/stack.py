"""One stack's raw frames and its detector corrections, read a window at a time.

`screen` settles the flat field's level and the bad pixels for the whole stack. Every window that is
read afterwards is therefore corrected alike, however the stack is cut.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import NoSignalError
from napari_convinv.model.arrays import in_memory, read_window
from napari_convinv.model.blur import Blur
from napari_convinv.model.boundary import has_seam
from napari_convinv.preprocess import faults
from napari_convinv.solver.settings import Settings

Array = np.ndarray
Window = tuple[range, range]

MOST_SCREENED = 2**24
"""The most values that `screen` holds at once. A larger stack is subsampled, and read in blocks."""
# No sensitivity is this far above 1: such a flat field is in counts.
_COUNTS = 4.0
# Gaussian widths, in pixels, that tell the scene from the noise and a flat field from its pattern.
_SCENE_PX, _FLAT_PX = 0.8, 5.0


@dataclass(frozen=True, eq=False)
class Screening:
    """What `screen` settles for a whole stack."""

    flat_level: float = 1.0
    """What the flat field is divided by."""
    ceiling: float = math.inf
    """Raw values at or above it are saturated or clipped."""
    blank: tuple[int, ...] = ()
    """The frames that are left out."""
    fill: Array = field(default_factory=lambda: np.zeros(0, bool))
    """Where a constant fill is left out, at every `stride`-th pixel from `corner`; or empty."""
    corner: tuple[int, ...] = (0, 0)
    stride: int = 1
    diagnostics: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True, eq=False)
class Stack:
    """The K frames or volumes of one channel at one time. The corrections broadcast to them."""

    raw: Any
    """``(K, *frame)``, perhaps lazy."""
    dark: Array | float = 0.0
    flat: Array | None = None
    dead_pixels: Array | None = None
    is_periodic: bool = False
    screening: Screening = field(default_factory=Screening)

    @property
    def whole(self) -> Window:
        return range(self.raw.shape[-2]), range(self.raw.shape[-1])

    def read(self, rows: range, cols: range) -> tuple[Array, Array | None]:
        """The dark-subtracted, flat-fielded values of a window, and what they were divided by.

        Both are float64. Bad pixels are NaN, and so are those outside a frame that does not wrap.
        """
        raw, valid = self.read_raw(rows, cols)
        dark = self._window(self.dark, rows, cols) if np.ndim(self.dark) else self.dark
        values = np.subtract(raw, dark, dtype=float)
        values[~valid] = np.nan
        if self.flat is None:
            return values, None
        flat = self._window(self.flat, rows, cols)
        flat = np.where(_is_lit(flat), flat / self.screening.flat_level, 1.0).astype(float)
        return values / flat, flat

    def read_raw(self, rows: range, cols: range) -> tuple[Array, Array]:
        """The raw values of a window, and which of them are usable."""
        raw, found = read_window(self.raw, rows, cols), self.screening
        valid = np.isfinite(raw)
        if np.ndim(self.dark):
            valid &= np.isfinite(self._window(self.dark, rows, cols))
        if self.flat is not None:
            valid &= _is_lit(self._window(self.flat, rows, cols))
        if self.dead_pixels is not None:
            valid &= self._window(self.dead_pixels, rows, cols) == 0
        if found.ceiling < math.inf:
            valid &= raw < found.ceiling
        valid[list(found.blank)] = False
        if found.fill.size:
            axes = zip((rows, cols), self.whole, found.corner, found.fill.shape[-2:], strict=True)
            down, across = (
                np.clip((np.array(span) % len(whole) - corner) // found.stride, 0, size - 1)
                for span, whole, corner, size in axes
            )
            valid &= ~found.fill[..., down[:, None], across]
        if not self.is_periodic:
            for lines, span, whole in zip((valid.mT, valid), (rows, cols), self.whole, strict=True):
                if span.start < 0 or span.stop > whole.stop:
                    lines &= np.isin(span, whole)
        return raw, valid

    def loaded(self) -> "Stack":
        """The same stack in memory, for one that is read whole more than once."""
        return replace(self, raw=np.ascontiguousarray(in_memory(self.raw)))

    def _window(self, correction: Any, rows: range, cols: range) -> Array:
        return read_window(np.broadcast_to(correction, self.raw.shape), rows, cols)


@dataclass(frozen=True, eq=False)
class Frames:
    """A chunk's corrected measurements, with all else that is given of its pixels."""

    values: Array
    """``(K, *frame)`` in float64 and the data's own units; NaN where left out."""
    blur: Blur
    sensitivity: Array | None = None
    """What each pixel of `values` has been divided by, if anything."""
    maps: Array | None = None
    """For blur that varies, `Blur.maps` of these pixels."""
    support: Array | None = None
    initial_image: Array | None = None
    background: Array | None = None
    """If it was given as a frame."""
    core: tuple[slice, slice] = (slice(None), slice(None))
    """The rows and columns that no other chunk counts."""


def screen(stack: Stack, blur: Blur, settings: Settings, window: Window | None = None) -> Stack:
    """`stack` with its `Screening`: find its saturated and faulty pixels, and check its edges.

    Faults are left out in an adaptive run, and only reported in any other. A very large stack is
    judged by its `window`, if one is given.
    """
    shape, flat = stack.raw.shape, stack.flat
    window = window if window and math.prod(shape) > MOST_SCREENED else stack.whole
    stride = math.ceil(math.sqrt(math.prod((*shape[:-2], *map(len, window))) / MOST_SCREENED))
    base = Screening(1.0 if flat is None else flat_level(flat), corner=(window[0][0], window[1][0]))
    stack = replace(stack, screening=base)
    raw, usable = stack.read_raw(window[0][::stride], window[1][::stride])
    ceiling = _ceiling(raw, settings)
    valid = usable & (raw < ceiling) if ceiling < math.inf else usable
    blank = faults.blank_frames(raw, valid, blur, stride)
    valid = (valid.T & ~blank).T if blank.any() else valid
    # A mask has sharp edges, and dark areas behind it, of its own.
    is_picture = blur.coding is None
    fill = faults.constant_fill(raw, valid, blur, stride) if is_picture else base.fill
    found = replace(base, blank=tuple(np.flatnonzero(blank).tolist()), fill=fill, stride=stride)

    saturated, count, total, tops = 0, 0, 0.0, []
    for block in _blocks(window, stride):
        if stride > 1 or blank.any() or fill.size:
            raw, usable = replace(stack, screening=found).read_raw(*block)
        valid = usable & (raw < ceiling) if ceiling < math.inf else usable
        saturated += int(np.count_nonzero(usable)) - (known := int(np.count_nonzero(valid)))
        count += known
        tops.append(faults.highest_values(raw.ravel() if known == raw.size else raw[valid]))
        if settings.noise == "poisson":
            total += float(np.sum(stack.read(*block)[0], where=valid))
    if not count:
        raise NoSignalError(
            "Every pixel is NaN, dead or saturated: check the measurements, dead_pixels "
            "and saturation."
        )
    if settings.noise == "poisson" and total <= 0:
        raise NoSignalError(
            "Poisson noise needs counts above zero, and the mean is not: "
            "check dark, or use Gaussian noise."
        )
    clipping = faults.clipping(tops, count) if min(shape[-2:]) >= faults.SMALLEST_SIDE else None
    diagnostics = [
        *_diagnose_saturation(saturated * (settings.saturation is None), ceiling),
        *faults.diagnose_faults(blank, fill, clipping, settings.is_adaptive),
    ]
    if settings.is_adaptive:
        ceiling = clipping[0] if clipping else ceiling
    stack = replace(
        stack, screening=replace(found if settings.is_adaptive else base, ceiling=ceiling)
    )
    if stack.is_periodic and window == stack.whole and is_picture:
        diagnostics += _diagnose_seams(stack, blur)
    return replace(stack, screening=replace(stack.screening, diagnostics=tuple(diagnostics)))


def flat_level(flat: Array) -> float:
    """What a flat field is divided by: its mean if it is in counts, and 1 if it holds factors."""
    if not (lit := _is_lit(flat)).any():
        raise NoSignalError("The flat field has no value above zero: give an evenly lit frame.")
    mean = float(np.mean(flat, where=lit, dtype=float))
    return mean if mean > _COUNTS else 1.0


def with_detector_noise(values: Array, sensitivity: Array | float) -> Array:
    """Flat-fielded `values` with their noise as uniform as on the detector, to estimate it from.

    Multiplying back would print the flat field's pattern on the scene, where it passes for noise.
    So only the high-pass part is; the rest is multiplied by a smoothed flat field. NaN stays NaN.
    """
    if not np.ndim(sensitivity):
        return values * sensitivity
    weights = np.isfinite(values) * sensitivity**2
    scene = _smoothed(np.nan_to_num(values) * weights, _SCENE_PX)
    scene /= _smoothed(weights, _SCENE_PX) + 1e-30
    broad = _smoothed(np.broadcast_to(sensitivity, values.shape), _FLAT_PX)
    return ((values - scene) * sensitivity + scene * broad).astype(values.dtype)


def _smoothed(images: Array, width: float) -> Array:
    return ndimage.gaussian_filter(images, width, axes=(-2, -1))


def _is_lit(flat: Array) -> Array:
    return np.isfinite(flat) & (flat > 0)


def _ceiling(raw: Array, settings: Settings) -> float:
    """The saturation level: as given, or else the largest value of an integer type."""
    if settings.saturation is not None:
        return settings.saturation
    is_limited = raw.dtype.kind in "iu" and raw.min() < np.iinfo(raw.dtype).max
    return np.iinfo(raw.dtype).max if is_limited else math.inf


def _blocks(window: Window, count: int) -> Iterator[Window]:
    """`window` in `count` by `count` parts."""
    sides = (-(-len(span) // count) for span in window)
    parts = [
        [s[i : i + n] for i in range(0, len(s), n)] for s, n in zip(window, sides, strict=True)
    ]
    return itertools.product(parts[0], parts[1])


def _diagnose_saturation(count: int, ceiling: float) -> Iterator[Diagnostic]:
    if count:
        yield Diagnostic(
            "saturated-pixels",
            "warning",
            f"{count} pixels at {ceiling} were masked as saturated. If they are not, set "
            "saturation higher.",
        )


def _diagnose_seams(stack: Stack, blur: Blur) -> Iterator[Diagnostic]:
    (rows, cols), edges = stack.whole, range(-2, 2)
    axes = zip((-2, -1), ((edges, cols), (rows, edges)), blur.edge_profiles[-2:], strict=True)
    for axis, window, spread in axes:
        is_large = stack.raw.shape[axis] >= 12 and math.prod(stack.raw.shape) >= 300
        if is_large and has_seam(np.moveaxis(stack.read(*window)[0], axis, 0), spread):
            yield Diagnostic(
                "not-periodic",
                "error",
                "The image is not periodic, since light enters from outside the frame: set "
                "boundary to open.",
                {"boundary": "open"},
            )
            return
