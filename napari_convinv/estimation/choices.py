"""What an adaptive run estimated, as one value, so that other data can be treated alike."""

import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from napari_convinv.compat import renamed
from napari_convinv.errors import ConvinvError
from napari_convinv.model.likelihood import KNOTS, NoiseModel

_VERSION = 1
_SCALARS = 8


def prior_checksum(prior: object) -> float:
    """What saved choices know a prior by. Renaming a prior's class would orphan their weights."""
    return float(zlib.crc32(type(prior).__name__.encode()))


@dataclass(frozen=True)
class Choices:
    """What an adaptive run found, in the user's units. Give it to another as `adaptive`.

    As an array it is a row of numbers, which is how settings hold it.
    """

    weight: float
    """Before `smoothing`. A run with another prior chooses its own."""
    sigma: float
    """The typical level of the noise, to which the weight refers."""
    level: float
    """The intensity to which a Poisson weight refers."""
    gradient_rms: float
    decay: float
    gradient_scale: float
    """The gradient at a typical pixel; 0 if the bands are correlated, or outnumber the frames."""
    error: float
    """How many times the noise the model's own error was, if it was counted in; else 0."""
    prior: float
    """The `prior_checksum` of the prior whose `weight` this is."""
    noise: NoiseModel
    frames: tuple[float, ...]
    """What each measurement is multiplied by, so that all have that `noise`."""
    bands: tuple[float, ...]
    """Each band's scale, as far as the prior follows it."""

    roughness = renamed("gradient_rms")
    detail = renamed("gradient_scale")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        noise, counts = self.noise, (_VERSION, len(self.frames), len(self.bands))
        own = noise.read, noise.gain, noise.zero, noise.psf_error_fraction, *noise.stripes
        spectrum = noise.spectrum or np.zeros(len(KNOTS))
        parts = counts, astuple(self)[:_SCALARS], own, spectrum, self.frames, self.bands
        return np.concatenate(parts, dtype=dtype or float)

    @classmethod
    def from_numbers(cls, numbers: Sequence[float], frames: int = 0, bands: int = 0) -> "Choices":
        """The inverse of `np.array`. It must be for so many `frames` and `bands`, if given."""
        frames, bands = frames or int(numbers[1]), bands or int(numbers[2])
        sizes = (3, _SCALARS, 4, 2, len(KNOTS), frames, bands)
        parts = [tuple(x.tolist()) for x in np.split(np.array(numbers), np.cumsum(sizes)[:-1])]
        counts, scalars, white, stripes, spectrum, rows, scales = parts
        fits = len(numbers) == sum(sizes) and counts == (_VERSION, frames, bands)
        if not fits or min(scalars[1], *rows, *scales) <= 0 or min(*scalars, *white[:2]) < 0:
            raise ConvinvError(
                f"adaptive does not hold the choices of a run with {frames} measurements and "
                f"{bands} bands: give such a run's result.choices, or set adaptive to auto."
            )
        read, gain, zero, psf_error = white
        noise = NoiseModel(read, gain, zero, spectrum if any(spectrum) else (), stripes, psf_error)
        return cls(*scalars, noise, rows, scales)  # type: ignore[call-arg]
