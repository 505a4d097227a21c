"""The Gaussian marginal likelihood of the frames' motion, and its maximisation.

Registration minimises the sum of ``z^H W z`` over the spectra z of the K aligned frames, where W is
the inverse of their `SpectralCovariance`.

The motion `params` are ``(K, 4)``, in pixels: a frame's row and column shifts, and the
displacements that its scale and rotation cause at half the frame's width from the centre. Spectra
are ``(frequencies, patches, K)``.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_convinv.registration.covariance import SpectralCovariance
from napari_convinv.registration.patches import PatchGrid, adjoint
from napari_convinv.tuning import Fitted

PATCH_OVERCOUNT: Fitted[float] = 4.0
"""Divides the log-likelihood ratio, as patches are not independent. Higher corrects less often."""
LOCAL_VARIANCE_WINDOW: Fitted[float] = 1.5
"""Sigma of the local variance's window, in samples. Higher approaches the Gaussian cost."""
LOCAL_VARIANCE_FLOOR: Fitted[float] = 0.05
"""Added to the local variance of the whitened bands. Higher approaches the Gaussian cost."""
NEWTON_TOLERANCE: Fitted[float] = 0.3
"""The gain in log-likelihood below which Newton's method stops. Higher is faster and rougher."""
SHIFT_PRIOR_STD_PX: Fitted[float] = 10.0
"""Standard deviation of the Gaussian prior on shifts, in pixels. Higher constrains them less."""
SCALE_PRIOR_STD: Fitted[float] = 0.01
"""The same for the relative scale, and for the rotation in radians."""

# PSF error: this fraction of each frame's power is uncorrelated with the other frames.
_MODEL_ERROR = 1e-6
_NEWTON_STEPS, _HALVINGS, _SECTORS = 8, 5, 6
# Samples per period of the highest frequency. With fewer, the squared bands would alias.
_SAMPLES_PER_PERIOD = 2.6
_DIFFERENCE_STEP_PX, _HESSIAN_REUSE_PX = 0.05, 0.25


class MotionCovariance(SpectralCovariance):
    """The covariance of frames that are not yet aligned. C is estimated again as they align."""

    def __init__(self, otfs: np.ndarray, patches: PatchGrid, noise: np.ndarray) -> None:
        super().__init__(otfs, patches)
        self._noise = noise

    def weights(self, spectra: np.ndarray, uncertainty_px: float) -> tuple[np.ndarray, np.ndarray]:
        """Update C; return W for a misalignment of about `uncertainty_px`, and a factor on W.

        The factor, one per patch and frequency ring, normalises for the local power of the scene.
        """
        if len(self.bands) > 1:
            precision, factor, whitened, scale = self._precision(spectra, uncertainty_px)
            outer = (whitened * factor[..., None]).swapaxes(1, 2) @ whitened.conj()
            self.update_bands(outer / spectra.shape[1], precision, scale)
        precision, factor, *_ = self._precision(spectra, uncertainty_px)
        return precision, factor

    def _precision(self, spectra: np.ndarray, uncertainty_px: float) -> tuple[np.ndarray, ...]:
        """W, its factor, W z, and the scale of P in each ring.

        Misalignment attenuates the cross-covariances between frames, as a Gaussian in frequency.
        """
        count, _, frames = spectra.shape
        rings, signal = self.patches.rings[:count], self.signal[:count]
        diagonal = np.einsum("nkk->nk", signal).real
        power = _ring_means(np.mean(np.abs(spectra) ** 2, (1, 2)), rings)
        model_power = _ring_means(diagonal.mean(1), rings) + 1e-20
        scale = np.maximum(power - self._noise.mean(), power / 10) / model_power
        decorrelation = np.sum((uncertainty_px * self.patches.frequencies[:count]) ** 2, 1)
        matrices = signal * (scale * (1 - _MODEL_ERROR) * np.exp(-decorrelation))[:, None, None]
        matrices[:, range(frames), range(frames)] = diagonal * scale[:, None] + self._noise
        precision = np.linalg.inv(matrices).astype(np.complex64)
        whitened = spectra @ precision.swapaxes(1, 2)
        chi_square = _ring_means((spectra.conj() * whitened).real.mean(2), rings)
        factor = 1 / np.maximum(chi_square, chi_square.mean(1, keepdims=True) / 10)
        return precision, factor.astype(np.float32), whitened, scale


