"""The optimisation problem, in normalised units where the image and the measurements are near 1.

Working in these units is what makes a result scale exactly with the data and with the PSFs.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_convinv.model.blur import Blur
from napari_convinv.model.boundary import extend
from napari_convinv.model.constraints import Feasible, levelling_offsets, undetermined_means
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.operators import crop
from napari_convinv.model.packed import convolution_for

Array = np.ndarray
_RANK_TOLERANCE = 0.05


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
        """H in these units, for an imager that is not coded."""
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

    def measured_power(self) -> Array:
        """The mean of the diagonal of ``A^T A`` at each frequency, over the bands and the frame."""
        convolution, coding = self.convolution, self.blur.coding
        if coding is None:
            return convolution.power() * len(self.observations.values) / self.blur.bands
        outputs = len(self.observations.values) / coding.upsample**2
        if coding.scene_mask is not None and self.observations.model.mask is not None:
            outputs *= float(np.mean(coding.scene_mask**2))
        return convolution.power() * outputs / self.blur.bands

    def without(self, pixels: Array) -> "Problem":
        """The same problem, with these pixels of the measurements left out."""
        observations = self.observations
        return replace(self, observations=replace(observations, valid=observations.valid & ~pixels))

    def with_band_scales(self, scales: Array) -> "Problem":
        """The same problem, with each band in a unit that is `scales` times as large."""
        if np.all(scales == 1):
            return self
        observations, means = self.observations, self.feasible.means
        units = replace(self.units, bands=self.units.bands * scales)
        convolution = units.convolution(self.blur, self.convolution.fourier)
        model = replace(observations.model, convolution=convolution)
        feasible = replace(self.feasible, means=None if means is None else means / scales)
        if (level := feasible.background) is not None:
            scaled = np.ascontiguousarray((level.T / scales).T, level.dtype)
            feasible = replace(feasible, background=scaled)
        observations = replace(observations, model=model)
        return replace(self, observations=observations, feasible=feasible, units=units)

    def with_background(self, level: Array) -> "Problem":
        """The same problem, above a background that gives each frame this `level`.

        That is ``(K or 1, ...)`` in the measurements' own units, and broadcasts to the frame.
        """
        feasible, values = self.feasible, self.observations.values
        if not level.any():
            return replace(self, feasible=replace(feasible, background=None))
        level = np.broadcast_to(level / self.units.measurements, values.shape)
        sums = self.convolution.sums[: len(values)]
        bands = np.tensordot(np.linalg.pinv(sums, _RANK_TOLERANCE), level, 1)
        background = extend(bands.astype(values.dtype), feasible.inside.shape)
        return replace(self, feasible=replace(feasible, background=background))

    @property
    def background_level(self) -> float:
        """The background's mean in the measurements, in their own units."""
        if (background := self.feasible.background) is None:
            return 0.0
        means = crop(background, self.feasible.frame).reshape(len(background), -1).mean(1, float)
        units = self.units.measurements.ravel()
        return float(np.mean(self.convolution.sums[: len(units)] @ means * units))

    @property
    def undetermined_means(self) -> Array:
        """As columns, the combinations of band means that no measurement or constraint fixes."""
        feasible = self.feasible
        if self.blur.coding is not None and self.blur.coding.has_masks:
            return np.empty((self.blur.bands, 0))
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
        if level_bands and self.feasible.background is None:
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
