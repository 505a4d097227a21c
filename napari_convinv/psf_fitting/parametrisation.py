"""A family of PSFs with a few parameters, and a maximum-likelihood estimate of those."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray


class Parametrisation(ABC):
    """PSF banks near a start. Each parameter has an independent Gaussian prior about its start."""

    names: tuple[str, ...]
    """With their units, such as "vertical_coma_waves"."""
    start: Array
    prior_std: Array
    """The error that an instrument may plausibly have. Derivatives take steps of 1% of it."""

    @abstractmethod
    def bank(self, values: Array) -> Array:
        """``(K, S, *window)``, in 2D or 3D, with the origin at ``size // 2``."""

    def instrument(self, values: Array) -> Any:
        """The `Design` or the `Microscope` with these values; None if there is none."""


class ParameterEstimate(NamedTuple):
    """The mode of the posterior, and its Laplace approximation."""

    values: Array
    covariance: Array
    log_likelihood_ratio: float
    """To the start."""
    doubt: str = ""
    """Why the data does not determine the values, as a clause; empty if it does."""
