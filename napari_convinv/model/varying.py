"""Blur that varies across the field, as a weighted sum of convolutions.

PSFs sampled at the centres of a grid of equal cells are interpolated bilinearly:
``y(p) = sum_g w_g(p) (h_g * x)(p)``. Neighbouring PSFs are alike, so a few principal
components of them, the *modes*, do the work of all.
"""

import numpy as np

# Modes weaker than this, relative to the first, are dropped.
_WEAKEST_MODE = 1e-4


def blur_modes(bank: np.ndarray, frame: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
    """Banks ``(modes, K, S, rows, cols)`` and each one's weight at every pixel of the frame.

    A plain bank is its own single mode, and has no weights.
    """
    if bank.ndim < 6:
        return bank[None], None
    down, across = bank.shape[:2]
    samples = bank.reshape(down * across, -1).astype(float)
    energies, vectors = np.linalg.eigh(samples @ samples.T)
    vectors = vectors[:, energies > _WEAKEST_MODE**2 * energies[-1]][:, ::-1]
    spread = np.sqrt(down * across)
    modes = (vectors.T @ samples / spread).reshape(-1, *bank.shape[2:])
    weights = spread * vectors.T.reshape(-1, down, across)
    return modes, _hats(down, frame[0]).T @ weights @ _hats(across, frame[1])


def _hats(cells: int, pixels: int) -> np.ndarray:
    """Linear interpolation weights, ``(cells, pixels)``, constant beyond the outer centres."""
    centres = (np.arange(cells) + 0.5) * pixels / cells - 0.5
    return np.array([np.interp(np.arange(pixels), centres, unit) for unit in np.eye(cells)])
