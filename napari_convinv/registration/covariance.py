"""The Gaussian model of the frames' spectra, on which both registration and PSF fitting rest.

The scene is modelled as Gaussian, with a power-law spectrum P and a band covariance C, and is
integrated out. At each frequency the spectra z of the K frames then have the covariance
``P H C H^H + noise``. Registration moves z under it; a PSF fit changes H.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from napari_convinv.compiled import in_parallel
from napari_convinv.registration.patches import PatchGrid, adjoint
from napari_convinv.tuning import Fitted

Array = np.ndarray

BAND_CORRELATION_THRESHOLD: Fitted[float] = 0.3
"""Below this typical correlation, C is taken as diagonal. Higher is safer, but less precise."""
_RIDGE = 1e-3


class SpectralCovariance:
    """The scene's part of that covariance, `signal`, in tapered patches: ``(N, K, K)``.

    `otfs` are ``sqrt(P) H`` on the patches' grid, as ``(*grid, K, S)``. C is `bands`.
    """

    def __init__(self, otfs: Array, patches: PatchGrid, bands: Array | None = None) -> None:
        self.otfs, self.patches = otfs, patches
        self._set_bands(np.eye(otfs.shape[-1]) if bands is None else bands)

    def update_bands(
        self, outer: Array, precision: Array, scale: Array, ridge: float = _RIDGE
    ) -> None:
        """A fixed-point update ``C <- G C G^T``, where ``G^2 = expected^-1 observed``.

        The covariance is `signal` times `scale`, plus noise. `precision` is its inverse W, and
        `outer` the mean of ``W z z^H W`` over the patches.
        """
        observed, expected = (self._on_bands(x * scale[:, None, None]) for x in (outer, precision))
        identity = np.eye(len(observed))
        ratios, directions = linalg.eigh(observed, expected + 1e-6 * np.trace(expected) * identity)
        step = directions * np.sqrt(np.maximum(ratios, _RIDGE)) @ np.linalg.inv(directions)
        bands = step @ self.bands @ step.T
        bands = bands / np.diag(bands).mean() + ridge * identity
        std = np.sqrt(np.diag(bands))
        strongest = np.abs(bands / np.outer(std, std) - identity).max(1)
        # Independent bands correlate a little by chance, which would bias a fit.
        is_correlated = strongest.mean() > BAND_CORRELATION_THRESHOLD
        self._set_bands(bands if is_correlated else bands * identity)

    def _set_bands(self, bands: Array) -> None:
        self.bands, root = bands, mixed(self.otfs, np.linalg.cholesky(bands))
        self.signal = self.patches.apply_leakage(product(root, adjoint(root)))

    def _on_bands(self, matrices: Array) -> Array:
        """The sum over frequencies of ``P H^H matrices H``."""
        flat = self.otfs.reshape(-1, len(self.bands))
        weighted = product(self.patches.leakage_adjoint(matrices), self.otfs)
        return (adjoint(flat) @ weighted.reshape(flat.shape)).real.astype(float)


def product(first: Array, second: Array) -> Array:
    """``first @ second``, which for one frame or one band is far quicker element by element."""
    if first.shape[-1] == 1:
        return first * second
    return first @ second if second.ndim == 2 else batched(np.matmul, first, second)


def batched(function: Callable[..., Array], *stacks: Array) -> Array:
    """`function` of stacks of small matrices, with their first axis shared among the threads."""

    def on_share(start: int, stop: int) -> Array:
        return function(*(each[start:stop] for each in stacks))

    parts = in_parallel(on_share, len(stacks[0]), size=max(each.size for each in stacks))
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def mixed(otfs: Array, matrix: Array) -> Array:
    """``otfs @ matrix``, as one large product."""
    return product(otfs.reshape(-1, len(matrix)), matrix.astype(otfs.dtype)).reshape(otfs.shape)
