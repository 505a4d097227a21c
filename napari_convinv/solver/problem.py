"""The problem in the solver's units, where the image and the measurements are near 1.

Working in these units is what makes a result scale exactly with the data and with the PSFs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.band_means import levelling, unseen_means
from napari_convinv.model.boundary import fill_missing
from napari_convinv.model.constraints import Feasible
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.detector import Detector, crop, pad
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import Gaussian, Likelihood, Poisson
from napari_convinv.model.packed import convolution_for
from napari_convinv.solver.choices.screening import CLEANEST, Screened
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.settings import Settings


@dataclass(frozen=True, eq=False)
class Units:
    """What the solver's 1 is worth to the user."""

    data: float
    gain: float
    """Of H."""
    rows: np.ndarray
    """``(K, 1, ...)``: each measurement's own factor, which gives all of them the same noise."""
    bands: np.ndarray
    """Each band's own factor, beyond `image`."""

    @property
    def image(self) -> float:
        return self.data / self.gain

    @property
    def weight(self) -> float:
        return self.data * self.gain

    @property
    def measurements(self) -> np.ndarray:
        return self.data / self.rows


@dataclass(frozen=True, eq=False)
class Problem:
    """Find a `feasible` image that explains the `observations`."""

    observations: Observations
    feasible: Feasible
    units: Units
    optics: Optics
    sensitivity: np.ndarray | float
    """What each pixel of the measurements was divided by."""
    noise: float
    """The standard deviation, as first estimated."""
    blind_below: float
    """H's gain below which a combination of band means counts as unmeasured."""
    least_noise = CLEANEST

    def with_bands(self, scales: np.ndarray) -> "Problem":
        """The same problem, with each band in a unit that is `scales` times as large."""
        if np.all(scales == 1):
            return self
        seen, means = self.observations, self.feasible.means
        units = replace(self.units, bands=self.units.bands * scales)
        operator = _operator(self.optics, units, seen.operator.fourier)
        return replace(
            self,
            observations=replace(seen, operator=operator),
            feasible=replace(self.feasible, means=None if means is None else means / scales),
            units=units,
        )

    @property
    def loose_means(self) -> np.ndarray:
        """As columns, the combinations of band means that no measurement or setting fixes."""
        feasible = self.feasible
        unseen = unseen_means(self.observations.operator.sums / self.units.bands, self.blind_below)
        is_fixed = feasible.means is not None or not crop(feasible.inside, feasible.frame).all()
        return unseen[:, :0] if is_fixed else unseen

    def lost_light(self, image: np.ndarray) -> float:
        """The photons counted, over those of `image`: a prior takes some from faint light."""
        seen = self.observations
        light = (seen.values, seen.predict(self.feasible.project(image)))
        counted, given = (np.sum(x * self.sensitivity, where=seen.detector.valid) for x in light)
        return float(counted / given) if min(counted, given) > 0 else 1.0

    def picture(self, image: np.ndarray, level_bands: bool) -> np.ndarray:
        """What the user sees of `image`: its frame, allowed, and in the data's units."""
        picture = self.feasible.project(crop(image, self.feasible.frame))
        picture.T[...] *= self.units.bands.astype(picture.dtype)
        if level_bands:
            picture.T[...] += levelling(picture.reshape(len(image), -1).min(1), self.loose_means)
            np.maximum(picture, 0, out=picture)
        picture *= self.units.image
        return picture


def scaled_problem(
    screened: Screened,
    optics: Optics,
    support: np.ndarray | None,
    settings: Settings,
    frames: Sequence[float] | None = None,
) -> Problem:
    """Put together the operator, the detector, the likelihood and the constraints.

    `frames` is each measurement's factor, if not the one that its noise level calls for.
    """
    noise = float(np.mean(screened.noise_sigma**-2.0) ** -0.5)
    rows = np.round(noise / screened.noise_sigma, 12) if frames is None else np.array(frames)
    rows = rows.reshape(-1, *[1] * len(optics.frame))
    units = Units(screened.unit, optics.gain, rows, np.ones(optics.bands))
    values = (screened.values / units.measurements).astype(settings.precision)
    if not screened.valid.all():
        values = fill_missing(values, screened.valid)
    noise /= units.data
    fourier = Fourier(optics.grid, settings.precision, scales=optics.scales)
    share = 1.0 if screened.sensitivity is None else screened.sensitivity
    observations = Observations(
        values,
        _operator(optics, units, fourier),
        Detector(optics.grid, screened.valid, optics.maps),
        _likelihood(settings.noise, values, noise, share),
    )
    inside = np.ones(optics.grid, bool) if support is None else pad(support, optics.grid)
    means = None if settings.band_means is None else np.array(settings.band_means) / units.image
    feasible = Feasible(optics.frame, settings.nonnegative, inside, means)
    doubt = noise / math.sqrt(values[0].size) / tuning.VAGUEST_MEAN
    blind_below = float(np.clip(doubt, 1e-6, tuning.MOST_BLIND))
    return Problem(observations, feasible, units, optics, share, noise, blind_below)


def _operator(optics: Optics, units: Units, fourier: Fourier) -> Convolution:
    gains = np.outer(np.resize(units.rows / units.gain, len(optics.bank)), units.bands)
    return convolution_for(optics.bank, optics.survey, fourier, gains)


def _likelihood(
    kind: str, values: np.ndarray, noise: float, share: np.ndarray | float
) -> Likelihood:
    if kind != "poisson":
        return Gaussian(noise, precision=share**2)
    # The level is where the average photon lands, which is where the detail is.
    mean = float(np.maximum(values, 0).mean())
    level = max(mean, (float(np.mean(values**2)) - noise**2) / mean)
    return Poisson(noise**2 / mean, level, precision=share)
