"""Linear transforms across the bands."""

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import mixing


@twin(mixing.mix_bands)
def mix_bands(matrix: np.ndarray, images: np.ndarray, out: np.ndarray, add: bool = False) -> None:
    """Set `out`, which may be `images`, to `matrix` times each pixel's spectrum; or `add` that."""
    xp = images.__array_namespace__()
    mixed = xp.tensordot(xp.asarray(matrix, dtype=images.dtype), images, axes=1)
    out[...] = out + mixed if add else mixed
