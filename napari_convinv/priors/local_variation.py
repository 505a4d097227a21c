"""Total variation whose weight follows the scene: lower where it is steep, higher where it is calm.

The gradient at each pixel is taken to be Laplacian, with the scale ``detail + nearby slope``.
`detail` is the slope of a typical place, which a few stars or edges do not move.
"""

import math

import numpy as np
from scipy import ndimage

from napari_convinv import tuning
from napari_convinv.model.detector import crop
from napari_convinv.model.terms import Term
from napari_convinv.priors.base import Scene
from napari_convinv.priors.components import gradients
from napari_convinv.priors.total_variation import Variation

Array = np.ndarray


class LocalVariation(Variation):
    """``weight sum |Gx| / (1 + slope / detail)``, with the slopes held fixed between lessons."""

    saved = (*Term.saved, "local")
    adaptive = False

    def __init__(self, scene: Scene, weight: float, penalty: float) -> None:
        super().__init__(scene, weight, isotropic=True)
        self.penalty = max(penalty, 1e-12)

    def learn(self, slopes: Array, detail: Array | float, level: Array | float = 1.0) -> None:
        """Take the `local_slopes`, and each band's `detail` and `level` of the weight."""
        detail, level = (np.reshape(x, (-1, 1)).astype(slopes.dtype) for x in (detail, level))
        shares = level / (1 + slopes.reshape(len(slopes), -1) / detail)
        self.local = shares.reshape(-1, math.prod(slopes.shape[-2:]))


def local_slopes(image: Array, scene: Scene) -> Array:
    """The length of the gradient, averaged over the nearest pixels."""
    scales, slopes = scene.fourier.scales, np.empty_like(image)
    field = np.empty((1, *image.shape[1:-2], len(scales), *image.shape[-2:]), image.dtype)
    for band, out in zip(image, slopes, strict=True):
        gradients(band[None], field, scales)
        np.sqrt(np.einsum("...aij,...aij->...ij", field[0], field[0], out=out), out=out)
        widths = tuning.SLOPE_WINDOW * np.array(scales)
        ndimage.gaussian_filter(out, widths, output=out, mode="wrap", truncate=2.0)
    return slopes


def sampled(slopes: Array, scene: Scene) -> Array:
    """``(bands, some pixels)`` of those on the frame where the scene may be lit."""
    step = np.s_[..., :: 1 + math.prod(scene.frame) // 20_000]
    values = crop(slopes, scene.frame).reshape(len(slopes), -1)[step]
    lit = np.ones(1, bool) if scene.lit is None else crop(scene.lit, scene.frame).ravel()[step]
    return values if lit.all() or not lit.any() else values[:, lit]
