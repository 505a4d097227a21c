"""How sensitive each pixel is."""

import numpy as np
from scipy import ndimage

from napari_convinv.errors import ConvinvError

# No sensitivity is this far above 1: such a flat is in counts.
_COUNTS = 4.0
_SCENE_PX, _FLAT_PX = 0.8, 5.0


def flat_level(flat: np.ndarray) -> float:
    """What a flat field is divided by: its mean if it is in counts, and 1 if it holds factors."""
    lit = np.isfinite(flat) & (flat > 0)
    if not lit.any():
        raise ConvinvError("The flat field has no value above zero: give an evenly lit frame.")
    mean = float(np.mean(flat, where=lit, dtype=float))
    return mean if mean > _COUNTS else 1.0


def sensitivities(flat: np.ndarray, level: float) -> np.ndarray:
    """Any part of a flat field as factors on the light, with NaN where a pixel sees none."""
    return np.where(np.isfinite(flat) & (flat > 0), flat / level, np.nan)


def undivided(values: np.ndarray, sensitivity: np.ndarray | float) -> np.ndarray:
    """Flat-fielded `values` with their noise as even as on the detector, to estimate it from.

    Multiplying back would print the flat's own pattern on the scene, where it passes for noise. So
    the scene is multiplied only by a smoothed flat. NaN stays NaN.
    """
    if not np.ndim(sensitivity):
        return values * sensitivity
    weights = np.isfinite(values) * sensitivity**2
    scene = _smoothed(np.nan_to_num(values) * weights, _SCENE_PX)
    scene /= _smoothed(weights, _SCENE_PX) + 1e-30
    broad = _smoothed(np.broadcast_to(sensitivity, values.shape), _FLAT_PX)
    return ((values - scene) * sensitivity + scene * broad).astype(values.dtype)


def _smoothed(images: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(images, width, axes=(-2, -1))
