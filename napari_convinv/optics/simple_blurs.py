"""Gaussian, Airy and defocus-disc PSFs, for instruments with no sieve."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from napari_convinv.optics.sampling import Sampling, average_pixels

_AIRY_HALF_MAXIMUM = 1.61634  # where (2 J1(x) / x)^2 is 1/2


def _gaussian(radius: np.ndarray, width: float, _step: float) -> np.ndarray:
    return 0.5 ** ((2 * radius / width) ** 2)


def _airy(radius: np.ndarray, width: float, _step: float) -> np.ndarray:
    x = np.maximum(2 * _AIRY_HALF_MAXIMUM * radius / width, 1e-9)
    return (2 * special.j1(x) / x) ** 2


def _disc(radius: np.ndarray, width: float, step: float) -> np.ndarray:
    """The rim fades over one sample, so that the disc grows smoothly with its width."""
    return np.clip((width / 2 - radius) / step + 0.5, 0, 1)


SIMPLE_BLURS: dict[str, Callable[[np.ndarray, float, float], np.ndarray]] = {
    "gaussian": _gaussian,
    "airy": _airy,
    "defocus-disc": _disc,
}
"""Brightness from the radius, the full width at half maximum and the sample step, in pixels."""


def simple_quadrants(name: str, sampling: Sampling, widths_px: np.ndarray) -> Iterator[np.ndarray]:
    """One quadrant for each of the widths, in order; see `Sampling.assemble`."""
    down, across, weights = sampling.quadrant_axes(nodes=7)
    radius = np.hypot(down[:, None], across)
    for width in widths_px.ravel():
        yield average_pixels(SIMPLE_BLURS[name](radius, width, 1 / len(weights)), weights)
