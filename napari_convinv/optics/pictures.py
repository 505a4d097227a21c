"""Curves and images that describe a sieve or a PSF bank."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_convinv.optics.aperture import Aperture


class Curves(NamedTuple):
    """Curves that share an abscissa, which is the last axis of `values`."""

    x: np.ndarray
    values: np.ndarray


def radial_profile(psfs: np.ndarray) -> Curves:
    """The mean of each PSF on rings around its origin, against their radius in pixels.

    Parameters
    ----------
    psfs
        ``(..., rows, cols)``.

    Returns
    -------
    Curves

    Examples
    --------
    >>> radius, light = radial_profile(PRESETS["solar"].bank().data)
    """
    rows, cols = psfs.shape[-2:]
    radius = np.hypot(np.arange(rows)[:, None] - rows // 2, np.arange(cols) - cols // 2).ravel()
    ring, rings = np.rint(radius).astype(int), (min(rows, cols) + 1) // 2
    lines = (radius, *psfs.reshape(-1, rows * cols))
    means = np.array([np.bincount(ring, line)[:rings] for line in lines])
    means = means / np.bincount(ring)[:rings]
    return Curves(means[0], means[1:].reshape(*psfs.shape[:-2], rings))


def mtf(psfs: np.ndarray) -> Curves:
    """The modulation transfer function of each PSF along the rows, against cycles per pixel.

    Parameters
    ----------
    psfs
        ``(..., rows, cols)``.

    Returns
    -------
    Curves

    Examples
    --------
    >>> frequency, contrast = mtf(PRESETS["solar"].bank().data)
    """
    frequency, otf = _otf_along_rows(psfs)
    return Curves(frequency, np.abs(otf / otf[..., :1]))


def separability(bank: np.ndarray) -> Curves:
    """The singular values of the planes x bands matrix at each frequency, largest first.

    There is one per band, relative to the largest at zero frequency. Each is the strength with
    which one mixture of the bands reaches the detector: the bands can all be told apart where
    the last is above the noise. With fewer planes than bands the last ones are zero.

    Parameters
    ----------
    bank
        ``(planes, bands, rows, cols)``.

    Returns
    -------
    Curves
        The frequencies in cycles per pixel, and the values.

    Examples
    --------
    >>> frequency, strengths = separability(PRESETS["solar"].bank().data)
    >>> len(strengths)
    3
    """
    frequency, otf = _otf_along_rows(bank)
    found = np.linalg.svd(np.moveaxis(otf, -1, 0), compute_uv=False).T
    return Curves(frequency, np.pad(found / found[0, 0], ((0, bank.shape[1] - len(found)), (0, 0))))


def _otf_along_rows(psfs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A projection's spectrum is a line through the 2D one. A shared shift is left in."""
    return fft.rfftfreq(psfs.shape[-1]), fft.rfft(psfs.sum(-2))


def hole_picture(sieve: Aperture, size: int = 1024) -> tuple[np.ndarray, float]:
    """The open fraction of each pixel of a square around the sieve.

    Parameters
    ----------
    sieve
        A `PhotonSieve`. Holes smaller than a pixel add their area to the pixel that holds them.
    size
        The width in pixels, an even number.

    Returns
    -------
    tuple
        The picture, and its side in metres.

    Examples
    --------
    >>> hole_picture(PhotonSieve(3.51e-3, 15e-6), 64)[0].shape
    (64, 64)
    """
    x, y, diameter, _ = sieve.quarter_holes()
    half, side = size // 2, 2.02 * float(np.max(np.hypot(x, y) + diameter / 2))
    cols, rows, radii = (length * size / side for length in (x, y, diameter / 2))
    small = radii < 1
    area = np.pi * radii[small] ** 2
    quarter = np.histogram2d(rows[small], cols[small], half, [[0, half]] * 2, weights=area)[0]
    centres = np.arange(half) + 0.5
    for row, col, radius in zip(rows[~small], cols[~small], radii[~small], strict=True):
        down, across = (
            slice(max(int(at - radius - 1), 0), int(at + radius + 2)) for at in (row, col)
        )
        distance = np.hypot(centres[down, None] - row, centres[across] - col)
        quarter[down, across] += np.clip(radius - distance + 0.5, 0, 1)
    return np.pad(quarter, ((half, 0), (half, 0)), mode="symmetric"), side
