"""Which points of an image can stand for its PSF, and the PSF that they give."""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from napari_convinv.errors import ConvinvError
from napari_convinv.optics.points.field import Field
from napari_convinv.optics.points.profile import ProfileFit
from napari_convinv.optics.points.stamps import average, misfits, neighbours
from napari_convinv.optics.window import checked_shape
from napari_convinv.options import Options, option

_WINDOW_WIDTHS, _LEAST_SIDE = 5, 15
_ENCLOSED_FRACTION = 0.99
_CROWDED_WIDTHS = 3
# Points below this share of the bright ones add more stray light than they remove noise.
# The bright ones are the fifth best point, or among fewer, the best.
_FAINT_SHARE, _QUORUM = 0.05, 5
# A point is odd at this many times the median misfit, if that is above the floor.
_ODD_FACTOR, _ODD_FLOOR = 2.5, 0.06
_UNALIKE = 0.2
_CUT_OFF_SHARE = 0.1
_REASON_WORDS = {
    "odd": "atypical in shape",
    "missing pixels": "with missing pixels",
    "crowded": "too close to another",
    "faint": "too faint",
}
_CURES = {
    "saturated": "expose for less time, or set saturation higher",
    "at the edge": "record a larger field or a deeper stack",
    "missing pixels": "fill the NaN pixels",
    "crowded": "use a sparser sample",
    "faint": "expose for longer, or lower min_snr",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class PointOptions(Options):
    """The options of `find_points` and `psf_from_points`."""

    shape: tuple[float, ...] | None = option(
        None,
        "The size of the PSF window, as rows, cols or planes, rows, cols. If unset, it follows "
        "the extent of the PSF.",
        unit="px",
        minimum=1,
    )
    saturation: float | None = option(
        None,
        "Beads or stars that reach this value are rejected. If unset, saturation is detected from "
        "flat-topped peaks and full-scale values.",
        label="Saturation level",
    )
    min_snr: float = option(
        10.0,
        "The lowest peak signal-to-noise ratio of a usable bead or star, measured in the smoothed "
        "image.",
        label="Minimum SNR",
        minimum=5,
        advanced=True,
    )
    max_points: int = option(
        100,
        "Average at most this many beads or stars, the brightest first.",
        label="Maximum points",
        minimum=1,
        advanced=True,
    )


@dataclass(frozen=True, eq=False)
class Points:
    """The peaks of an image, the brightest first. `str` gives a tally."""

    positions: np.ndarray
    """``(count, axes)``, in pixels."""
    reasons: tuple[str, ...]
    """Why each was dropped: "saturated", "at the edge", "missing pixels", "crowded", "odd" or
    "faint". It is empty for a point that is kept."""

    @property
    def kept(self) -> np.ndarray:
        """The positions of the points that are fit to use."""
        return self.positions[[not reason for reason in self.reasons]]

    def __str__(self) -> str:
        dropped = Counter(filter(None, self.reasons)).most_common()
        rejected = ", ".join(f"{n} {_REASON_WORDS.get(reason, reason)}" for reason, n in dropped)
        return f"{len(self.kept)} kept" + (f"; rejected: {rejected}" if rejected else "")


def find_points(image: Any, **options: Any) -> Points:
    """Find the beads or stars in an image, and judge which of them can be used to measure its PSF.

    Parameters
    ----------
    image : array or Cube
        ``(rows, cols)`` or ``(planes, rows, cols)``.
    **options
        Those of `PointOptions`.

    Returns
    -------
    Points

    Notes
    -----
    A peak that does not stand out from the halo of a brighter one is one of its speckles, rings or
    axial lobes, and is not listed.

    | A point is dropped as | When |
    |---|---|
    | saturated | It reaches `saturation`; unset, a full count such as 4095, or a flat top |
    | at the edge | Its core is cut by the frame or by the end of the stack |
    | missing pixels | Its core holds a NaN |
    | crowded | It is in a bright halo, or another of a quarter its height is within three widths |
    | odd | Its shape is atypical, far from the median one: a clump, a galaxy |
    | faint | It is below `min_snr`, far below the bright ones, or past the `max_points` brightest |

    Examples
    --------
    >>> from scipy import ndimage
    >>> image = np.zeros((64, 64))
    >>> image[[20, 40, 0], [20, 45, 30]] = 9, 8, 7
    >>> print(find_points(ndimage.gaussian_filter(image, 1.5)))
    2 kept; rejected: 1 at the edge
    """
    return _judge(Field(image), PointOptions(**options))


def psf_from_points(
    image: Any, shape: Any = None, points: Any = None, **options: Any
) -> np.ndarray:
    """Measure a PSF from beads or stars: remove the background, align them, and average.

    Parameters
    ----------
    image : array or Cube
        ``(rows, cols)`` or ``(planes, rows, cols)``, with the pixels of the images to be restored.
    shape : tuple of int, optional
        The PSF's, with as many axes. By default it holds 99% of the light that is detected, with
        its halo or its cones, and is at least five times the points' width.
    points : array, optional
        Positions ``(count, axes)`` to use in place of those that `find_points` keeps. Each need
        only lie on its point; none is dropped.
    **options
        The others of `PointOptions`.

    Returns
    -------
    ndarray
        It sums to 1, and is centred at ``size // 2`` along each axis.

    Notes
    -----
    Hot pixels are left out. As in PSF photometry, one radial profile is fitted to all the sources
    at once, with a smooth background, by robust least squares. Each point is then cut out with its
    neighbours subtracted, and aligned by quintic splines. What their mean adds to the profile, such
    as speckles and aberrations, is kept by Wiener shrinkage where it exceeds the noise.

    The beads' own size stays in the PSF, and points under two pixels wide come out a little broad.
    A halo that fills the frame is hard to tell from the background, so leave room around it.

    Examples
    --------
    >>> from scipy import ndimage
    >>> image = np.zeros((64, 64))
    >>> image[[20, 40], [20, 45]] = 9, 8
    >>> psf = psf_from_points(ndimage.gaussian_filter(image, 1.5), shape=(11, 11))
    >>> psf.shape, psf.argmax().item()
    ((11, 11), 60)
    """
    settings, field = PointOptions(shape=shape, **options), Field(image)
    if shape is not None:
        shape = checked_shape(shape, field.raw.ndim, "the image of points")
    centres = _usable(_judge(field, settings)) if points is None else _given(field, points)
    fit = ProfileFit(field, centres)
    psf = average(fit, shape or _window(fit))
    if np.median(misfits(field, centres)) > _UNALIKE:
        warnings.warn(
            "The points differ much in shape, so they may not be point sources: give an image of "
            "sub-resolution beads or of stars, or mark the good ones.",
            stacklevel=2,
        )
    rim = max(psf.take([0, -1], axis).max() for axis in range(psf.ndim)) / psf.max()
    if rim > _CUT_OFF_SHARE:
        warnings.warn(
            f"The PSF is cut off at {rim:.0%} of its peak: give a larger shape.", stacklevel=2
        )
    return psf


def _window(fit: ProfileFit) -> tuple[int, ...]:
    """The shape that holds the light of the profile, by its curve of growth."""
    depths = fit.sources[: fit.count, 0]
    half = int(min(depths.max(), len(fit.light) - 1 - depths.min()) + 0.5)
    planes = np.s_[max(fit.depth - half, 0) : fit.depth + half + 1]
    flux = fit.profile[planes] * fit.areas
    by_depth = np.bincount(np.abs(np.arange(len(flux)) - len(flux) // 2), flux.sum(1))
    depth, ring = (
        np.argmax(np.cumsum(each) >= _ENCLOSED_FRACTION * each.sum())
        for each in (by_depth, flux.sum(0))
    )
    sides = 2 * np.ceil([depth, fit.radii[ring], fit.radii[ring]]) + 1
    sides = np.maximum(sides, np.maximum(_WINDOW_WIDTHS * fit.width, _LEAST_SIDE))
    sides = np.minimum(sides, np.array(fit.light.shape) - 1) // 2 * 2 + 1
    return tuple(map(int, sides[-fit.field.raw.ndim :]))


def _usable(points: Points) -> np.ndarray:
    if not len(points.kept):
        cures = [cure for reason, cure in _CURES.items() if reason in points.reasons]
        raise ConvinvError(
            f"No bead or star is usable ({points}): {'; '.join(cures)}; or mark some yourself."
        )
    return points.kept


def _given(field: Field, points: Any) -> np.ndarray:
    shape = field.raw.shape
    try:
        places = np.array(points, float, ndmin=2)
    except (TypeError, ValueError):
        places = np.empty(0)
    if not places.size or places.shape[1:] != (len(shape),):
        raise ConvinvError(f"Give at least one point, as a row of {len(shape)} pixel coordinates.")
    centres = []
    for place in places:
        shown = ", ".join(f"{each:.0f}" for each in place)
        if not np.all((place > -0.5) & (place < np.array(shape) - 0.5)):
            raise ConvinvError(f"The point ({shown}) is outside the image {shape}: remove it.")
        centres.append(field.centre(place))
        if field.height(centres[-1]) < field.threshold:
            raise ConvinvError(f"There is no bead or star at ({shown}): move or remove that point.")
    return np.array(centres)


def _judge(field: Field, options: PointOptions) -> Points:
    positions, reasons = [], []
    good: list[int] = []
    ceiling = _ceiling(field) if options.saturation is None else options.saturation
    least = options.min_snr * field.smooth_noise
    for peak, height, in_halo in zip(field.peaks, field.heights, field.in_halo, strict=True):
        if height < least or len(good) == options.max_points:
            positions.append(peak)
            reasons.append("faint")
            continue
        positions.append(field.centre(peak))
        reasons.append(_flaw(field, positions[-1], ceiling) or ("crowded" if in_halo else ""))
        if not reasons[-1]:
            good.append(len(reasons) - 1)
            if len(good) == _QUORUM:
                least = max(least, _FAINT_SHARE * height)
    if len(good) < _QUORUM:
        for index in good:
            if field.heights[index] < _FAINT_SHARE * field.heights[good[0]]:
                reasons[index] = "faint"
        good = [index for index in good if not reasons[index]]
    places = np.array(positions, float)
    if good:
        errors = misfits(field, places[good])
        for index in np.compress(errors > max(_ODD_FACTOR * np.median(errors), _ODD_FLOOR), good):
            reasons[index] = "odd"
    return Points(places, tuple(reasons))


def _flaw(field: Field, centre: np.ndarray, ceiling: float) -> str:
    core = field.box(centre, field.width)
    if np.any(field.raw[core] >= ceiling):
        return "saturated"
    room = np.minimum(centre, np.array(field.raw.shape) - 1 - centre)
    if np.any(room < field.width * np.array([0.75, 1.5, 1.5])[-len(room) :]):
        return "at the edge"
    if not np.isfinite(field.raw[field.box(centre, field.width / 2)]).all():
        return "missing pixels"
    crowded = np.any(np.linalg.norm(neighbours(field, centre), axis=1) < _CROWDED_WIDTHS)
    return "crowded" if crowded else ""


def _ceiling(field: Field) -> float:
    """The largest value, if it is a converter's full count or a flat top; or else infinity."""
    top = field.raw[field.known].max().item()
    labels, _ = ndimage.label(field.raw == top)
    flat = np.bincount(labels[labels > 0]).max()
    # A point midway between pixels has two, four or eight equal ones; low counts tie by chance.
    tied = flat > 2 and flat not in (4, 2**field.raw.ndim) and (top > 50 or top % 1)
    return top if tied or top + 1 in 2 ** np.arange(8, 33) else np.inf
