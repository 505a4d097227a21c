"""What it takes to show a result fairly beside its measurements."""

from typing import Any

import numpy as np

_CONTRAST_SAMPLES = 20_000


def contrast_limits(image: np.ndarray) -> tuple[float, float]:
    """A range that a few hot or missing pixels do not stretch."""
    flat = image.reshape(-1)
    sample = flat[:: flat.size // _CONTRAST_SAMPLES | 1]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(sample, (0.1, 99.9)))
    high = high if high > low else float(np.nanmax(flat))
    return (low, high) if high > low else (low, low + (abs(low) or 1))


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
    for axis, (have, want) in enumerate(zip(seen.shape, image.shape, strict=True)):
        if have != want:
            seen = seen.take(np.linspace(0, have - 1, want).round().astype(int), axis)
    known = np.isfinite(seen)
    level, wanted = np.mean(seen, where=known, dtype=float), np.nanmean(image, dtype=float)
    if level > 0 and wanted > 0:
        seen *= wanted / level
    return seen
