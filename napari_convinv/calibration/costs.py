"""How badly the frames fit the PSFs, as a function of their motion, and where that is least.

A frame's motion is four lengths in pixels: its shift down and across, and how far its zoom and its
turn move a point that lies half the frame's width from the middle.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_convinv import tuning
from napari_convinv.calibration.covariance import Covariance
from napari_convinv.calibration.patches import Patches
from napari_convinv.calibration.spectra import adjoint

_STEPS, _HALVINGS, _SECTORS = 8, 5, 6
# Samples to the finest wave. With fewer its square would alias, and the cost would ripple.
_SAMPLES = 2.6
_NUDGE_PX, _SAME_CURVATURE_PX = 0.05, 0.25


class Gaussian:
    """``sum z^H W z`` over patches and frequencies, with each z moved back by a phase ramp.

    `spectra` are the lowest frequencies of patches that were cut with the motion `cut_at` undone.
    The cost is for the neighbourhood of `lengths`, within about `doubt_px`.
    """

    def __init__(
        self,
        model: Covariance,
        patches: Patches,
        spectra: np.ndarray,
        cut_at: np.ndarray,
        lengths: np.ndarray,
        doubt_px: float,
    ) -> None:
        self._patches, self._spectra, self._cut_at = patches, spectra, cut_at
        self._frequencies = patches.frequencies[: len(spectra)].astype(np.float32)
        # How each of the four lengths moves each patch, down and across.
        places = patches.centres / patches.arm_px
        self._levers = np.array([[[1, 0, row, -col], [0, 1, col, row]] for row, col in places])
        zoom_px = tuning.PLAUSIBLE_ZOOM * patches.arm_px
        plausible = np.repeat([tuning.PLAUSIBLE_SHIFT_PX, zoom_px], 2)
        self._prior, self._doubt = np.tile(plausible**-2.0, len(cut_at)), doubt_px
        self._inverse, self._factor = model.weights(self._aligned(lengths), doubt_px)
        self.spread = np.diag(1 / self._prior)
        """The covariance of the flattened lengths, if the model were exact."""

    def minimise(self, lengths: np.ndarray) -> np.ndarray:
        """Newton's method, in steps not much longer than the doubt."""
        value, gradient = self._at(lengths)
        curved_at = np.full(lengths.shape, np.inf)
        for _ in range(_STEPS):
            if np.abs(lengths - curved_at).max() > max(self._doubt, _SAME_CURVATURE_PX):
                self.spread, curved_at = self._inverted(self._hessian(lengths, gradient)), lengths
            step = -(self.spread @ gradient).reshape(-1, 4)
            step *= min(1, max(2 * self._doubt, 0.5) / (np.abs(step).max() + 1e-12))
            for _ in range(_HALVINGS):
                if (trial := self._at(lengths + step))[0] <= value:
                    break
                step /= 2
            else:
                break
            lengths, gain, (value, gradient) = lengths + step, value - trial[0], trial
            if gain < tuning.SETTLED_EVIDENCE or np.abs(step).max() < self._doubt / 10:
                break
        return lengths

    def evidence(self, lengths: np.ndarray) -> float:
        """The gain in log-likelihood over frames that did not move, for each shift fitted."""
        unmoved, moved = (self._of(self._aligned(each))[0] for each in (0 * lengths, lengths))
        overcount = 1 if self._patches.periodic else tuning.PATCH_OVERCOUNT
        return (unmoved - moved) / (2 * len(lengths) - 2) / overcount

    def agreement(self, lengths: np.ndarray) -> float:
        """How much the frames have in common, over what they should: near 0 if unrelated."""
        spectra, own = self._aligned(lengths), np.einsum("nkk->nk", self._inverse).real
        apart = np.einsum("npk,nk,np->n", np.abs(spectra) ** 2, own, self._factor, dtype=float)
        kept = 1 / np.mean(own * np.einsum("nkk->nk", np.linalg.inv(self._inverse)).real, 1)
        return float((apart.sum() - Gaussian._of(self, spectra)[0]) / (apart @ (1 - kept) + 1e-9))

    def errors(self, lengths: np.ndarray) -> np.ndarray:
        """The standard errors of `lengths`.

        No scene follows the model. So the patches, and also blocks of frequencies, are asked how
        far each would pull the answer, and the largest of the three errors is taken.
        """
        slopes = self._of(self._aligned(lengths))[1]
        pulls = np.array([self._pulls(slopes, block) for block in self._blocks()])
        scatters = [np.sum((pulls.sum(axis) @ self.spread) ** 2, 0) for axis in (0, 1)]
        return np.sqrt(np.max([np.diag(self.spread), *scatters], 0)).reshape(-1, 4)

    def _blocks(self) -> list[np.ndarray]:
        """Groups of frequencies whose pulls are independent."""
        angles = np.arctan2(self._frequencies[:, 1], self._frequencies[:, 0])
        sectors = (angles / np.pi * _SECTORS).astype(int) % _SECTORS
        labels = self._patches.rings[: len(angles)] * _SECTORS + sectors
        return [labels == label for label in np.unique(labels)]

    def _of(self, spectra: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost, and its derivative by the phase of each of `spectra`."""
        terms = spectra.conj() * (spectra @ self._inverse.swapaxes(1, 2)) * self._factor[..., None]
        return float(terms.real.sum(dtype=float)), 2 * terms.imag

    def _aligned(self, lengths: np.ndarray) -> np.ndarray:
        moves = (self._levers @ (lengths - self._cut_at).T).astype(np.float32)
        phase = np.tensordot(self._frequencies, moves, (1, 1))
        return self._spectra * (np.cos(phase) + 1j * np.sin(phase))

    def _at(self, lengths: np.ndarray) -> tuple[float, np.ndarray]:
        (value, slopes), held = self._of(self._aligned(lengths)), self._prior * lengths.ravel()
        return value + held @ lengths.ravel() / 2, self._pulls(slopes).sum(0) + held

    def _pulls(self, slopes: np.ndarray, where: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each patch's share of the gradient, ``(patches, 4 K)``."""
        moves = np.tensordot(slopes[where], self._frequencies[where], (0, 0))
        return (moves @ self._levers).reshape(len(moves), -1)

    def _hessian(self, lengths: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        count, patches, frames = self._spectra.shape
        squares = (self._frequencies[:, :, None] * self._frequencies[:, None]).reshape(count, 4).T
        pairs = np.empty((patches, 2, 2, frames, frames))
        for patch, z in enumerate(self._aligned(lengths).swapaxes(0, 1)):
            terms = (
                (z.conj() * self._factor[:, patch, None])[..., None] * self._inverse * z[:, None]
            )
            pairs[patch].flat = squares @ terms.real.reshape(count, -1)
        pairs[..., range(frames), range(frames)] -= pairs.sum(-1)
        levers = np.einsum("pai,pbj->pabij", self._levers, self._levers)
        hessian = 2 * np.tensordot(pairs, levers, ((0, 1, 2), (0, 1, 2))).transpose(0, 2, 1, 3)
        return hessian.reshape(4 * frames, -1)

    def _inverted(self, hessian: np.ndarray) -> np.ndarray:
        """Made positive, and among motions of zero mean."""
        frames, (values, vectors) = len(hessian) // 4, np.linalg.eigh(hessian)
        centring = np.kron(np.eye(frames) - 1 / frames, np.eye(4))
        positive = vectors * np.abs(values) @ vectors.T + np.diag(self._prior)
        return centring @ np.linalg.solve(positive, centring)


class Patchy(Gaussian):
    """The cost for a scene whose contrast varies from place to place, as real ones do.

    ``W^(1/2) z`` are the unmixed, whitened bands. A frame out of line leaves ghosts of one band's
    bright features in the quiet parts of another, so this sums the log of their local contrast.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        values, vectors = np.linalg.eigh(self._inverse)
        self._root = (vectors * np.sqrt(np.abs(values))[:, None] @ adjoint(vectors)).swapaxes(1, 2)

    def errors(self, lengths: np.ndarray) -> np.ndarray:
        """Twice the model's own, which is what they come to on real scenes."""
        return np.maximum(super().errors(lengths), 2 * np.sqrt(np.diag(self.spread)).reshape(-1, 4))

    def _blocks(self) -> list[np.ndarray]:
        """Local contrast ties all the frequencies together."""
        return [np.ones(len(self._frequencies), bool)]

    def _hessian(self, lengths: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """By differences. Moving all the frames together changes nothing, which gives the last."""
        rows = np.zeros((*lengths.shape, lengths.size))
        for index in np.ndindex(len(lengths) - 1, 2 if self._patches.periodic else 4):
            nudged = lengths.copy()
            nudged[index] += _NUDGE_PX
            rows[index] = (self._at(nudged)[1] - gradient) / _NUDGE_PX
        rows[-1] = -rows.sum(0)
        hessian = rows.reshape(lengths.size, -1)
        return (hessian + hessian.T) / 2

    def _of(self, spectra: np.ndarray) -> tuple[float, np.ndarray]:
        count, scale = len(spectra), np.sqrt(self._factor / len(spectra) / 2)[..., None]
        rows, cols = self._patches.cycles[:count].T
        shape = [
            fft.next_fast_len(int(_SAMPLES * np.abs(cycles).max()) + 2, True)
            for cycles in (rows, cols)
        ]
        grid = np.zeros((*spectra.shape[1:], shape[0], shape[1] // 2 + 1), np.complex64)
        grid[..., rows, cols] = (spectra @ self._root * scale).transpose(1, 2, 0)
        grid[..., 0] *= 2
        bands = fft.irfft2(grid, shape, norm="forward")
        down, across = (_smoothing(size, tuning.PATCHY_WIDTH) for size in shape)
        contrast = down @ bands**2 @ across + tuning.PATCHY_FLOOR
        back = fft.rfft2(bands * (down @ (1 / contrast) @ across), norm="forward")
        terms = spectra.conj() * (back[..., rows, cols].transpose(2, 0, 1) * scale @ self._root)
        cost = count * np.log(contrast).mean((2, 3), dtype=float).sum()
        return float(cost), 4 * count * terms.imag


@lru_cache(maxsize=8)
def _smoothing(size: int, width: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), width, mode="wrap")
