"""Iteratively reweighted total variation (reweighted l1 on the gradient).

The gradient at each pixel is modelled as Laplacian, with scale ``gradient_scale + m``. Here m is
the locally averaged gradient magnitude of the current estimate, and `gradient_scale` a robust
typical magnitude. Edges are thus penalised less than flat areas.
"""

import math

import numpy as np
from scipy import ndimage

from napari_convinv.model.operators import crop
from napari_convinv.model.terms import Term
from napari_convinv.priors.base import PriorContext
from napari_convinv.priors.components import gradients
from napari_convinv.priors.total_variation import TVTerm
from napari_convinv.tuning import Fitted

GRADIENT_WINDOW_PX: Fitted[float] = 1.0
"""Sigma of the Gaussian window of m, in pixels. Higher spreads an edge's effect more thinly."""
REWEIGHTED_TV_THRESHOLD: Fitted[float] = 3.0
"""The soft threshold, weight / penalty, in gradient scales. Higher lowers the ADMM penalty."""

Array = np.ndarray


class ReweightedTV(TVTerm):
    """``weight sum w |Gx|``, where the local weights w are fixed between calls of `learn`."""

    saved = (*Term.saved, "local")
    adaptive = False

    def __init__(self, context: PriorContext, weight: float, penalty: float) -> None:
        super().__init__(context, weight, isotropic=True)
        self.penalty = max(penalty, 1e-12)

    def set_weights(
        self, magnitudes: Array, gradient_scale: Array | float, level: Array | float = 1.0
    ) -> None:
        """Set ``w = level / (1 + magnitudes / gradient_scale)``.

        `magnitudes` is ``(bands, *grid)``. The other two are scalars or hold one value per band.
        """
        gradient_scale, level = (
            np.reshape(x, (-1, 1)).astype(magnitudes.dtype) for x in (gradient_scale, level)
        )
        weights = level / (1 + magnitudes.reshape(len(magnitudes), -1) / gradient_scale)
        self.local = weights.reshape(-1, math.prod(magnitudes.shape[-2:]))


def smoothed_gradient_magnitude(image: Array, context: PriorContext) -> Array:
    """``|Gx|`` of ``(bands, *grid)``, smoothed by a Gaussian."""
    scales, magnitudes = context.fourier.scales, np.empty_like(image)
    field = np.empty((1, *image.shape[1:-2], len(scales), *image.shape[-2:]), image.dtype)
    for band, out in zip(image, magnitudes, strict=True):
        gradients(band[None], field, scales)
        np.sqrt(np.einsum("...aij,...aij->...ij", field[0], field[0], out=out), out=out)
        sigmas = GRADIENT_WINDOW_PX * np.array(scales)
        ndimage.gaussian_filter(out, sigmas, output=out, mode="wrap", truncate=2.0)
    return magnitudes


def sample_frame(magnitudes: Array, context: PriorContext) -> Array:
    """Subsample ``(bands, *grid)`` to ``(bands, pixels)``, within the frame and the support."""
    subsample = np.s_[..., :: 1 + math.prod(context.frame) // 20_000]
    values = crop(magnitudes, context.frame).reshape(len(magnitudes), -1)[subsample]
    mask = context.illuminated
    illuminated = np.ones(1, bool) if mask is None else crop(mask, context.frame).ravel()[subsample]
    return values if illuminated.all() or not illuminated.any() else values[:, illuminated]
