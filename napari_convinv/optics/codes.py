"""The parts of coded imagers: a disperser's PSFs, a random coded aperture and a filter array."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.options import Options, option


@dataclass(frozen=True, eq=False)
class Code(Options):
    """A mask to add to a design in a simulation."""

    mask: Literal["none", "coded aperture", "filter array"] = option(
        "none",
        "A random, half-open coded aperture before the optics; or a 4 x 4 mosaic of passband "
        "filters on the detector. Either lets a few planes give many bands.",
    )

    def masks(self, shape: tuple[int, ...], seed: int) -> dict[str, Any]:
        """As settings, for a scene of this shape."""
        if self.mask == "filter array":
            return {"detector_mask": filter_array(shape[0], shape[1:], seed=seed)}
        return {} if self.mask == "none" else {"scene_mask": random_aperture(shape[1:], seed)}


def dispersion_psf(wavelengths_nm: Any, dispersion_px: float) -> Cube:
    """The PSFs of a prism or a grating, as in CASSI: each band is shifted along the rows.

    Parameters
    ----------
    wavelengths_nm
        Those of the bands.
    dispersion_px
        The shift from one band to the next, to the right. The leftmost band is not shifted, so a
        scene mask lies at the left of the frame. Fractions are interpolated linearly, which is
        slower to reconstruct.

    Returns
    -------
    Cube
        A bank of one measurement.

    Examples
    --------
    >>> dispersion_psf([500, 510, 520], 2).data.shape
    (1, 3, 1, 9)
    """
    if (
        np.ndim(wavelengths_nm) != 1
        or not np.size(wavelengths_nm)
        or not math.isfinite(dispersion_px)
    ):
        raise ConvinvError("A disperser needs a list of wavelengths, and a dispersion in pixels.")
    shifts = dispersion_px * np.arange(len(wavelengths_nm))
    shifts, reach = shifts - shifts.min(), math.ceil(np.ptp(shifts))
    psfs = np.maximum(1 - np.abs(np.arange(-reach, reach + 1) - shifts[:, None]), 0)
    return Cube(psfs[None, :, None].astype(np.float32), wavelengths_nm, metadata={"role": "psf"})


def random_aperture(shape: tuple[int, ...], seed: int = 0) -> np.ndarray:
    """A binary coded aperture that is half open, for `scene_mask`.

    Parameters
    ----------
    shape, seed
        Its rows and columns, and the random seed.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> np.unique(random_aperture((8, 8))).tolist()
    [0.0, 1.0]
    """
    return (np.random.default_rng([seed, 1]).random(shape) < 0.5).astype(np.float32)


def filter_array(bands: int, shape: tuple[int, ...], side: int = 4, seed: int = 0) -> np.ndarray:
    """A mosaic of Gaussian passbands that are spread evenly over the bands, for `detector_mask`.

    Parameters
    ----------
    bands, shape
        The number of bands, and the detector's rows and columns.
    side, seed
        The side of its tile, which holds each filter once, in an order that the seed shuffles.

    Returns
    -------
    ndarray
        ``(bands, rows, cols)``. Each passband's FWHM is 2.5 times their spacing, or a band's.

    Examples
    --------
    >>> filter_array(16, (8, 12)).shape
    (16, 8, 12)
    """
    count = side**2
    centres, fwhm = (np.arange(count) + 0.5) * bands / count - 0.5, 2.5 * max(bands / count, 0.4)
    curves = 0.5 ** ((2 * (np.arange(bands)[:, None] - centres) / fwhm) ** 2)
    tile = np.random.default_rng([seed, 2]).permutation(count).reshape(side, side)
    return curves[:, tile[np.ix_(*(np.arange(size) % side for size in shape))]].astype(np.float32)
