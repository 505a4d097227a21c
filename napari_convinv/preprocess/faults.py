"""Pixels that hold no measurement though they are not marked: blank frames, fill and clipping.

All work on raw values ``(K, *frame)``, and on those of them that are `valid`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from napari_convinv.diagnostics import Diagnostic, Fix
from napari_convinv.model.blur import Blur
from napari_convinv.tuning import Fitted

Array = np.ndarray
Histogram = tuple[Array, Array]
"""Distinct values in ascending order, and how often each occurs."""

# Raising one of the first four finds more faults; raising any other finds fewer.
BLANK_CONTRAST: Fitted[float] = 0.1
"""A blank frame's coarse contrast, over that of the others."""
BLANK_BAND_MISMATCH: Fitted[float] = 0.1
"""How far its spectral response may lie from the span of theirs."""
BLANK_PSF_AREA: Fitted[float] = 1 / 16
"""Its PSF's largest area, as a fraction of the frame."""
SHARP_PSF: Fitted[float] = 0.25
"""The fraction of a PSF's flux in its peak, beyond which a step into darkness may be real."""
FEWEST_FAULTY: Fitted[int] = 12
"""The fewest pixels of a fill, or at the clipping level."""
LEAST_VIEW_AREA: Fitted[float] = 0.4
"""What a fill must leave of the frame."""
LEAST_VIEW_SOLIDITY: Fitted[float] = 0.93
"""That area over the area of its convex hull."""
FILL_STEP: Fitted[float] = 1.5
"""The step from a fill into the image, over the next step within the image."""
CLIPPING_THRESHOLD: Fitted[float] = 3.0
"""The pixels at the highest value, over those at any of the next `FEWEST_FAULTY` values."""
SMALLEST_SIDE = 16
# Resampling mixes a fill with so many pixels beside it.
_RIM = 2
# Values count as continuous if the next `FEWEST_FAULTY` hold under so many times the top's.
_NEAREST = 20


def blank_frames(raw: Array, valid: Array, blur: Blur, stride: int = 1) -> Array:
    """Which frames have almost none of the coarse contrast that the others say they must have.

    `raw` may hold only every `stride`-th pixel.
    """
    count, psfs = len(raw), blur.modes
    none = np.zeros(count, bool)
    if count < 2 or min(raw.shape[-2:]) < SMALLEST_SIDE:
        return none
    measured = raw if valid.all() else np.where(valid, raw, 0)
    values, known = (x.reshape(count, -1, x.shape[-1]) for x in (measured, valid))
    edges = [np.linspace(0, size, 5, dtype=int)[:-1] for size in values.shape[1:]]
    flux, pixels = (
        np.add.reduceat(np.add.reduceat(x, edges[1], 2, float), edges[0], 1).reshape(count, -1)
        for x in (values, known)
    )
    if not pixels.all():
        return none
    sums = blur.mode_summary.sums[:count].reshape(count, blur.bands, -1).sum(-1)
    contrast = np.std(flux / pixels, 1) / np.maximum(np.abs(sums).sum(1), 1e-300)
    blank = contrast < BLANK_CONTRAST * np.median(contrast[contrast >= np.median(contrast)])
    for k in np.flatnonzero(blank):
        # It may see other bands than the rest, or through a blur that leaves no contrast.
        mix = np.linalg.lstsq(sums[~blank].T, sums[k], rcond=1e-2)[0]
        mismatch = np.linalg.norm(mix @ sums[~blank] - sums[k])
        is_implied = mismatch < BLANK_BAND_MISMATCH * np.linalg.norm(sums[k])
        area = np.sum(sums[k]) / (psfs[k].sum(0).max() or 1)
        if not is_implied or area > BLANK_PSF_AREA * raw[0].size * stride**2:
            return none
    return blank


