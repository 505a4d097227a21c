"""The problem in the solver's units, where the image and the measurements are near 1.

Working in these units is what makes a result scale exactly with the data and with the PSFs.
"""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from napari_convinv.model.band_means import levelling, unseen_means
from napari_convinv.model.boundary import extend, fill_missing, guess_lit
from napari_convinv.model.constraints import Feasible
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.noise import filling_error, roughness
from napari_convinv.model.statistics import fit_statistics
from napari_convinv.model.transfer import Curvature, ImageUpdate, transfer_for
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.solver.inputs import Inputs
from napari_convinv.solver.screening import Screened
from napari_convinv.solver.settings import Settings

_FLATTEST = 0.02
# Ridges for the first estimate: against float32 rounding, and against made-up pixels.
_ROUNDING, _DAMPING = 2e-6, 0.01


class Problem:
    """The measurements, H and the constraints, scaled; and a Wiener estimate to start from."""

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        optics, screened = inputs.optics, Screened(inputs, settings)
        values, valid, complete = screened.values, screened.valid, screened.complete
        fourier = Fourier(optics.grid, settings.precision)
        self.data_unit = screened.unit
        """What 1 is worth in the units of the measurements."""
        self.unit = self.data_unit / optics.gain
        """What 1 is worth in the units of the result."""
        self.weight_unit = self.data_unit * optics.gain
        self.noise_sigma = screened.noise_sigma
        noise = float(np.mean(self.noise_sigma**-2.0) ** -0.5)
        self.row_weights = np.round(noise / self.noise_sigma, 12)
        """Each measurement's factor in the fit, so that all have the same noise."""
        values *= (self.row_weights / self.data_unit)[:, None, None]
        values = values.astype(fourier.dtype)
        if not complete:
            values = fill_missing(values, valid)
        level = (
            _photon_level(values, noise / self.data_unit) if settings.noise == "poisson" else 0.0
        )
        self.observations = Observations(values, valid, optics.maps, level)
        gains = np.resize(self.row_weights / optics.gain, len(optics.bank))
        self.transfer = transfer_for(optics.bank, optics.survey, fourier, gains)
        self.feasible = self._feasible(inputs, settings)
        noise /= self.data_unit
        contrast = max(float(values[:, ::2, ::2].std()), noise, _FLATTEST)
        # A mean is unseen when noise alone would move it by a tenth of the image's level.
        self.blind_below = float(np.clip(10 * noise / math.sqrt(values[0].size), 1e-6, 1e-2))
        self.loose_means = self._loose_means()
        """As columns, the combinations of band means that no measurement or setting fixes."""
        error = noise if complete else math.hypot(noise, filling_error(values, valid))
        steps = roughness(values, self.transfer, error)
        lit, evened = None, values
        if optics.grid != optics.frame:
            lit, evened = guess_lit(values, optics.edge_light, optics.grid)
        self.lit = lit if self.feasible.support is None else self.feasible.support
        """Where on the grid the scene is known to be lit, or else seems to be."""
        start = self._wiener(evened, error / steps)
        if self.lit is not None:
            start *= self.lit
        fit = cache(partial(fit_statistics, values, self.transfer, error, steps, inputs.support))
        known = (noise, steps, contrast, self.unit, fit, bool(level))
        self.scene = Scene(fourier, optics.frame, start, *known)
        self.warnings = screened.warnings + self._loose_means_warning()
        self.noise_is_open = screened.noise_is_estimated
        """Whether the noise level is only a first estimate, which `raise_noise` may replace."""

    def raise_noise(self, level: float) -> None:
        """Count the model's own error as noise, from now on."""
        self.noise_sigma = self.noise_sigma * level / self.scene.noise
        self.scene, self.noise_is_open = replace(self.scene, noise=level), False

    @property
    def fixed_means(self) -> bool:
        """Whether the band means alone fix the image at zero frequency."""
        return self.feasible.means is not None and self.feasible.frame == self.transfer.fourier.grid

    def picture(self, image: np.ndarray, prior: Prior) -> np.ndarray:
        """What the user sees of `image`: its frame, allowed, and in the data's units."""
        picture = self.feasible.project(image)
        if self.levels_bands(prior):
            picture += levelling(picture.min((1, 2)), self.loose_means)[:, None, None]
            np.maximum(picture, 0, out=picture)
        picture *= self.unit
        return picture

    def levels_bands(self, prior: Prior) -> bool:
        """Whether nothing but non-negativity limits the loose means."""
        loose = self.feasible.nonnegative and self.loose_means.size > 0
        return loose and prior.ignores_means(self.scene)

    def _loose_means(self) -> np.ndarray:
        unseen, support = unseen_means(self.transfer.sums, self.blind_below), self.feasible.support
        stopped = support is not None and not support.all()
        return unseen[:, :0] if self.feasible.means is not None or stopped else unseen

    def _loose_means_warning(self) -> list[str]:
        bands, loose = self.loose_means.shape
        if not loose:
            return []
        rank = bands - loose
        return [
            f"The measurements fix only {rank} combination{'s' * (rank != 1)} of the {bands} band "
            "means, so a band may be too bright or too dark by a constant. To fix them, give "
            "band_means, or a support (a field stop with a dark border). Non-negativity helps "
            "when every band has a dark area."
        ]

    def _feasible(self, inputs: Inputs, settings: Settings) -> Feasible:
        (rows, cols), support = inputs.optics.frame, None
        if inputs.support is not None:
            support = np.zeros(inputs.optics.grid, bool)
            support[:rows, :cols] = inputs.support
        means = None if settings.band_means is None else np.array(settings.band_means) / self.unit
        return Feasible((rows, cols), settings.nonnegative, support, means)

    def _wiener(self, values: np.ndarray, noise_to_step: float) -> np.ndarray:
        """The minimiser of ``|y - Hx|^2 + mu |Gx|^2``, with y continued over the margins."""
        transfer, seen = self.transfer, self.observations
        fourier = transfer.fourier
        curvature = Curvature(_ROUNDING, noise_to_step**2)
        if seen.maps is not None or self.feasible.frame != fourier.grid or not seen.valid.all():
            # Made-up pixels fit no scene, and the weak directions of H would magnify that.
            curvature += Curvature(level=_DAMPING)
        misfit = fourier.forward(extend(values, fourier.grid))
        if seen.maps is not None:
            shares = seen.maps.mean((1, 2)) / np.sum(seen.maps.mean((1, 2)) ** 2)
            misfit = np.concatenate([misfit * float(share) for share in shares])
        image = np.zeros((transfer.bands, *fourier.shape), misfit.dtype)
        means = np.linalg.pinv(transfer.sums, 0.05) @ misfit[:, 0, 0].real
        ImageUpdate(transfer, curvature)(image, misfit, 1.0)
        image[:, 0, 0] = means
        if self.feasible.means is not None:
            image[:, 0, 0] = self.feasible.means * math.prod(fourier.grid)
        return fourier.inverse(image)


def _photon_level(values: np.ndarray, noise: float) -> float:
    """The brightness where the average photon lands, which is where the detail is."""
    mean = float(np.maximum(values, 0).mean())
    return max(mean, (float(np.mean(values**2)) - noise**2) / mean)
