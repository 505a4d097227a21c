"""Overlapping patches of the frames, within each of which a zoom or a turn is just a shift."""

import numpy as np

from napari_convinv import tuning
from napari_convinv.calibration.spectra import transform, waves

SMALLEST_FRAME = 32
_LARGEST_PATCH = 256
# The taper spreads a frequency over this many of the finer grid's steps.
_SPREAD = 4


class Patches:
    """Where the patches lie, and which of their frequencies are used, from low to high.

    A periodic frame is one patch, with no taper. `planes` is the larger of K and S.
    """

    def __init__(self, frame: tuple[int, ...], planes: int, periodic: bool, quick: bool) -> None:
        self.periodic, self.arm_px = periodic, max(frame) / 2
        self.size = size = np.array(frame)
        if not periodic:
            self.size = size = np.minimum(size // 2, _LARGEST_PATCH)
        starts = [
            np.linspace(0, whole - part, 1 if periodic else min(whole // part + 1, 4)).astype(int)
            for whole, part in zip(frame, size, strict=True)
        ]
        self._corners = np.array([(row, col) for row in starts[0] for col in starts[1]])
        self.centres = self._corners + (size - frame) / 2
        """From the middle of the frame, in pixels."""
        affordable = tuning.CYCLES * tuning.CYCLES_PLANES // planes
        most = np.clip(affordable, tuning.QUICK_CYCLES, tuning.CYCLES * (1 + periodic))
        if quick:
            most = min(most, tuning.QUICK_CYCLES * (1 + periodic))
        cycles = np.minimum(most, size * 2 // 5)
        counts = np.arange(-cycles[0], cycles[0] + 1), np.arange(cycles[1] + 1)
        self._choose(counts, cycles)
        self._tapers = [np.ones(n) if periodic else np.hanning(n + 2)[1:-1] for n in size]
        self._waves, self._smears, self.axes = [], [], []
        """The frequencies along each axis from which a patch's spectrum draws."""
        for count, taper in zip(counts, self._tapers, strict=True):
            places, finer = np.arange(len(taper)), count / len(taper)
            rows = waves(finer, places) * (taper / np.linalg.norm(taper)).astype(np.float32)
            if not periodic:
                finer = (
                    np.arange(2 * count[0] - _SPREAD, 2 * count[-1] + _SPREAD + 1) / len(taper) / 2
                )
                shares = np.abs(rows @ waves(-finer, places).T) ** 2
                self._smears.append(shares / shares.sum(1, keepdims=True))
            self._waves.append(rows)
            self.axes.append(finer)

    def _choose(self, counts: tuple[np.ndarray, np.ndarray], cycles: np.ndarray) -> None:
        grid = np.stack(np.meshgrid(*counts, indexing="ij"), -1).reshape(-1, 2)
        radians = 2 * np.pi * grid / self.size
        radius, turns = np.hypot(*radians.T), np.hypot(*grid.T)
        used = (np.hypot(*(grid / cycles).T) <= 1) & ((grid[:, 1] > 0) | (grid[:, 0] > 0))
        kept = np.flatnonzero(used & (turns > (0 if self.periodic else 1.5)))
        self._kept = kept = kept[np.argsort(radius[kept], kind="stable")]
        self.cycles, self.frequencies = grid[kept], radians[kept]
        """``(N, 2)``, in cycles a patch and in radians a pixel."""
        octaves = np.log2(np.maximum(radius[kept] * self.size.min() / (6 * np.pi), 1))
        self.rings = np.unique(np.floor(2 * octaves), return_inverse=True)[1]
        """Which half octave each frequency is in."""

    def spectra(self, frames: np.ndarray) -> np.ndarray:
        """``(N, patches, K)``, scaled so that white noise keeps its variance."""
        (rows, cols), (down, across) = self.size, (taper / taper.sum() for taper in self._tapers)
        cut = np.array([frames[:, r : r + rows, c : c + cols] for r, c in self._corners])
        cut -= (cut @ across.astype(cut.dtype) @ down.astype(cut.dtype))[..., None, None]
        spectra = transform(cut, *self._waves).reshape(*cut.shape[:2], -1)
        return np.ascontiguousarray(spectra[..., self._kept].transpose(2, 0, 1))

    def smear(self, matrices: np.ndarray) -> np.ndarray:
        """The covariances of a patch's spectra, from those of an endless frame on `axes`."""
        if not self.periodic:
            matrices = _along_axes(matrices, *self._smears)
        return matrices.reshape(-1, *matrices.shape[2:])[self._kept]

    def unsmear(self, matrices: np.ndarray) -> np.ndarray:
        """The adjoint of `smear`, for the lowest ``len(matrices)`` frequencies."""
        grid = np.zeros((*map(len, self._waves), *matrices.shape[1:]), np.complex64)
        grid.reshape(-1, *matrices.shape[1:])[self._kept[: len(matrices)]] = matrices
        return grid if self.periodic else _along_axes(grid, *(s.T for s in self._smears))


def _along_axes(matrices: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    reals = down @ matrices.view(np.float32).reshape(len(matrices), -1)
    reals = across @ reals.reshape(len(down), across.shape[1], -1)
    return reals.view(np.complex64).reshape(len(down), len(across), *matrices.shape[2:])
