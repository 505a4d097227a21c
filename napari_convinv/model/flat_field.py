"""How sensitive each pixel is."""

import numpy as np

from napari_convinv.errors import ConvinvError

# No sensitivity is this far above 1: such a flat is in counts.
_COUNTS = 4.0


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