def constant_fill(raw: Array, valid: Array, blur: Blur, stride: int = 1) -> Array:
    """A mask of constant areas at the rim that meet the image in a step, as no blurred scene can.

    It is empty if there are none. `raw` may hold only every `stride`-th pixel.
    """
    # Under a sharp PSF a step into darkness may be real, and does no harm if it is not.
    psf = np.abs(blur.modes[0].sum(0))
    if min(raw.shape[-2:]) < SMALLEST_SIDE or not psf.max() < SHARP_PSF * psf.sum():
        return np.zeros(0, bool)
    planes, mask = raw.reshape(-1, *raw.shape[-2:]), np.zeros(raw.shape, bool)
    for plane, known, out in zip(
        planes, *(x.reshape(planes.shape) for x in (valid, mask)), strict=True
    ):
        rim = np.concatenate([plane[0], plane[:, -1], plane[-1, ::-1], plane[::-1, 0]])
        repeated = rim[2:][(rim[2:] == rim[1:-1]) & (rim[2:] == rim[:-2])]
        levels, counts = np.unique(repeated, return_counts=True)
        if counts.max(initial=0) < FEWEST_FAULTY:
            continue
        level = levels[counts.argmax()]
        inner = ndimage.binary_erosion((plane == level) & known, np.ones((3, 3)), border_value=1)
        labels = ndimage.label(inner)[0]
        outer = np.unique(np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()]))
        area = ndimage.binary_dilation(np.isin(labels, outer[outer > 0]), np.ones((3, 3)))
        if area.sum() < FEWEST_FAULTY or not _is_field_of_view(~area):
            continue
        # The step into the image, against the image's own steps over as many pixels.
        depth, heights = ndimage.distance_transform_cdt(~area), np.abs(plane - float(level))
        rings = [heights[known & (depth == index * -(-_RIM // stride))] for index in (1, 2)]
        if min(map(len, rings)) < FEWEST_FAULTY:
            continue
        near, far = map(np.median, rings)
        scatter = np.median(np.abs(np.diff(rings[0])))
        if near > FILL_STEP * max(abs(far - near), 2 * scatter):
            out |= depth <= _RIM - 1
    return mask if mask.any() else np.zeros(0, bool)


def _is_field_of_view(area: Array) -> bool:
    """Whether it is large and convex, as a rotated or shifted frame is and a cut-out is not."""
    if area.mean() < LEAST_VIEW_AREA:
        return False
    outline = np.argwhere(area & ~ndimage.binary_erosion(area))
    hull = ConvexHull(outline, qhull_options="QJ").volume
    return bool(area.sum() > LEAST_VIEW_SOLIDITY * hull)


def highest_values(values: Array) -> Histogram:
    """The top of the histogram of a block's `values`: as much as `clipping` needs."""
    # The top values of a sample bound those of all, which saves sorting the rest.
    sample, count = np.unique(values[:: 1 + values.size // 1024]), FEWEST_FAULTY + 1
    highest = values[values >= sample[-count]] if len(sample) >= count else values
    levels, counts = np.unique(highest, return_counts=True)
    return levels[-count:], counts[-count:]


def clipping(blocks: Sequence[Histogram], pixels: int) -> tuple[float, int] | None:
    """The clipping level and its count: a spike at the very top of a spread-out histogram.

    `blocks` are the `highest_values` of all the blocks, which have so many `pixels` together.
    """
    levels, index = np.unique(np.concatenate([each[0] for each in blocks]), return_inverse=True)
    counts = np.bincount(index, np.concatenate([each[1] for each in blocks]))
    clipped, below = int(counts[-1]), counts[-2::-1][:FEWEST_FAULTY].copy()
    if not FEWEST_FAULTY <= clipped < pixels / 2 or len(below) < FEWEST_FAULTY:
        return None
    below[-1] = min(below[-1], _NEAREST * clipped - below[:-1].sum())
    if below[-1] <= 0 or clipped < CLIPPING_THRESHOLD * (below.max() + 1):
        return None
    return levels[-1].item(), clipped


def diagnose_faults(
    blank: Array, fill: Array, clipped: tuple[float, int] | None, left_out: bool
) -> Iterator[Diagnostic]:
    """What was found. A fault that is not `left_out` is an error."""

    def fault(code: str, finding: str, advice: str, fix: Fix) -> Diagnostic:
        if left_out:
            return Diagnostic(code, "warning", f"{finding}, so that was masked.")
        return Diagnostic(code, "error", f"{finding}: {advice}.", fix)

    adapt = {"adaptive": True}
    if blank.any():
        names = ", ".join(map(str, np.flatnonzero(blank)))
        subject = f"Measurement {names} is" if blank.sum() == 1 else f"Measurements {names} are"
        advice = "leave out what is blank, with its PSFs"
        yield fault("blank-frames", f"{subject} blank", advice, adapt)
    if fill.size:
        finding = f"{max(fill.mean(), 0.01):.0%} of the frame is a constant fill"
        yield fault("constant-fill", finding, "mark it in dead_pixels, or make it NaN", adapt)
    if clipped:
        level, count = clipped
        advice, fix = f"set saturation to {level}", {"saturation": level}
        yield fault("clipped-pixels", f"{count} pixels are clipped", advice, fix)
