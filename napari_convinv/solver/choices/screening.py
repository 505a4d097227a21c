"""The measurements less their spikes, their noise levels, and what looks wrong."""

import math

import numpy as np

from napari_convinv import tuning
from napari_convinv.errors import ConvinvError
from napari_convinv.model.boundary import has_seam
from napari_convinv.model.flat_field import undivided
from napari_convinv.model.spikes import find_spikes, spike_warnings
from napari_convinv.solver.choices.noise import noise_levels
from napari_convinv.solver.inputs import Frames
from napari_convinv.solver.settings import Settings

# No measurement is taken to be cleaner than this, relative to its own root mean square.
CLEANEST = 1e-5
# Spikes hide others beside them, and inflate the noise level.
_SPIKE_ROUNDS = 3


class Screened:
    """In the data's own units. `values` is NaN where it is not `valid`."""

    def __init__(self, frames: Frames, settings: Settings) -> None:
        self._optics, self._settings = frames.optics, settings
        self.values, self.sensitivity = frames.values, frames.sensitivity
        self._measure()
        spikes = 0
        for _ in range(_SPIKE_ROUNDS):
            found = find_spikes(self.values, self._grain, self._optics.bank[: len(self.values)])
            spikes += len(found[0])
            if not (settings.remove_spikes and len(found[0])):
                break
            self.values[found] = np.nan
            self._measure()
        given = settings.gain if settings.noise == "poisson" else settings.noise_sigma
        self.noise_is_estimated = given == "auto"
        self.warnings = spike_warnings(spikes, settings.remove_spikes)
        self.warnings += self._below_zero()
        if settings.boundary == "periodic" and has_seam(self.values, frames.optics.edge_light):
            self.warnings.append(
                "The frame does not wrap around, since light enters from outside the frame: set "
                "boundary to open."
            )

    def _measure(self) -> None:
        self.valid = np.isfinite(self.values)
        known = self.values.ravel() if self.valid.all() else self.values[self.valid]
        self.unit = math.sqrt(np.dot(known, known) / known.size) or 1.0
        """The root mean square."""
        mean = float(known.mean())
        if self._settings.noise == "poisson" and mean <= 0:
            raise ConvinvError("All the light is in lone pixels: turn remove_spikes off.")
        self.noise_sigma = self._grain = self._noise_sigma(mean)
        """Each measurement's noise level; under Poisson noise, that at the mean light level."""
        if self._settings.noise == "poisson":
            # In the faintest light a single photon is many times that.
            self._grain = np.maximum(self.noise_sigma, self.noise_sigma**2 / mean)

    def _noise_sigma(self, mean: float) -> np.ndarray:
        values, settings = self.values, self._settings
        count, gaussian = len(values), settings.noise != "poisson"
        if settings.noise == "gaussian" and settings.noise_sigma != "auto":
            return np.resize(np.array(settings.noise_sigma, float), count)
        if not gaussian and settings.gain != "auto":
            return np.full(count, math.sqrt(settings.gain * mean))
        if self.sensitivity is not None:
            values = undivided(values, self.sensitivity ** (1 if gaussian else 0.5))
        levels = noise_levels(values, robust=gaussian)
        found = levels[levels > 0]
        pooled = max(math.sqrt(np.mean(found**2)) if found.size else 0.0, CLEANEST * self.unit)
        # A weight that the user gives refers to the plain sum of squares.
        may_differ = settings.is_adaptive or settings.weight == "auto"
        may_differ &= gaussian and values[0].size >= tuning.FEWEST_FOR_OWN_NOISE
        if may_differ and found.size and found.max() > tuning.UNEVEN_NOISE * found.min():
            least = tuning.QUIETEST_FRAME * np.median(found)
            return np.maximum(np.where(levels > 0, levels, pooled), least)
        return np.full(count, pooled)

    def _below_zero(self) -> list[str]:
        share = np.mean(-tuning.NEGATIVE_DEPTH * self.noise_sigma > self.values[..., ::3, ::3].T)
        survey = self._optics.survey
        signed = survey.sums.sum() < 0.99 * survey.row_light.sum()
        if share < tuning.NEGATIVE_SHARE or signed or not self._settings.nonnegative:
            return []
        return [
            f"{share:.0%} of the measurements are well below zero, which no non-negative image "
            "explains: subtract less dark, or turn nonnegative off."
        ]


def uneven_noise_warnings(levels: np.ndarray) -> list[str]:
    """What to tell the user of each measurement's estimated noise level."""
    if levels.min() == levels.max():
        return []
    return [
        f"The noise differs between the measurements, from {levels.min():.3g} to "
        f"{levels.max():.3g}, so the noisier ones count for less. With a weight of your own they "
        "count equally, unless you give noise_sigma too."
    ]
