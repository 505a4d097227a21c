"""How sensitive each pixel is."""

import numpy as np

from napari_convinv.errors import ConvinvError

# No sensitivity is this far above 1: such a flat is in counts.
_COUNTS = 4.0


def sensitivities(flat: np.ndarray) -> np.ndarray:
    """A flat field as factors on the light, with NaN where a pixel sees none.

    Factors are used as given, and counts are divided by their mean.
    """
    lit = np.isfinite(flat) & (flat > 0)
    if not lit.any():
        raise ConvinvError("The flat field has no value above zero: give an evenly lit frame.")
    mean = float(np.mean(flat, where=lit, dtype=float))
    return np.where(lit, flat / (mean if mean > _COUNTS else 1.0), np.nan)
