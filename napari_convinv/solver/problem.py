"""The optimisation problem, in normalised units where the image and the measurements are near 1.

Working in these units is what makes a result scale exactly with the data and with the PSFs.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_convinv.model.blur import Blur
from napari_convinv.model.constraints import Feasible, levelling_offsets, undetermined_means
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.operators import crop
from napari_convinv.model.packed import convolution_for

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Units:
    """What the solver's 1 is worth to the user."""

    data: float
    gain: float
    """Of H."""
    frames: Array
    """``(K, 1, ...)``: each measurement's own factor, which gives all of them the same noise."""
    bands: Array
    """``(S,)``: each band's own factor, beyond `image`."""

    @property
    def image(self) -> float:
        return self.data / self.gain

    @property
    def weight(self) -> float:
        return self.data * self.gain

    @property
    def measurements(self) -> Array:
        return self.data / self.frames

    def convolution(self, blur: Blur, fourier: Fourier) -> Convolution:
        """H in these units."""
        gains = np.outer(np.resize(self.frames / self.gain, len(blur.modes)), self.bands)
        return convolution_for(blur.modes, blur.mode_summary, fourier, gains)


@dataclass(frozen=True, eq=False)
class Problem:
    """Find a `feasible` image that explains the `observations`."""

    observations: Observations
    feasible: Feasible
    units: Units
    blur: Blur
    sensitivity: Array | float
    """What each pixel of the measurements was divided by."""
    noise: float
    """The standard deviation, as first estimated."""
    null_threshold: float
    """H's relative gain below which a combination of band means counts as unmeasured."""

    @property
    def convolution(self) -> Convolution:
        return self.observations.model.convolution

    def with_band_scales(self, scales: Array) -> "Problem":
        """The same problem, with each band in a unit that is `scales` times as large."""
        if np.all(scales == 1):
            return self
        observations, means = self.observations, self.feasible.means
        units = replace(self.units, bands=self.units.bands * scales)
        convolution = units.convolution(self.blur, self.convolution.fourier)
        model = replace(observations.model, convolution=convolution)
        return replace(
            self,
            observations=replace(observations, model=model),
            feasible=replace(self.feasible, means=None if means is None else means / scales),
            units=units,
        )

    @property
    def undetermined_means(self) -> Array:
        """As columns, the combinations of band means that no measurement or constraint fixes."""
        feasible = self.feasible
        null = undetermined_means(self.convolution.sums / self.units.bands, self.null_threshold)
        is_fixed = feasible.means is not None or not crop(feasible.inside, feasible.frame).all()
        return null[:, :0] if is_fixed else null

    def flux_ratio(self, image: Array) -> float:
        """The measured flux over that of `image`: regularisation takes some from faint sources."""
        observations = self.observations
        both = observations.values, observations.model.apply(self.feasible.project(image))
        measured, predicted = (np.sum(x * self.sensitivity, where=observations.valid) for x in both)
        return float(measured / predicted) if min(measured, predicted) > 0 else 1.0

    def to_result(self, image: Array, level_bands: bool = False) -> Array:
        """An iterate as the user gets it: cropped, feasible, and in the data's units."""
        result = self.feasible.project(crop(image, self.feasible.frame))
        result.T[...] *= self.units.bands.astype(result.dtype)
        if level_bands:
            minima = result.reshape(len(image), -1).min(1)
            result.T[...] += levelling_offsets(minima, self.undetermined_means)
            np.maximum(result, 0, out=result)
        result *= self.units.image
        return result

    def from_result(self, result: Array, margins: Array) -> Array:
        """The inverse of `to_result`, with what lies outside the frame taken from `margins`."""
        image = margins.copy()
        crop(image, self.feasible.frame).T[...] = result.T / (self.units.image * self.units.bands)
        return image
