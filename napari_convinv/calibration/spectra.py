"""Fourier transforms at a few low frequencies, which is all that calibration looks at."""

import numpy as np

_SLOPE = 2.0


def waves(frequencies: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The rows of a Fourier transform at any `frequencies`, in cycles a pixel."""
    return np.exp(-2j * np.pi * np.outer(frequencies, places)).astype(np.complex64)


def transform(images: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """``down @ image @ across.T`` for real images and complex matrices."""
    pairs = np.ascontiguousarray(across.T).view(np.float32)
    half = images.astype(np.float32, copy=False).reshape(-1, len(pairs)) @ pairs
    return down @ half.view(np.complex64).reshape(*images.shape[:-1], -1)


def responses(bank: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """``sqrt(P) H`` on evenly spaced frequencies, as ``(rows, cols, K, S)``, in no unit.

    P is the power law that the spectra of most scenes follow.
    """
    down, across = (
        waves(frequencies, np.arange(size) - size // 2)
        for frequencies, size in zip((rows, cols), bank.shape[-2:], strict=True)
    )
    lowest = min(rows[1] - rows[0], cols[1] - cols[0]) / 2
    amplitude = (np.add.outer(rows**2, cols**2) / lowest**2 + 1) ** (-_SLOPE / 4)
    otf = np.stack([transform(psfs, down, across) for psfs in bank])
    otf *= (amplitude / np.abs(otf).max()).astype(np.float32)
    return np.ascontiguousarray(otf.transpose(2, 3, 0, 1))


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def roughest(frames: np.ndarray) -> np.ndarray:
    """The highest frequencies, scaled so that white noise keeps its variance."""
    return np.diff(np.diff(frames, 2, -2), 2, -1) / 6


def noise_variances(frames: np.ndarray) -> np.ndarray:
    """Each frame's white noise, roughly."""
    return np.mean(roughest(frames) ** 2, (1, 2))
