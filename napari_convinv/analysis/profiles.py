"""Intensity along a line, the FWHM of its peak, and a feature to draw the line through."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_FEATURE_SIGMAS_PX = (1.5, 4.0)
_BORDER_FRACTION = 0.1
_LEAST_HALF_LENGTH_PX, _MOST_HALF_LENGTH_PX = 10, 64
_HALF_LENGTH_IN_FWHM = 2.5


class Profile(NamedTuple):
    """Intensities at evenly spaced distances from the start of a line; NaN outside the image."""

    distance: np.ndarray
    intensity: np.ndarray


class Peak(NamedTuple):
    """The distances of a peak's maximum and of its two half-maximum crossings."""

    position: float
    left: float
    right: float
    half_maximum: float
    """The intensity at the crossings."""

    @property
    def fwhm(self) -> float:
        return self.right - self.left


def line_profile(
    image: Any, ends: ArrayLike, length: float | None = None, width: int = 1
) -> Profile:
    """Sample `image` along a line, about once a pixel, by bilinear interpolation.

    Parameters
    ----------
    image
        ``(rows, cols)``, or ``(rows, cols, colours)``, whose red, green and blue are averaged. Of a
        lazy array, only the line's bounding box is read.
    ends
        The row and the column of the line's start, then those of its end.
    length
        The line's length in the unit that distances are wanted in. Unset, they are in pixels.
    width
        How many pixels to average across the line.

    Examples
    --------
    >>> line_profile(np.eye(3), [(1, 0), (1, 2)]).intensity.tolist()
    [0.0, 1.0, 0.0]
    """
    from skimage.measure import profile_line

    # Rounding keeps a line of whole length, mapped from world coordinates, on its pixel centres.
    points, shape = np.round(np.asarray(ends, float), 3), np.array(image.shape[:2])
    low = np.clip(np.floor(points.min(0)) - width, 0, shape - 1).astype(int)
    high = np.clip(np.ceil(points.max(0)) + width, 0, shape - 1).astype(int) + 1
    window = grey_levels(image[low[0] : high[0], low[1] : high[1]])
    start, end = points - low
    intensity = profile_line(window, start, end, linewidth=width, order=1, mode="nearest")
    samples = np.linspace(points[0], points[1], len(intensity))
    intensity[((samples < -0.5) | (samples > shape - 0.5)).any(1)] = np.nan
    if length is None:
        length = float(np.linalg.norm(points[1] - points[0]))
    return Profile(np.linspace(0, length, len(intensity)), intensity)


def grey_levels(image: Any) -> np.ndarray:
    """A ``(rows, cols)`` image as floats; or the mean of red, green and blue on a third axis."""
    values = np.asarray(image, float)
    return values[..., :3].mean(-1) if values.ndim == 3 else values


def main_peak(profile: Profile, covering: float | None = None) -> Peak | None:
    """The most prominent peak, or the most prominent whose FWHM spans the distance `covering`.

    The half maximum lies half the peak's prominence below it (`scipy.signal.peak_widths`), so the
    background is the higher of the minima on its two sides. None if there is no such peak.

    Examples
    --------
    >>> main_peak(Profile(np.arange(5.0), np.array([7, 8, 9, 8, 7]))).fwhm
    2.0
    """
    from scipy.signal import find_peaks

    distance, intensity = (each[np.isfinite(profile.intensity)] for each in profile)
    # Interpolating a constant image leaves ripples at the level of rounding.
    least = 1e-9 * np.abs(intensity).max(initial=0)
    tops, found = find_peaks(intensity, prominence=least, width=0, rel_height=0.5)
    for index in np.argsort(-found["prominences"], kind="stable"):
        places = tops[index], found["left_ips"][index], found["right_ips"][index]
        position, left, right = map(float, np.interp(places, np.arange(len(distance)), distance))
        if covering is None or left <= covering <= right:
            return Peak(position, left, right, float(found["width_heights"][index]))
    return None


def compact_feature(image: np.ndarray) -> tuple[int, int]:
    """The row and column of a bright compact feature: the maximum of a difference of Gaussians.

    The image's border is left out, so that a line through the feature has room on either side.
    """
    from scipy.ndimage import gaussian_filter

    known = np.isfinite(image)
    filled = np.where(known, image, np.median(image[known]) if known.any() else 0).astype(float)
    narrow, wide = (gaussian_filter(filled, sigma) for sigma in _FEATURE_SIGMAS_PX)
    top, left = (int(_BORDER_FRACTION * side) for side in image.shape)
    response = (narrow - wide)[top : image.shape[0] - top, left : image.shape[1] - left]
    if not np.ptp(response):
        return image.shape[0] // 2, image.shape[1] // 2
    row, col = np.unravel_index(np.argmax(response), response.shape)
    return top + int(row), left + int(col)


def line_through(image: Any, row: int, col: int) -> np.ndarray:
    """The ends of a horizontal line, about five FWHM long, through the peak at this pixel."""

    def ends(half_length: int) -> np.ndarray:
        first, last = np.clip([col - half_length, col + half_length], 0, image.shape[1] - 1)
        return np.array([[row, first], [row, last]], float)

    longest = ends(_MOST_HALF_LENGTH_PX)
    peak = main_peak(line_profile(image, longest), covering=col - longest[0, 1])
    wanted = round(_HALF_LENGTH_IN_FWHM * peak.fwhm) if peak else _MOST_HALF_LENGTH_PX
    return ends(int(np.clip(wanted, _LEAST_HALF_LENGTH_PX, _MOST_HALF_LENGTH_PX)))
