"""How the frames' spectra vary together if the PSFs are right and nothing has moved.

The scene is taken as Gaussian, with a power-law spectrum P and band covariance C. The K spectra z
at one frequency then have covariance ``P H C H^H + noise``. The best alignment minimises the sum
of ``z^H W z``, where W is the inverse of that.
"""

import numpy as np
from scipy import linalg

from napari_convinv import tuning
from napari_convinv.calibration.patches import Patches
from napari_convinv.calibration.spectra import adjoint, responses

# No PSF is exact: this share of each frame's power is taken as its own.
_MODEL_ERROR = 1e-6
_RIDGE = 1e-3


class Covariance:
    """The model of the patches' spectra. It learns C as the frames come into line."""

    def __init__(self, bank: np.ndarray, patches: Patches, noise: np.ndarray) -> None:
        self._patches, self._noise = patches, noise
        self._responses = responses(bank, *patches.axes)
        self._set_bands(np.eye(bank.shape[1]))

    def weights(self, spectra: np.ndarray, doubt_px: float) -> tuple[np.ndarray, np.ndarray]:
        """W for frames that are still out of line by about `doubt_px`; and a factor on it.

        The factor, one for each patch and ring, evens out quiet and busy parts of the scene.
        """
        if len(self.bands) > 1:
            self._learn(spectra, *self._inverse(spectra, doubt_px))
        inverse, factor, *_ = self._inverse(spectra, doubt_px)
        return inverse, factor

    def _set_bands(self, bands: np.ndarray) -> None:
        self.bands, shape = bands, self._responses.shape
        root = np.linalg.cholesky(bands).astype(np.complex64)
        mixed = (self._responses.reshape(-1, shape[-1]) @ root).reshape(shape)
        self._signal = self._patches.smear(mixed @ adjoint(mixed))

    def _inverse(self, spectra: np.ndarray, doubt_px: float) -> tuple[np.ndarray, ...]:
        count, _, frames = spectra.shape
        rings, signal = self._patches.rings[:count], self._signal[:count]
        own = np.einsum("nkk->nk", signal).real
        power = _ring_means(np.mean(np.abs(spectra) ** 2, (1, 2)), rings)
        passed = _ring_means(own.mean(1), rings) + 1e-20
        scale = np.maximum(power - self._noise.mean(), power / 10) / passed
        blurring = np.sum((doubt_px * self._patches.frequencies[:count]) ** 2, 1)
        matrices = signal * (scale * (1 - _MODEL_ERROR) * np.exp(-blurring))[:, None, None]
        matrices[:, range(frames), range(frames)] = own * scale[:, None] + self._noise
        inverse = np.linalg.inv(matrices).astype(np.complex64)
        whitened = spectra @ inverse.swapaxes(1, 2)
        misfit = _ring_means((spectra.conj() * whitened).real.mean(2), rings)
        factor = 1 / np.maximum(misfit, misfit.mean(1, keepdims=True) / 10)
        return inverse, factor.astype(np.float32), whitened, scale

    def _learn(self, spectra: np.ndarray, *state: np.ndarray) -> None:
        """One step up the likelihood: ``C <- G C G^T``, where ``G^2 = expected^-1 seen``."""
        inverse, factor, whitened, scale = state
        outer = (whitened * factor[..., None]).swapaxes(1, 2) @ whitened.conj() / spectra.shape[1]
        seen, expected = (self._on_bands(x * scale[:, None, None]) for x in (outer, inverse))
        identity = np.eye(len(seen))
        ratios, directions = linalg.eigh(seen, expected + 1e-6 * np.trace(expected) * identity)
        step = directions * np.sqrt(np.maximum(ratios, _RIDGE)) @ np.linalg.inv(directions)
        bands = step @ self.bands @ step.T
        bands = bands / np.diag(bands).mean() + _RIDGE * identity
        spreads = np.sqrt(np.diag(bands))
        closest = np.abs(bands / np.outer(spreads, spreads) - identity).max(1)
        # Unrelated bands correlate a little by chance, and believing that would move the frames.
        self._set_bands(bands if closest.mean() > tuning.CHANCE_CORRELATION else bands * identity)

    def _on_bands(self, matrices: np.ndarray) -> np.ndarray:
        """The sum over frequencies of ``P H^H matrices H``."""
        flat = self._responses.reshape(-1, len(self.bands))
        product = self._patches.unsmear(matrices) @ self._responses
        return (adjoint(flat) @ product.reshape(flat.shape)).real.astype(float)


def _ring_means(values: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """Each value replaced by the mean of its ring."""
    starts, counts = np.unique(rings, return_index=True, return_counts=True)[1:]
    return (np.add.reduceat(values, starts, dtype=float).T / counts).T[rings]
