"""Resampling of frames and PSFs, which blurs neither the scene nor the noise."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, interpolate, ndimage

# Room for the ringing of what is moved by a fraction of a pixel.
_RINGING_PX = 6


def warp(frames: np.ndarray, shifts: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """A similarity transform of each frame, by DCT upsampling and cubic splines.

    ``(K, rows, cols)`` is read at ``shift + factor * p``, for p as ``row + i col`` from the middle.
    Beyond its edges a frame is mirrored. One that shrinks loses the detail that would alias.
    """
    out, (rows, cols) = np.empty_like(frames), frames.shape[1:]
    for frame, shift, factor, target in zip(frames, shifts, factors, out, strict=True):
        # On a grid twice as fine, a cubic spline is as good as a sinc.
        cosines = fft.dctn(frame, norm="forward")
        for axis, size in enumerate((rows, cols)):
            orders = np.arange(size)
            spline = 3 / (2 + np.cos(np.pi * orders / (2 * size))) * (orders * abs(factor) < size)
            cosines *= np.expand_dims(spline, 1 - axis).astype(frame.dtype)
        finer = fft.idctn(cosines, s=(2 * rows, 2 * cols), norm="forward")
        matrix, offset = _affine(shift, factor, (rows, cols))
        ndimage.affine_transform(
            finer, 2 * matrix, 2 * offset + 0.5, output=target, mode="reflect", prefilter=False
        )
    return out


def warp_mask(valid: np.ndarray, shifts: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Which pixels of `warp` lie among pixels that were measured."""
    coverage = np.empty(valid.shape, np.float32)
    for mask, shift, factor, covered in zip(valid, shifts, factors, coverage, strict=True):
        matrix, offset = _affine(shift, factor, mask.shape)
        ndimage.affine_transform(mask * 1.0, matrix, offset, None, covered, 1, "grid-constant")
    return coverage > 0.75


def farthest_move(shifts: np.ndarray, factors: np.ndarray, frame: tuple[int, ...]) -> int:
    """The margin round `frame` that holds all that `warp` reads."""
    stretch = np.abs(factors - 1).max() * math.hypot(*frame) / 2
    return math.ceil(np.abs(shifts).max() + stretch) + _RINGING_PX


def _affine(shift: np.ndarray, factor: complex, frame: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    matrix = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]])
    middle = (np.array(frame) - 1) / 2
    return matrix, middle + shift - matrix @ middle


def move_psfs(
    bank: np.ndarray, shifts: np.ndarray, factors: np.ndarray, period: tuple[int, ...] | None
) -> np.ndarray:
    """Scale each measurement's PSFs down by its factor and shift them, by Fourier interpolation.

    Their sums are kept. The bank grows to hold them,
    though not past the `period` of a periodic frame.
    """
    sizes = []
    for axis, size in enumerate(bank.shape[-2:]):
        radius = math.ceil(size // 2 / factors.min() + np.abs(shifts[:, axis]).max()) + _RINGING_PX
        sizes.append(min(2 * radius + 1, period[axis]) if period else 2 * radius + 1)
    out = np.empty((*bank.shape[:-2], *sizes), bank.dtype)
    for k, (shift, factor) in enumerate(zip(shifts, factors, strict=True)):
        down, across = (
            _interpolation(*axis, factor).astype(bank.dtype)
            for axis in zip(bank.shape[-2:], sizes, shift, strict=True)
        )
        out[..., k, :, :, :] = down @ bank[..., k, :, :, :] @ across.T
    return out


def _interpolation(size: int, new_size: int, shift: float, factor: float) -> np.ndarray:
    """The matrix that takes a spectrum H(v) to ``H(v / factor) exp(-2 pi i v shift)``."""
    frequencies = fft.rfftfreq(new_size)
    places = (np.arange(size) - size // 2) / factor + shift + new_size // 2
    spectra = np.exp(-2j * np.pi * np.outer(frequencies, places))
    spectra[frequencies > factor / 2] = 0
    return fft.irfft(spectra, new_size, axis=0)


def stretch_psfs(bank: np.ndarray, factors: Any, growth: float | None = None) -> np.ndarray:
    """Widen each PSF about its core, by a factor for each of the last axes. Its sum is kept.

    Quintic splines interpolate the square root, which is smoother than a barely sampled PSF is.
    The window grows by `growth`, or else enough to hold all of the old one.
    """
    window = bank.shape[-len(factors) :]
    psfs, axes = bank.reshape(-1, *window), tuple(range(1, len(window) + 1))
    roots = np.sign(psfs) * np.sqrt(np.abs(psfs))
    for axis, size, factor in zip(axes, window, factors, strict=True):
        profiles = np.sum(psfs**2, tuple(set(axes) - {axis}), float)
        centres = np.round(profiles @ (np.arange(size) - size // 2) / (profiles.sum(1) + 1e-300), 1)
        reach = size // 2 * factor + np.abs(centres).max() * abs(1 - factor)
        radius = math.ceil((size // 2 * growth if growth else reach) - 0.01)
        lines = roots.swapaxes(axis, -1)
        moved = np.empty((*lines.shape[:-1], 2 * radius + 1), roots.dtype)
        for centre in np.unique(centres):
            places = (np.arange(-radius, radius + 1) - centre) / factor + centre + size // 2
            matrix = _unit_splines(size)(np.clip(places, -1, size)).T
            matrix *= np.clip(1 + np.minimum(places, size - 1 - places), 0, 1)
            moved[centres == centre] = lines[centres == centre] @ matrix.astype(roots.dtype)
        roots = moved.swapaxes(axis, -1)
    stretched, sums = roots * np.abs(roots), psfs.sum(axes, keepdims=True)
    stretched *= sums / np.where(sums, stretched.sum(axes, keepdims=True), 1)
    return stretched.reshape(*bank.shape[: -len(window)], *stretched.shape[1:])


@lru_cache(maxsize=4)
def _unit_splines(size: int) -> interpolate.BSpline:
    """The interpolant of each of so many samples, which are level for a little beyond the ends."""
    places = np.arange(-3, size + 3)
    return interpolate.make_interp_spline(places, np.eye(size)[np.clip(places, 0, size - 1)], k=5)
