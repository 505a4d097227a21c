"""Random texture with detail at every scale, as natural images have."""

import numpy as np
from scipy import fft


def texture(random: np.random.Generator, size: int, slope: float) -> np.ndarray:
    """A square of mean 0 and variance 1 whose amplitude spectrum falls as frequency ** -slope."""
    cycles = size * np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size))
    spectrum = fft.rfft2(random.standard_normal((size, size))) / np.hypot(cycles, 2) ** slope
    field = fft.irfft2(spectrum, (size, size))
    return (field - field.mean()) / (field.std() or 1)