def _ring_means(values: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """Each value replaced by the mean of its ring."""
    starts, counts = np.unique(rings, return_index=True, return_counts=True)[1:]
    return (np.add.reduceat(values, starts, dtype=float).T / counts).T[rings]


class GaussianCost:
    """``sum z^H W z`` over patches and frequencies, with each z aligned by a phase ramp.

    `spectra` are the lowest frequencies of patches cut after undoing the motion `warped_by`. The
    cost is valid within about `uncertainty_px` of `params`.
    """

    def __init__(
        self,
        model: MotionCovariance,
        patches: PatchGrid,
        spectra: np.ndarray,
        warped_by: np.ndarray,
        params: np.ndarray,
        uncertainty_px: float,
    ) -> None:
        self._patches, self._spectra, self._warped_by = patches, spectra, warped_by
        self._frequencies = patches.frequencies[: len(spectra)].astype(np.float32)
        # The Jacobian of each patch's displacement with respect to the parameters, (patches, 2, 4).
        positions = patches.centres / patches.radius_px
        self._jacobians = np.array([[[1, 0, y, -x], [0, 1, x, y]] for y, x in positions])
        scale_px = SCALE_PRIOR_STD * patches.radius_px
        prior_std = np.repeat([SHIFT_PRIOR_STD_PX, scale_px], 2)
        self._prior, self._uncertainty = np.tile(prior_std**-2.0, len(warped_by)), uncertainty_px
        self._precision, self._factor = model.weights(self._aligned(params), uncertainty_px)
        self.covariance = np.diag(1 / self._prior)
        """The posterior covariance of the flattened parameters (Laplace approximation)."""

    def minimise(self, params: np.ndarray) -> np.ndarray:
        """Newton's method, with steps limited by the uncertainty and a backtracking line search."""
        value, gradient = self._objective(params)
        hessian_at = np.full(params.shape, np.inf)
        for _ in range(_NEWTON_STEPS):
            if np.abs(params - hessian_at).max() > max(self._uncertainty, _HESSIAN_REUSE_PX):
                self.covariance = self._posterior_covariance(self._hessian(params, gradient))
                hessian_at = params
            step = -(self.covariance @ gradient).reshape(-1, 4)
            step *= min(1, max(2 * self._uncertainty, 0.5) / (np.abs(step).max() + 1e-12))
            for _ in range(_HALVINGS):
                if (trial := self._objective(params + step))[0] <= value:
                    break
                step /= 2
            else:
                break
            params, gain, (value, gradient) = params + step, value - trial[0], trial
            if gain < NEWTON_TOLERANCE or np.abs(step).max() < self._uncertainty / 10:
                break
        return params

    def log_likelihood_ratio(self, params: np.ndarray) -> float:
        """The log-likelihood ratio of `params` to no motion, per free shift parameter."""
        unmoved, moved = (self._data_cost(self._aligned(each))[0] for each in (0 * params, params))
        overcount = 1 if self._patches.periodic else PATCH_OVERCOUNT
        return (unmoved - moved) / (2 * len(params) - 2) / overcount

    def coherence(self, params: np.ndarray) -> float:
        """The coherence between the frames over that which the model predicts: 0 if unrelated."""
        spectra, diagonal = self._aligned(params), np.einsum("nkk->nk", self._precision).real
        power = np.abs(spectra) ** 2
        independent = np.einsum("npk,nk,np->n", power, diagonal, self._factor, dtype=float)
        variances = np.einsum("nkk->nk", np.linalg.inv(self._precision)).real
        unexplained = 1 / np.mean(diagonal * variances, 1)
        explained = independent.sum() - GaussianCost._data_cost(self, spectra)[0]
        return float(explained / (independent @ (1 - unexplained) + 1e-9))

    def standard_errors(self, params: np.ndarray) -> np.ndarray:
        """The standard errors of `params`, robust to a misspecified model.

        Each is the largest of the model's own and two sandwich estimates, which cluster the
        gradient by patch and by block of frequencies.
        """
        phase_gradient = self._data_cost(self._aligned(params))[1]
        scores = np.array([self._patch_gradients(phase_gradient, mask) for mask in self._blocks()])
        sandwiches = [np.sum((scores.sum(axis) @ self.covariance) ** 2, 0) for axis in (0, 1)]
        return np.sqrt(np.max([np.diag(self.covariance), *sandwiches], 0)).reshape(-1, 4)

    def _blocks(self) -> list[np.ndarray]:
        """Masks of the ring sectors of frequencies, whose gradients are taken as independent."""
        angles = np.arctan2(self._frequencies[:, 1], self._frequencies[:, 0])
        sectors = (angles / np.pi * _SECTORS).astype(int) % _SECTORS
        labels = self._patches.rings[: len(angles)] * _SECTORS + sectors
        return [labels == label for label in np.unique(labels)]

    def _data_cost(self, spectra: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost, and its derivative with respect to the phase of each of `spectra`."""
        precision = self._precision.swapaxes(1, 2)
        terms = spectra.conj() * (spectra @ precision) * self._factor[..., None]
        return float(terms.real.sum(dtype=float)), 2 * terms.imag

    def _aligned(self, params: np.ndarray) -> np.ndarray:
        shifts = (self._jacobians @ (params - self._warped_by).T).astype(np.float32)
        phase = np.tensordot(self._frequencies, shifts, (1, 1))
        return self._spectra * (np.cos(phase) + 1j * np.sin(phase))

    def _objective(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log-posterior and its gradient."""
        value, phase_gradient = self._data_cost(self._aligned(params))
        prior_gradient = self._prior * params.ravel()
        gradient = self._patch_gradients(phase_gradient).sum(0) + prior_gradient
        return value + prior_gradient @ params.ravel() / 2, gradient

    def _patch_gradients(
        self, phase_gradient: np.ndarray, where: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Each patch's contribution to the gradient, ``(patches, 4 K)``."""
        shifts = np.tensordot(phase_gradient[where], self._frequencies[where], (0, 0))
        return (shifts @ self._jacobians).reshape(len(shifts), -1)

    def _hessian(self, params: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        count, patches, frames = self._spectra.shape
        squares = (self._frequencies[:, :, None] * self._frequencies[:, None]).reshape(count, 4).T
        pairs = np.empty((patches, 2, 2, frames, frames))
        for patch, z in enumerate(self._aligned(params).swapaxes(0, 1)):
            terms = (
                (z.conj() * self._factor[:, patch, None])[..., None] * self._precision * z[:, None]
            )
            pairs[patch].flat = squares @ terms.real.reshape(count, -1)
        pairs[..., range(frames), range(frames)] -= pairs.sum(-1)
        outer = np.einsum("pai,pbj->pabij", self._jacobians, self._jacobians)
        hessian = 2 * np.tensordot(pairs, outer, ((0, 1, 2), (0, 1, 2))).transpose(0, 2, 1, 3)
        return hessian.reshape(4 * frames, -1)

    def _posterior_covariance(self, hessian: np.ndarray) -> np.ndarray:
        """The inverse of ``|hessian|`` plus the prior's precision, on motions of zero mean."""
        frames, (values, vectors) = len(hessian) // 4, np.linalg.eigh(hessian)
        centring = np.kron(np.eye(frames) - 1 / frames, np.eye(4))
        positive = vectors * np.abs(values) @ vectors.T + np.diag(self._prior)
        return centring @ np.linalg.solve(positive, centring)


class ScaleMixtureCost(GaussianCost):
    """The cost under a Gaussian scale mixture: the sum of the log of the local variance.

    The variance is that of ``W^(1/2) z``, the unmixed and whitened bands, in image space. A
    misaligned frame leaves ghosts of one band's bright features in the flat parts of another.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        values, vectors = np.linalg.eigh(self._precision)
        self._root = (vectors * np.sqrt(np.abs(values))[:, None] @ adjoint(vectors)).swapaxes(1, 2)

    def standard_errors(self, params: np.ndarray) -> np.ndarray:
        """At least twice the model's own standard errors, as is found on real scenes."""
        floor = 2 * np.sqrt(np.diag(self.covariance)).reshape(-1, 4)
        return np.maximum(super().standard_errors(params), floor)

    def _blocks(self) -> list[np.ndarray]:
        """One block, since the local variance couples all frequencies."""
        return [np.ones(len(self._frequencies), bool)]

    def _hessian(self, params: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """By finite differences. Invariance to a common motion gives the last frame's rows."""
        rows = np.zeros((*params.shape, params.size))
        for index in np.ndindex(len(params) - 1, 2 if self._patches.periodic else 4):
            perturbed = params.copy()
            perturbed[index] += _DIFFERENCE_STEP_PX
            rows[index] = (self._objective(perturbed)[1] - gradient) / _DIFFERENCE_STEP_PX
        rows[-1] = -rows.sum(0)
        hessian = rows.reshape(params.size, -1)
        return (hessian + hessian.T) / 2

    def _data_cost(self, spectra: np.ndarray) -> tuple[float, np.ndarray]:
        count, scale = len(spectra), np.sqrt(self._factor / len(spectra) / 2)[..., None]
        rows, cols = self._patches.cycles[:count].T
        shape = [
            fft.next_fast_len(int(_SAMPLES_PER_PERIOD * np.abs(cycles).max()) + 2, True)
            for cycles in (rows, cols)
        ]
        grid = np.zeros((*spectra.shape[1:], shape[0], shape[1] // 2 + 1), np.complex64)
        grid[..., rows, cols] = (spectra @ self._root * scale).transpose(1, 2, 0)
        grid[..., 0] *= 2
        bands = fft.irfft2(grid, shape, norm="forward")
        down, across = (_smoothing(size, LOCAL_VARIANCE_WINDOW) for size in shape)
        variance = down @ bands**2 @ across + LOCAL_VARIANCE_FLOOR
        back = fft.rfft2(bands * (down @ (1 / variance) @ across), norm="forward")
        terms = spectra.conj() * (back[..., rows, cols].transpose(2, 0, 1) * scale @ self._root)
        cost = count * np.log(variance).mean((2, 3), dtype=float).sum()
        return float(cost), 4 * count * terms.imag


@lru_cache(maxsize=8)
def _smoothing(size: int, width: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), width, mode="wrap")
