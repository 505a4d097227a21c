"""Spectra of overlapping, Hann-windowed patches of the frames.

Within a patch, a small change of scale or a rotation is approximately a shift, and so a phase ramp.
"""

import itertools
from functools import reduce
from typing import Any

import numpy as np

from napari_convinv.optics.pupil import FrequencyGrid

SMALLEST_FRAME = 32
# The half-width of the taper's spectral leakage, in steps of the twice finer frequency grid.
_LEAKAGE_STEPS = 4

_SPECTRAL_EXPONENT = 2.0


class PatchGrid:
    """The positions of the patches, and the N frequencies that are used, from low to high.

    Along each axis of a 2D or 3D `frame` there are `counts` patches of this `size`, whose spectra
    reach so many `cycles`. A `periodic` frame is one patch, with no taper.
    """

    def __init__(
        self, frame: tuple[int, ...], size: Any, counts: Any, cycles: Any, periodic: bool
    ) -> None:
        self.periodic, self.radius_px, self.size = periodic, max(frame) / 2, np.array(size)
        starts = (
            np.linspace(0, *pair).astype(int)
            for pair in zip(frame - self.size, counts, strict=True)
        )
        self._corners = np.array(list(itertools.product(*starts)))
        self.centres = self._corners + (self.size - frame) / 2
        """Relative to the centre of the frame, in pixels."""
        orders = *(np.arange(-most, most + 1) for most in cycles[:-1]), np.arange(cycles[-1] + 1)
        self._select_frequencies(orders, np.array(cycles))
        self._tapers = [np.ones(n) if periodic else np.hanning(n + 2)[1:-1] for n in size]
        self.grid = FrequencyGrid(orders, tuple(size))
        """The frequencies that leak into a patch's spectrum."""
        self._dfts, self._leakage = [], []
        for axis, taper in zip(self.grid.axes, self._tapers, strict=True):
            unit = (taper / np.linalg.norm(taper)).astype(np.float32)
            self._dfts.append(dft_matrix(axis, np.arange(len(taper))) * unit)
        if not periodic:
            ends = ((2 * x[0] - _LEAKAGE_STEPS, 2 * x[-1] + _LEAKAGE_STEPS + 1) for x in orders)
            self.grid = FrequencyGrid(
                tuple(np.arange(*each) for each in ends), tuple(2 * self.size)
            )
            for rows, axis in zip(self._dfts, self.grid.axes, strict=True):
                leakage = np.abs(rows @ dft_matrix(-axis, np.arange(rows.shape[1])).T) ** 2
                self._leakage.append(leakage / leakage.sum(1, keepdims=True))

    def _select_frequencies(self, orders: tuple[np.ndarray, ...], cycles: np.ndarray) -> None:
        grid = np.stack(np.meshgrid(*orders, indexing="ij"), -1).reshape(-1, len(orders))
        radians = 2 * np.pi * grid / self.size
        radius, radius_cycles = np.hypot.reduce(radians, 1), np.hypot.reduce(grid, 1)
        is_positive = grid @ (2 * cycles.max() + 1) ** np.arange(len(orders)) > 0
        used = (np.hypot.reduce(grid / cycles, 1) <= 1) & is_positive
        kept = np.flatnonzero(used & (radius_cycles > (0 if self.periodic else 1.5)))
        self._kept = kept = kept[np.argsort(radius[kept], kind="stable")]
        self.cycles, self.frequencies = grid[kept], radians[kept]
        """``(N, axes)``, in cycles per patch and in radians per pixel."""
        octaves = np.log2(np.maximum(radius[kept] * self.size.min() / (6 * np.pi), 1))
        self.rings = np.unique(np.floor(2 * octaves), return_inverse=True)[1]
        """Which half octave each frequency is in."""

    def cut(self, frames: np.ndarray) -> np.ndarray:
        """``(patches, K, *size)``."""
        return np.array([frames[:, *map(slice, at, at + self.size)] for at in self._corners])

    def spectra(self, frames: np.ndarray) -> np.ndarray:
        """``(N, patches, K)``, scaled so that white noise keeps its variance."""
        means = cut = self.cut(frames)
        for taper in self._tapers[::-1]:
            means = means @ (taper / taper.sum()).astype(cut.dtype)
        cut.T[...] -= means.T
        spectra = separable_dft(cut, *self._dfts).reshape(*cut.shape[:2], -1)
        return np.ascontiguousarray(spectra[..., self._kept].transpose(2, 0, 1))

    def at_frequencies(self, matrices: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Of `matrices` on `grid`, those at the frequencies with this `index`."""
        firsts = [cycles[0] for cycles in self.grid.cycles]
        return matrices[*(self.cycles[index] * (self.grid.period // self.size) - firsts).T]

    def apply_leakage(self, matrices: np.ndarray) -> np.ndarray:
        """The covariances of a tapered patch's spectra, from an infinite frame's on `grid`."""
        if not self.periodic:
            matrices = _along_axes(matrices, self._leakage)
        return matrices.reshape(-1, *matrices.shape[-2:])[self._kept]

    def leakage_adjoint(self, matrices: np.ndarray) -> np.ndarray:
        """The adjoint of `apply_leakage`, for the lowest ``len(matrices)`` frequencies."""
        grid = np.zeros((*map(len, self._dfts), *matrices.shape[1:]), matrices.dtype)
        grid.reshape(-1, *matrices.shape[1:])[self._kept[: len(matrices)]] = matrices
        return grid if self.periodic else _along_axes(grid, [each.T for each in self._leakage])


def _along_axes(matrices: np.ndarray, operators: list[np.ndarray]) -> np.ndarray:
    reals, done = matrices.view(matrices.real.dtype), 1
    for operator in operators:
        reals, done = operator @ reals.reshape(done, operator.shape[1], -1), done * len(operator)
    return reals.view(matrices.dtype).reshape(*map(len, operators), *matrices.shape[-2:])


def dft_matrix(frequencies: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The rows of a DFT matrix at arbitrary `frequencies`, in cycles per pixel."""
    return np.exp(-2j * np.pi * np.outer(frequencies, positions)).astype(np.complex64)


def separable_dft(images: np.ndarray, *matrices: np.ndarray) -> np.ndarray:
    """One complex matrix along each of the last two or three axes of real `images`."""
    pairs = np.ascontiguousarray(matrices[-1].T).view(np.float32)
    half = images.astype(np.float32, copy=False).reshape(-1, len(pairs)) @ pairs
    planes = matrices[-2] @ half.view(np.complex64).reshape(*images.shape[:-1], -1)
    return (
        planes if len(matrices) == 2 else (matrices[0] @ planes.swapaxes(-2, -3)).swapaxes(-2, -3)
    )


def sample_otfs(bank: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """The optical transfer functions on a grid of frequencies, as ``(K, S, *grid)``."""
    sizes = bank.shape[-len(axes) :]
    matrices = [dft_matrix(f, np.arange(n) - n // 2) for f, n in zip(axes, sizes, strict=True)]
    return np.stack([separable_dft(psfs, *matrices) for psfs in bank])


def scene_amplitude(axes: list[np.ndarray]) -> np.ndarray:
    """``sqrt(P)`` on a grid of frequencies, where P is a power law typical of natural images."""
    lowest = min(axis[1] - axis[0] for axis in axes) / 2
    squares = reduce(np.add.outer, (axis**2 for axis in axes))
    return (squares / lowest**2 + 1) ** (-_SPECTRAL_EXPONENT / 4)


def weighted_otfs(bank: np.ndarray, *axes: np.ndarray) -> np.ndarray:
    """``sqrt(P) H`` on a grid of frequencies, as ``(rows, cols, K, S)``, up to a constant."""
    otf = sample_otfs(bank, [*axes])
    otf *= (scene_amplitude([*axes]) / np.abs(otf).max()).astype(np.float32)
    return np.ascontiguousarray(otf.transpose(2, 3, 0, 1))


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def second_differences(frames: np.ndarray) -> np.ndarray:
    """The second difference along both axes, scaled so that white noise keeps its variance."""
    return np.diff(np.diff(frames, 2, -2), 2, -1) / 6


def noise_variances(frames: np.ndarray) -> np.ndarray:
    """Each frame's white-noise variance, by Immerkaer's estimator."""
    return np.mean(second_differences(frames) ** 2, (1, 2))
