"""The problem in the solver's units, where the image and the measurements are near 1.

Working in these units is what makes a result scale exactly with the data and with the PSFs.
"""

import math
from dataclasses import dataclass

import numpy as np

from napari_convinv.model.band_means import levelling, unseen_means
from napari_convinv.model.boundary import fill_missing
from napari_convinv.model.constraints import Feasible
from napari_convinv.model.detector import Detector, crop, pad
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import Gaussian, Likelihood, Poisson
from napari_convinv.model.packed import convolution_for
from napari_convinv.solver.choices.screening import Screened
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
    noise: float
    """The standard deviation, as first estimated."""
    blind_below: float
    """H's gain below which a combination of band means counts as unmeasured."""

    @property
    def loose_means(self) -> np.ndarray:
        """As columns, the combinations of band means that no measurement or setting fixes."""
        feasible = self.feasible
        unseen = unseen_means(self.observations.operator.sums, self.blind_below)
        is_fixed = feasible.means is not None or not crop(feasible.inside, feasible.frame).all()
        return unseen[:, :0] if is_fixed else unseen

    def picture(self, image: np.ndarray, level_bands: bool) -> np.ndarray:
        """What the user sees of `image`: its frame, allowed, and in the data's units."""
        picture = self.feasible.project(crop(image, self.feasible.frame))
        if level_bands:
            picture.T[...] += levelling(picture.reshape(len(image), -1).min(1), self.loose_means)
            np.maximum(picture, 0, out=picture)
        picture *= self.units.image
        return picture


def scaled_problem(
    screened: Screened, optics: Optics, support: np.ndarray | None, settings: Settings
) -> Problem:
    """Put together the operator, the detector, the likelihood and the constraints."""
    noise = float(np.mean(screened.noise_sigma**-2.0) ** -0.5)
    rows = np.round(noise / screened.noise_sigma, 12)
    units = Units(screened.unit, optics.gain, rows.reshape(-1, *[1] * len(optics.frame)))
    values = (screened.values / units.measurements).astype(settings.precision)
    if not screened.valid.all():
        values = fill_missing(values, screened.valid)
    noise /= units.data
    fourier = Fourier(optics.grid, settings.precision, scales=optics.scales)
    gains = np.resize(rows / optics.gain, len(optics.bank))
    observations = Observations(
        values,
        convolution_for(optics.bank, optics.survey, fourier, gains),
        Detector(optics.grid, screened.valid, optics.maps),
        _likelihood(settings.noise, values, noise, screened.sensitivity),
    )
    inside = np.ones(optics.grid, bool) if support is None else pad(support, optics.grid)
    means = None if settings.band_means is None else np.array(settings.band_means) / units.image
    feasible = Feasible(optics.frame, settings.nonnegative, inside, means)
    # A mean is unseen when noise alone would move it by a tenth of the image's level.
    blind_below = float(np.clip(10 * noise / math.sqrt(values[0].size), 1e-6, 1e-2))
    return Problem(observations, feasible, units, noise, blind_below)


def _likelihood(
    kind: str, values: np.ndarray, noise: float, sensitivity: np.ndarray | None
) -> Likelihood:
    share = 1.0 if sensitivity is None else sensitivity
    if kind == "gaussian":
        return Gaussian(noise, precision=share**2)
    # The level is where the average photon lands, which is where the detail is.
    mean = float(np.maximum(values, 0).mean())
    level = max(mean, (float(np.mean(values**2)) - noise**2) / mean)
    return Poisson(noise**2 / mean, level, precision=share)
