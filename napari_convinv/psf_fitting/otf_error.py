"""The error of a fitted PSF as a radial power spectrum, and how it travels with the PSF."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.likelihood import KNOTS
from napari_convinv.model.psf import wrap
from napari_convinv.psf_fitting.parametrisation import Parametrisation

Array = np.ndarray

KEY, _VERSION = "otf_error", 1
"""Its name in a cube's metadata."""
_DRAWS, _LEAST_SIDE = 3, 128


class FittedPsf(np.ndarray):
    """PSFs that know their fit's error. Anything computed from them is a plain array."""

    otf_error: Array | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


def error_spectrum(bank: Array, deviations: Iterable[Array]) -> Array:
    """The mean power of `deviations` from a `bank` at each of `KNOTS`, over its power at zero.

    A frame's PSFs count as if its bands were equal or independent, whichever gives more.
    """
    shape = [max(side + side // 4, _LEAST_SIDE) for side in bank.shape[-2:]]
    radius = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])).ravel()
    powers = []
    for frame in (frame for deviation in deviations for frame in deviation):
        # By Parseval's identity, the sum over a volume's planes is the mean over axial frequency.
        otfs = fft.rfft2(frame.astype(np.float32), shape).reshape(len(frame), -1, radius.size)
        powers.append(np.maximum(np.abs(otfs.sum(0)) ** 2, np.sum(np.abs(otfs) ** 2, 0)).sum(0))
    ring = np.interp(radius, KNOTS, np.arange(len(KNOTS))).round().astype(int)
    counts, sums = (np.bincount(ring, w, len(KNOTS)) for w in (None, np.mean(powers, 0)))
    return sums / np.maximum(counts, 1) / np.mean(bank.reshape(*bank.shape[:2], -1).sum(2) ** 2)


def parameter_error(family: Parametrisation, values: Array, covariance: Array) -> Array:
    """The `error_spectrum` of banks whose parameters err with this `covariance`.

    A few parameters are moved along each principal axis, and many by Rademacher sums of those axes.
    """
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance, posinf=0))
    steps, count = (axes * np.sqrt(np.maximum(variances, 0))).T, len(values)
    signs = np.random.default_rng(0).choice([-1, 1], (_DRAWS, count))
    moves = steps if count <= _DRAWS else signs @ steps
    bank = family.bank(values)
    spectrum = error_spectrum(bank, (_difference(family.bank(values + x), bank) for x in moves))
    return spectrum * (count if count <= _DRAWS else 1)


def _difference(first: Array, second: Array) -> Array:
    """Of two banks whose windows may differ."""
    window = tuple(np.maximum(first.shape, second.shape)[2:])
    difference = wrap(first, window, float) - wrap(second, window, float)
    return fft.fftshift(difference, range(2, first.ndim))


def with_otf_error(psf: Any, spectrum: Array | None) -> Any:
    """A cube or an array of PSFs, marked with their error."""
    if spectrum is None:
        return psf
    if isinstance(psf, Cube):
        record = {"version": _VERSION, "power": spectrum.tolist()}
        return replace(psf, metadata=psf.metadata | {KEY: record})
    marked = np.asarray(psf).view(FittedPsf)
    marked.otf_error = spectrum
    return marked


def otf_error_of(psf: Any) -> Array | None:
    """The inverse of `with_otf_error`; of a list of the channels' PSFs, the largest."""
    if isinstance(psf, list | tuple):
        found = [error for each in psf if (error := otf_error_of(each)) is not None]
        return np.max(found, axis=0) if found else None
    if not isinstance(psf, Cube):
        return getattr(psf, "otf_error", None)
    if (record := psf.metadata.get(KEY)) is None:
        return otf_error_of(psf.data)
    if record.get("version") != _VERSION:
        raise ConvinvError("The PSF's errors are from a newer release: update napari-convinv.")
    return np.array(record["power"])
