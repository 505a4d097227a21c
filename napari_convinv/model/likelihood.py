"""The noise: how it is drawn, what a misfit costs under it, and that cost's proximal step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

Array = np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood(ABC):
    """A cost at each pixel that curves as ``(y - mean)^2 / 2`` does at a typical one.

    A weight therefore means about the same under every noise model.
    """

    precision: Array | float = 1.0
    """How much each pixel counts."""

    @abstractmethod
    def draw(self, mean: Array, random: np.random.Generator) -> Array:
        """Noisy measurements of `mean`."""

    @abstractmethod
    def cost(self, measured: Array, mean: Array) -> Array:
        """The negative log likelihood, less its least value."""

    @abstractmethod
    def prox(self, measured: Array, aim: Array, reach: Array | float) -> Array:
        """The mean that minimises ``cost + (mean - aim)^2 / (2 reach)``."""


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """Noise of the variance ``sigma^2 / precision``."""

    sigma: float

    def draw(self, mean: Array, random: np.random.Generator) -> Array:
        return mean + self.sigma / np.sqrt(self.precision) * random.standard_normal(mean.shape)

    def cost(self, measured: Array, mean: Array) -> Array:
        return self.precision * (measured - mean) ** 2 / 2

    def prox(self, measured: Array, aim: Array, reach: Array | float) -> Array:
        return aim + (measured - aim) / (1 + 1 / (self.precision * reach))


@dataclass(frozen=True, eq=False)
class Poisson(Likelihood):
    """Counts of photons that are each worth ``gain / precision``."""

    gain: float
    level: float = 1.0
    """A typical measurement."""

    def draw(self, mean: Array, random: np.random.Generator) -> Array:
        photon = self.gain / self.precision
        return photon * random.poisson(np.maximum(mean, 0) / photon)

    def cost(self, measured: Array, mean: Array) -> Array:
        xp, tiny = mean.__array_namespace__(), 1e-6 * self.level
        count, mean = xp.clip(measured, min=0.0), xp.clip(mean, min=tiny)
        deviance = mean - count + count * xp.log(xp.clip(count, min=tiny) / mean)
        return self.level * self.precision * deviance

    def prox(self, measured: Array, aim: Array, reach: Array | float) -> Array:
        xp, reach = aim.__array_namespace__(), self.level * self.precision * reach
        middle = (xp.astype(aim, xp.float64) - reach) / 2
        return middle + xp.sqrt(middle**2 + reach * xp.clip(measured, min=0.0))
