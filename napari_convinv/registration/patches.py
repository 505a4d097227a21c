"""Low-frequency spectra of overlapping, Hann-windowed patches of the frames.

Within a patch, a small change of scale or a rotation is approximately a shift, and so a phase ramp.
"""

import numpy as np

from napari_convinv.tuning import Fitted

MAX_CYCLES: Fitted[int] = 24
"""The highest frequency used, in cycles per patch. Higher is more precise and slower."""
QUICK_MAX_CYCLES: Fitted[int] = 10
"""The same for the quick fit, and the floor for the full one."""
FULL_BANDWIDTH_PLANES: Fitted[int] = 16
"""The ``max(K, S)`` beyond which that frequency is lowered. Higher is more precise and slower."""

SMALLEST_FRAME = 32
_MAX_PATCH_SIZE = 256
# The half-width of the taper's spectral leakage, in steps of the twice finer frequency grid.
_LEAKAGE_STEPS = 4

_SPECTRAL_EXPONENT = 2.0


class PatchGrid:
    """The positions of the patches, and the N frequencies that are used, from low to high.

    A periodic frame is one patch, with no taper. `planes` is the larger of K and S.
    """

    def __init__(self, frame: tuple[int, ...], planes: int, periodic: bool, quick: bool) -> None:
        self.periodic, self.radius_px = periodic, max(frame) / 2
        self.size = size = np.array(frame)
        if not periodic:
            self.size = size = np.minimum(size // 2, _MAX_PATCH_SIZE)
        starts = [
            np.linspace(0, whole - part, 1 if periodic else min(whole // part + 1, 4)).astype(int)
            for whole, part in zip(frame, size, strict=True)
        ]
        self._corners = np.array([(row, col) for row in starts[0] for col in starts[1]])
        self.centres = self._corners + (size - frame) / 2
        """Relative to the centre of the frame, in pixels."""
        affordable = MAX_CYCLES * FULL_BANDWIDTH_PLANES // planes
        max_cycles = np.clip(affordable, QUICK_MAX_CYCLES, MAX_CYCLES * (1 + periodic))
        if quick:
            max_cycles = min(max_cycles, QUICK_MAX_CYCLES * (1 + periodic))
        cycles = np.minimum(max_cycles, size * 2 // 5)
        counts = np.arange(-cycles[0], cycles[0] + 1), np.arange(cycles[1] + 1)
        self._select_frequencies(counts, cycles)
        self._tapers = [np.ones(n) if periodic else np.hanning(n + 2)[1:-1] for n in size]
        self._dfts, self._leakage, self.axes = [], [], []
        """`axes` holds the frequencies along each axis that leak into a patch's spectrum."""
        for count, taper in zip(counts, self._tapers, strict=True):
            positions, axis = np.arange(len(taper)), count / len(taper)
            rows = dft_matrix(axis, positions) * (taper / np.linalg.norm(taper)).astype(np.float32)
            if not periodic:
                axis = (
                    np.arange(2 * count[0] - _LEAKAGE_STEPS, 2 * count[-1] + _LEAKAGE_STEPS + 1)
                    / len(taper)
                    / 2
                )
                leakage = np.abs(rows @ dft_matrix(-axis, positions).T) ** 2
                self._leakage.append(leakage / leakage.sum(1, keepdims=True))
            self._dfts.append(rows)
            self.axes.append(axis)

    def _select_frequencies(
        self, counts: tuple[np.ndarray, np.ndarray], cycles: np.ndarray
    ) -> None:
        grid = np.stack(np.meshgrid(*counts, indexing="ij"), -1).reshape(-1, 2)
        radians = 2 * np.pi * grid / self.size
        radius, radius_cycles = np.hypot(*radians.T), np.hypot(*grid.T)
        used = (np.hypot(*(grid / cycles).T) <= 1) & ((grid[:, 1] > 0) | (grid[:, 0] > 0))
        kept = np.flatnonzero(used & (radius_cycles > (0 if self.periodic else 1.5)))
        self._kept = kept = kept[np.argsort(radius[kept], kind="stable")]
        self.cycles, self.frequencies = grid[kept], radians[kept]
        """``(N, 2)``, in cycles per patch and in radians per pixel."""
        octaves = np.log2(np.maximum(radius[kept] * self.size.min() / (6 * np.pi), 1))
        self.rings = np.unique(np.floor(2 * octaves), return_inverse=True)[1]
        """Which half octave each frequency is in."""

    def spectra(self, frames: np.ndarray) -> np.ndarray:
        """``(N, patches, K)``, scaled so that white noise keeps its variance."""
        (rows, cols), (down, across) = self.size, (taper / taper.sum() for taper in self._tapers)
        cut = np.array([frames[:, r : r + rows, c : c + cols] for r, c in self._corners])
        cut -= (cut @ across.astype(cut.dtype) @ down.astype(cut.dtype))[..., None, None]
        spectra = separable_dft(cut, *self._dfts).reshape(*cut.shape[:2], -1)
        return np.ascontiguousarray(spectra[..., self._kept].transpose(2, 0, 1))

    def apply_leakage(self, matrices: np.ndarray) -> np.ndarray:
        """The covariances of a tapered patch's spectra, from an infinite frame's on `axes`."""
        if not self.periodic:
            matrices = _along_axes(matrices, *self._leakage)
        return matrices.reshape(-1, *matrices.shape[2:])[self._kept]

    def leakage_adjoint(self, matrices: np.ndarray) -> np.ndarray:
        """The adjoint of `apply_leakage`, for the lowest ``len(matrices)`` frequencies."""
        grid = np.zeros((*map(len, self._dfts), *matrices.shape[1:]), np.complex64)
        grid.reshape(-1, *matrices.shape[1:])[self._kept[: len(matrices)]] = matrices
        return grid if self.periodic else _along_axes(grid, *(s.T for s in self._leakage))


def _along_axes(matrices: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    reals = down @ matrices.view(np.float32).reshape(len(matrices), -1)
    reals = across @ reals.reshape(len(down), across.shape[1], -1)
    return reals.view(np.complex64).reshape(len(down), len(across), *matrices.shape[2:])


def dft_matrix(frequencies: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The rows of a DFT matrix at arbitrary `frequencies`, in cycles per pixel."""
    return np.exp(-2j * np.pi * np.outer(frequencies, positions)).astype(np.complex64)


def separable_dft(images: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """``down @ image @ across.T`` for real images and complex matrices."""
    pairs = np.ascontiguousarray(across.T).view(np.float32)
    half = images.astype(np.float32, copy=False).reshape(-1, len(pairs)) @ pairs
    return down @ half.view(np.complex64).reshape(*images.shape[:-1], -1)


def weighted_otfs(bank: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """``sqrt(P) H`` on a grid of frequencies, as ``(rows, cols, K, S)``, up to a constant.

    H is the bank's optical transfer function, and P a power-law spectrum typical of natural images.
    """
    down, across = (
        dft_matrix(frequencies, np.arange(size) - size // 2)
        for frequencies, size in zip((rows, cols), bank.shape[-2:], strict=True)
    )
    lowest = min(rows[1] - rows[0], cols[1] - cols[0]) / 2
    amplitude = (np.add.outer(rows**2, cols**2) / lowest**2 + 1) ** (-_SPECTRAL_EXPONENT / 4)
    otf = np.stack([separable_dft(psfs, down, across) for psfs in bank])
    otf *= (amplitude / np.abs(otf).max()).astype(np.float32)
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
