"""Where a measured PSF's wings end and the background begins."""

import numpy as np

from napari_convinv.optics.points.field import spread

_ANNULUS_KNOTS, _DETECTION_SIGMAS = 4, 2.5


def without_pedestal(
    profile: np.ndarray, precision: np.ndarray, radii: np.ndarray, core_area: float
) -> np.ndarray:
    """A radial `profile` ``(depths, radii)``, less the level of a sky annulus in each plane.

    Wings fall with radius and a pedestal does not, so they end after the last annulus that is
    significantly brighter than the next. The result is a mean over the possible ends, weighted by
    that significance, and so varies continuously with the data. Away from the focus, which is the
    middle plane, the end can only move outwards. Once a cone of light leaves no room for a sky
    annulus, the level of the last plane that had one is used.
    """
    focus, knots = len(profile) // 2, np.arange(profile.shape[1])
    last = len(radii) - 1 - _ANNULUS_KNOTS
    annulus = (knots[:, None] - knots[: last + 1]) // _ANNULUS_KNOTS
    inside, inside_variance = _means(profile, precision, annulus == -1)
    outside, outside_variance = _means(profile, precision, annulus == 0)
    sky, _ = _means(profile, precision, annulus == 1)
    sky[:, -_ANNULUS_KNOTS:] = outside[:, -1:]
    errors = np.sqrt(inside_variance + outside_variance)
    # A nebula can pass for a wide halo, so the evidence must grow with the flux that is claimed,
    # in units of the core's. True wings fade, and their outer falls vouch for the inner ones.
    claimed = np.hypot(inside - outside, errors) * np.pi * radii[: last + 1] ** 2
    stakes = claimed / (core_area * np.ptp(profile[focus]))
    falls = (inside - outside) / (errors * np.sqrt(1 + stakes))
    falls[:, 0] = np.inf
    # How surely the wings go on past each radius: not at all at the threshold, fully at twice it.
    beyond = np.clip(falls / _DETECTION_SIGMAS - 1, 0, 1)
    beyond = np.maximum.accumulate(beyond[:, ::-1], 1)[:, ::-1]
    # Wings that still fall at the frame's edge go on as those of diffraction do, with radius^-3.
    fall = (inside - outside)[focus, last] * beyond[focus, last]
    floor = outside[focus, last] - fall / ((radii[-1] / radii[-1 - _ANNULUS_KNOTS]) ** 3 - 1)
    kept = np.zeros_like(profile)
    for planes in (range(focus, len(profile)), range(focus, -1, -1)):
        extent, level = beyond[focus], floor
        for plane in planes:
            extent = np.maximum(extent, beyond[plane])
            ends, unbounded = -np.diff(extent), extent[-1]
            bounded = (profile[plane, :, None] - sky[plane, 1:]) * (annulus[:, 1:] < 1)
            kept[plane] = bounded @ ends + unbounded * (profile[plane] - level)
            level = ends @ sky[plane, 1:] + unbounded * level
    return kept * (precision > 0)


def excess_noise(residual: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """How far the error of a sum over an aperture of each radius exceeds that of white noise.

    It is measured in empty apertures: square blocks of each plane of a standardised `residual`.
    """
    excess = [1.0]
    while min(residual.shape[1:]) >= 8:
        planes, rows, cols = residual.shape
        even = residual[:, : rows // 2 * 2, : cols // 2 * 2]
        residual = even.reshape(planes, rows // 2, 2, cols // 2, 2).sum((2, 4)) / 2
        excess.append(max(spread(residual.ravel()), excess[-1]))
    return np.interp(radii, 2 ** np.arange(len(excess)), excess)


def _means(
    profile: np.ndarray, precision: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean over the knots that each column of `members` marks, and its variance."""
    variance = 1 / (precision @ members + 1e-30)
    return (precision * profile) @ members * variance, variance
