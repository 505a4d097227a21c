"""Overlapping block-DCT shrinkage: translation-invariant denoising that preserves texture."""

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import block_dct as fast
from napari_convinv.kernels.block_dct import BLOCK_SIZE
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.priors.filtering import Filtered


class BlockDCT(Filtered):
    """Shrinks the 2D DCT of every 8 x 8 block of each component, and averages the blocks.

    Each coefficient c but the DC one becomes ``c^5 / (t^4 + c^4)``, a smooth hard threshold at t.
    The ADMM penalty is ``variance / t^2``.
    """

    linear = False

    def __init__(
        self, image: np.ndarray, basis: np.ndarray | None, weight: float, variance: float, t: float
    ) -> None:
        super().__init__(image, basis, weight, variance / t**2)
        self._threshold = t

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        block_dct_residual(values, self._threshold, out)


class PreconditionedBlockDCT(BlockDCT):
    """`BlockDCT` on the bands, with a high-pass curvature so that low frequencies converge faster.

    Blocks keep their DC coefficient, so at low frequency the filter removes at most the fraction
    ``r = 5.25 G^T G``, yet a scalar penalty damps all frequencies alike. The iteration has the same
    fixed points under any curvature, and is stable above ``1.5 r / (1 + r)`` times the penalty.
    """

    def curvature(self) -> Curvature:
        return Curvature(texture=self.penalty)


@twin(fast.block_dct_residual)
def block_dct_residual(images: np.ndarray, threshold: float, out: np.ndarray) -> None:
    """``out = images - denoised``, for periodic ``(slices, rows, cols)`` of at least one block."""
    xp, offsets = images.__array_namespace__(), list(np.ndindex(BLOCK_SIZE, BLOCK_SIZE))
    basis = xp.asarray(np.kron(cosine_basis(BLOCK_SIZE), cosine_basis(BLOCK_SIZE))[1:])
    blocks = xp.stack([xp.roll(images, (-i, -j), axis=(1, 2)) for i, j in offsets], axis=-1)
    coefficients = blocks @ basis.T
    removed = xp.unstack(coefficients / (1 + (coefficients / threshold) ** 4) @ basis, axis=-1)
    parts = (
        xp.roll(part, offset, axis=(1, 2)) for part, offset in zip(removed, offsets, strict=True)
    )
    out[...] = sum(parts) / BLOCK_SIZE**2
