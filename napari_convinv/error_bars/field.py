"""A random field whose power spectrum varies in space, and the variances of its weighted sums.

    e = sum_b psi_b * (a_b z_b)

The psi_b are radial band-pass filters whose powers add up to 1, the z_b are white noise, and the
amplitude ``a_b(p)`` is a matrix across the bands. The amplitude acts before the filter. So a star's
pixels may each be uncertain while their sum, which its own fine subbands cancel in, is not.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_convinv.compiled import thread_count

Array = np.ndarray

_SUBBANDS_AN_OCTAVE = 1.5


@dataclass(frozen=True)
class Subbands:
    """A tight frame of radial filters on a periodic `grid` of rows and columns.

    The first passes only the mean. The others have raised-cosine power in log frequency.
    """

    grid: tuple[int, ...]

    def __len__(self) -> int:
        return 2 + math.ceil(_SUBBANDS_AN_OCTAVE * math.log2(max(*self.grid, 2) / 2))

    def powers(self, down: Array, along: Array) -> Iterator[Array]:
        """Each filter's power at these frequencies, in cycles a pixel."""
        radius = np.hypot(down, along)
        yield (radius == 0).astype(float)
        octaves = np.log2(np.maximum(radius, 1e-30) / 0.5)
        place = np.clip(len(self) - 1 + _SUBBANDS_AN_OCTAVE * octaves, 1, len(self) - 1)
        for index in range(1, len(self)):
            yield np.sin(np.pi / 2 * np.maximum(1 - np.abs(place - index), 0)) ** 2 * (radius > 0)

    def energies(self, weights: Array) -> Iterator[Array]:
        """``(psi_b * weights)^2`` on the grid, for each filter."""
        spectrum = fft.rfft2(weights, self.grid, workers=thread_count())
        for power in self.powers(fft.fftfreq(self.grid[0])[:, None], fft.rfftfreq(self.grid[1])):
            yield fft.irfft2(spectrum * np.sqrt(power), self.grid, workers=thread_count()) ** 2


class Source(NamedTuple):
    """One independent cause of error. Its maps are ``(planes, *grid)``."""

    power: Array
    """``(levels, subbands, S, S)``: the covariance's spectral density."""
    scale: Array
    """What `power` is multiplied by at each pixel."""
    level: Array
    """Each pixel's place along the first axis of `power`, which is interpolated linearly."""


@dataclass(frozen=True, eq=False)
class ErrorField:
    """The error of one stack's image, ``(S, planes, rows, cols)``, in the corner of its grid."""

    subbands: Subbands
    frame: tuple[int, ...]
    sources: list[Source]

    def variances(self, window: Array | None = None) -> Array:
        """Of each pixel, or of a convolution with `window`, as ``(S, planes, rows, cols)``."""
        window = np.ones((1, 1)) if window is None else window
        grid, first = self.subbands.grid, self.sources[0]
        bands, workers = first.power.shape[-1], thread_count()
        kernels = np.array([fft.rfft2(x, workers=workers) for x in self.subbands.energies(window)])
        variances = np.empty((bands, len(first.scale), *self.frame), np.float32)
        for plane in range(len(first.scale)):
            spectra = np.zeros((bands, *kernels[0].shape), complex)
            for source in self.sources:
                level, scale = source.level[plane], source.scale[plane]
                for index in range(int(level.min()), math.ceil(level.max()) + 1):
                    share = scale * np.maximum(1 - np.abs(level - index), 0)
                    spread = np.tensordot(source.power[index].diagonal(0, 1, 2).T, kernels, 1)
                    spectra += spread * fft.rfft2(share.astype(float), workers=workers)
            values = fft.irfft2(spectra, grid, workers=workers)
            variances[:, plane] = np.maximum(values[:, : self.frame[0], : self.frame[1]], 0)
        return variances

    def covariance(self, weights: Array) -> Array:
        """That of the bands' sums under `weights` ``(rows, cols)``, as ``(planes, S, S)``."""
        energies = np.array([each.ravel() for each in self.subbands.energies(weights)])
        first = self.sources[0]
        covariance = np.zeros((len(first.scale), *first.power.shape[-2:]))
        for power, scales, levels in self.sources:
            for plane, (scale, level) in enumerate(zip(scales, levels, strict=True)):
                lower, fraction = np.divmod(level.ravel(), 1)
                for step, share in enumerate((1 - fraction, fraction)):
                    places = np.minimum(lower.astype(int) + step, len(power) - 1)
                    weighted = energies * (share * scale.ravel())
                    sums = np.array([np.bincount(places, each, len(power)) for each in weighted])
                    covariance[plane] += np.tensordot(sums.T, power, 2)
        return covariance
