"""What it takes to show a result fairly beside its measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.cube import Cube

ASINH_RANGE = 100
"""An asinh stretch's range, over that in which it is nearly linear."""
_CONTRAST_SAMPLES = 20_000
# A sky is nearly black on a linear scale: this percentile is below this grey level.
_SKY_PERCENTILE, _SKY_GREY = 85, 0.1


@dataclass(frozen=True)
class Stretch:
    """Maps intensities to grey levels between two `limits`: linearly, or by asinh for a sky."""

    limits: tuple[float, float]
    is_asinh: bool = False

    @classmethod
    def of(cls, image: np.ndarray) -> "Stretch":
        """Asinh for bright sources on a faint background whose noise is not clipped at zero."""
        low, high = limits = contrast_limits(image)
        if not (sample := _finite_sample(image)).size:
            return cls(limits)
        dark, median, bright = np.percentile(sample, (5, 50, _SKY_PERCENTILE))
        is_sky = dark < median and bright - low < _SKY_GREY * (high - low)
        return cls((float(dark), high), True) if is_sky else cls(limits)

    def __call__(self, values: Any) -> np.ndarray:
        """Grey levels from 0 to 1."""
        low, high = self.limits
        linear = np.clip((np.asarray(values) - low) / (high - low), 0, 1)
        if not self.is_asinh:
            return linear
        return np.arcsinh(ASINH_RANGE * linear) / np.arcsinh(ASINH_RANGE)


def sky_stretch(cube: Cube) -> Stretch | None:
    """The asinh stretch of one image in memory that looks like a sky; else None."""
    is_microscopy = cube.optics or (cube.pixel_size_m and "sky" not in cube.header)
    if is_microscopy or cube.data.shape[:-2] != (1,) or not isinstance(cube.data, np.ndarray):
        return None
    stretch = Stretch.of(cube.data)
    return stretch if stretch.is_asinh else None


def contrast_limits(image: np.ndarray) -> tuple[float, float]:
    """A range that a few hot or missing pixels do not stretch."""
    if not (sample := _finite_sample(image)).size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(sample, (0.1, 99.9)))
    high = high if high > low else float(np.nanmax(image))
    return (low, high) if high > low else (low, low + (abs(low) or 1))


def _finite_sample(image: np.ndarray) -> np.ndarray:
    sample = image.flat[:: image.size // _CONTRAST_SAMPLES | 1]
    return sample[np.isfinite(sample)]


def before_image(measurements: Any, image: np.ndarray, dark: Any = None) -> np.ndarray:
    """The measurements in the shape and at the mean level of the result `image`.

    One contrast then serves both, whatever the PSFs sum to. Where the two differ in their number
    of planes, each plane of `image` is given the measurement at the same place in its stack.
    """
    seen = np.array(measurements, np.float32)
    if dark is not None:
        seen -= np.reshape(dark, (-1, 1, 1)) if np.ndim(dark) == 1 else dark
    if seen.size == image.size:
        seen = seen.reshape(image.shape)
    if seen.ndim > image.ndim:
        seen = seen.reshape(-1, *seen.shape[1 - image.ndim :])
    for axis, (have, want) in enumerate(zip(seen.shape, image.shape, strict=True)):
        if have != want:
            seen = seen.take(np.linspace(0, have - 1, want).round().astype(int), axis)
    known = np.isfinite(seen)
    level, wanted = np.mean(seen, where=known, dtype=float), np.nanmean(image, dtype=float)
    if level > 0 and wanted > 0:
        seen *= wanted / level
    return seen
