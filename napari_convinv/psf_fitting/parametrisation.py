"""A family of PSFs with a few parameters, and a maximum-likelihood estimate of those."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

Array = np.ndarray


class Parametrisation(ABC):
    """PSF banks near a start. Each parameter has an independent Gaussian prior about its start."""

    names: tuple[str, ...]
    """With their units, such as "vertical_coma_waves"."""
    start: Array
    prior_std: Array
    """The error that an instrument may plausibly have. Derivatives take steps of 1% of it."""
    refinements: int = 0
    """How many of the last parameters are too slight to matter in a search among local minima."""

    @abstractmethod
    def bank(self, values: Array) -> Array:
        """``(K, S, *window)``, in 2D or 3D, with the origin at ``size // 2``."""

    def instrument(self, values: Array) -> Any:
        """The `Design` or the `Microscope` with these values; None if there is none."""
        return None

    def point_image(self, values: Array, offsets: Array) -> Array:
        """`bank` as a calibration source shows it, ``offsets[k]`` pixels from frame k's origin."""
        frames = zip(self.bank(values), offsets, strict=True)
        return np.array([_shifted(psfs.astype("f4"), offset) for psfs, offset in frames])


def _shifted(psfs: Array, offset: Array) -> Array:
    """Band-limited interpolation by the DCT, which does not wrap light around the window."""
    for size, by in zip(psfs.shape[1:], offset, strict=True):
        places = np.arange(size)
        waves = np.cos(np.pi / size * np.outer(places + 0.5 - by, places)).astype("f4")
        psfs = np.tensordot(psfs, fft.dct(waves, 3) / size, (1, 1))
    return psfs


class ParameterEstimate(NamedTuple):
    """The mode of the posterior, and its Laplace approximation."""

    values: Array
    covariance: Array
    log_likelihood_ratio: float
    """To the start."""
    doubt: str = ""
    """Why the data does not determine the values, as a clause; empty if it does."""
