"""Pixels and frames that hold no measurement though they are not marked: fill, clipping, blanks."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from napari_convinv import tuning

Array = np.ndarray
_SMALLEST_SIDE = 16
# Resampling mixes a fill with the pixels beside it.
_RIM = 2


class Fault(NamedTuple):
    """Part of the measurements that no scene explains."""

    where: Array
    finding: str
    cure: str

    @property
    def advice(self) -> str:
        """For a run that does not leave it out by itself."""
        return f"{self.finding}: {self.cure}."


def find_faults(raw: Array, valid: Array, psfs: Array, sums: Array) -> list[Fault]:
    """In ``(K, *frame)`` measurements as they were given, whose bank and its `sums` these are."""
    if min(raw.shape[-2:]) < _SMALLEST_SIDE:
        return []
    found = [_blank_frames(raw, valid, psfs, sums)]
    # Under a sharp PSF a step into darkness may be real, and does no harm if it is not.
    sharpest = np.abs(psfs[0].sum(0))
    is_blurred = sharpest.max() < tuning.SHARP_PSF * sharpest.sum()
    for find in (_filled_areas,) * bool(is_blurred) + (_clipped_highlights,):
        valid = valid if found[-1] is None else valid & ~found[-1].where
        found.append(find(raw, valid))
    return [fault for fault in found if fault]


def _blank_frames(raw: Array, valid: Array, psfs: Array, sums: Array) -> Fault | None:
    """A frame with almost none of the broad contrast that the others say it must have."""
    count = len(raw)
    if count < 2:
        return None
    measured = raw if valid.all() else np.where(valid, raw, 0)
    values, known = (x.reshape(count, -1, x.shape[-1]) for x in (measured, valid))
    edges = [np.linspace(0, size, 5, dtype=int)[:-1] for size in values.shape[1:]]
    light, pixels = (
        np.add.reduceat(np.add.reduceat(x, edges[1], 2, float), edges[0], 1).reshape(count, -1)
        for x in (values, known)
    )
    if not pixels.all():
        return None
    sums = sums[:count].reshape(count, psfs.shape[1], -1).sum(-1)
    contrast = np.std(light / pixels, 1) / np.maximum(np.abs(sums).sum(1), 1e-300)
    blank = contrast < tuning.BLANK_CONTRAST * np.median(contrast[contrast >= np.median(contrast)])
    for k in np.flatnonzero(blank):
        # It may see other bands than the rest, or through a blur that leaves no contrast.
        mix = np.linalg.lstsq(sums[~blank].T, sums[k], rcond=1e-2)[0]
        miss = np.linalg.norm(mix @ sums[~blank] - sums[k])
        is_implied = miss < tuning.BLANK_MISS * np.linalg.norm(sums[k])
        area = np.sum(sums[k]) / (psfs[k].sum(0).max() or 1)
        if not is_implied or area > tuning.BLANK_BLUR * raw[0].size:
            return None
    if not blank.any():
        return None
    names = ", ".join(map(str, np.flatnonzero(blank)))
    finding = (
        f"Measurement {names} is blank" if blank.sum() == 1 else f"Measurements {names} are blank"
    )
    return Fault((valid.T & blank).T, finding, "leave out what is blank, with its PSFs")


def _filled_areas(raw: Array, valid: Array) -> Fault | None:
    """A constant area at the rim that meets the picture in a step, as no blurred scene can."""
    planes, where = raw.reshape(-1, *raw.shape[-2:]), np.zeros(raw.shape, bool)
    for plane, known, out in zip(
        planes, *(x.reshape(planes.shape) for x in (valid, where)), strict=True
    ):
        rim = np.concatenate([plane[0], plane[:, -1], plane[-1, ::-1], plane[::-1, 0]])
        repeated = rim[2:][(rim[2:] == rim[1:-1]) & (rim[2:] == rim[:-2])]
        levels, counts = np.unique(repeated, return_counts=True)
        if counts.max(initial=0) < tuning.FEWEST_FAULTY:
            continue
        level = levels[counts.argmax()]
        same = (plane == level) & known
        inner = ndimage.binary_erosion(same, np.ones((3, 3)), border_value=1)
        labels = ndimage.label(inner)[0]
        outer = np.unique(np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()]))
        area = ndimage.binary_dilation(np.isin(labels, outer[outer > 0]), np.ones((3, 3)))
        if area.sum() < tuning.FEWEST_FAULTY or not _is_a_view(~area):
            continue
        # The step into the picture, against the picture's own steps over as many pixels.
        depth, heights = ndimage.distance_transform_cdt(~area), np.abs(plane - float(level))
        rings = [heights[known & (depth == index * _RIM)] for index in (1, 2)]
        if min(map(len, rings)) < tuning.FEWEST_FAULTY:
            continue
        near, far = map(np.median, rings)
        grain = np.median(np.abs(np.diff(rings[0])))
        if near > tuning.FILL_STEP * max(abs(far - near), 2 * grain):
            out |= depth <= _RIM - 1
    if not where.any():
        return None
    finding = f"{max(where.mean(), 0.01):.0%} of the frame is a constant fill"
    return Fault(where, finding, "mark it in dead_pixels, or make it NaN")


def _is_a_view(picture: Array) -> bool:
    """Whether it is large and convex, as a turned or moved frame is and a cut-out object is not."""
    if picture.mean() < tuning.VIEW_SHARE:
        return False
    outline = np.argwhere(picture & ~ndimage.binary_erosion(picture))
    hull = ConvexHull(outline, qhull_options="QJ").volume
    return bool(picture.sum() > tuning.VIEW_CONVEXITY * hull)


def _clipped_highlights(raw: Array, valid: Array) -> Fault | None:
    """A heap of pixels at the very top of data whose other values are spread out."""
    values = raw.ravel() if valid.all() else raw[valid]
    top = values.max() if values.size else np.float64(0)
    heap = int(np.count_nonzero(values == top))
    if not tuning.FEWEST_FAULTY <= heap < values.size / 2:
        return None
    below = values[values < top]
    nearest = np.partition(below, max(len(below) - 20 * heap, 0))[-20 * heap :]
    counts = np.unique(nearest, return_counts=True)[1]
    usual = counts[-tuning.FEWEST_FAULTY :].max(initial=0) + 1
    if len(counts) < tuning.FEWEST_FAULTY or heap < tuning.CLIPPED_HEAP * usual:
        return None
    return Fault(
        valid & (raw == top), f"{heap} pixels are clipped", f"set saturation to {top.item()}"
    )
