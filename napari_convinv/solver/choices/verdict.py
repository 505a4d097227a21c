"""Whether the model explains the data; and if not, the likeliest cause and its cure."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_convinv import tuning
from napari_convinv.solver.choices.calibration import is_fitted
from napari_convinv.solver.choices.model_error import Misfit
from napari_convinv.solver.settings import Settings

Cure = dict[str, Any]
# Words of the warnings that spoil an image whatever its residual, and the settings that cure them.
_SPOILERS: dict[str, Cure] = {
    "in its corner": {"psf_recentre": True},
    "set boundary to open": {"boundary": "open"},
    "for a z-stack set axes": {"axes": "zyx"},
    "set remove_spikes": {"remove_spikes": True},
    "turn nonnegative off": {"nonnegative": False},
}


@dataclass(frozen=True)
class Verdict:
    """What a run says of its own result. It cannot see an error that the data does not show."""

    trusted: bool
    sentence: str
    cure: Cure = field(default_factory=dict)
    """The settings that would mend it, if any would."""

    def __str__(self) -> str:
        return self.sentence


UNJUDGED = Verdict(False, "This image has not been checked against the data.")


def least_trusted(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict on a whole, from those on its parts."""
    return min(verdicts, key=lambda verdict: verdict.trusted, default=UNJUDGED)


@dataclass(frozen=True, eq=False)
class Case:
    """The evidence on a run."""

    misfit: Misfit
    """Its last residual, against the noise that it assumed."""
    allowed_error: float
    """The model's error that was counted as noise, in noise levels."""
    settings: Settings
    warnings: list[str]
    faults: list[str]
    """The advice on those that were left in."""
    boldness: Callable[[], float]
    """The weight, over the one that the run would have chosen."""
    is_early: bool
    """Whether it was stopped after only a few iterations."""
    has_frames: bool
    """Whether there are several images, which may have moved."""

    def verdict(self) -> Verdict:
        for fault in self.faults:
            return Verdict(False, fault, {"adaptive": True})
        for words, cure in _SPOILERS.items():
            for warning in (each for each in self.warnings if words in each):
                return Verdict(False, warning, cure)
        excess, misfit = self.misfit.excess(), self.misfit
        is_large = excess > tuning.VERDICT_EXCESS or self.allowed_error > tuning.VERDICT_ERROR
        # Data with no noise at all is never fitted to within that.
        if is_large and misfit.residual.std() > tuning.VERDICT_SHARE * misfit.light.std():
            times, (cause, cure) = max(excess, self.allowed_error), next(self._causes())
            found = f"The model misses the data by {times:.0f} times the noise"
            return Verdict(False, f"{found}, probably because {cause}.", cure)
        is_timid = self.boldness() < tuning.TIMID_WEIGHT
        if is_timid and np.sum(misfit.residual**2) < misfit.variance.sum():
            advice, cure = self._usual_weight()
            return Verdict(False, f"The image has taken in the noise: {advice}.", cure)
        return Verdict(True, "The model explains the data.")

    def _causes(self) -> Iterator[tuple[str, Cure]]:
        """The likeliest first: those that leave a sign of their own."""
        settings, residual, squares = self.settings, self.misfit.residual, self.misfit.coarse()[0]
        inner = squares[:, 2:-2, 2:-2]
        at_the_rim = inner.size and squares.mean() > tuning.VERDICT_RIM * inner.mean()
        if settings.boundary == "periodic" and at_the_rim:
            yield "light enters from outside the frame: set boundary to open", {"boundary": "open"}
        if self.boldness() > tuning.BOLD_WEIGHT:
            advice, cure = self._usual_weight()
            yield f"the image is smoothed too much: {advice}", cure
        if self.is_early and not self.allowed_error:
            yield "the run was cut short: let it go on for more iterations", {}
        if any("set psf_background" in warning for warning in self.warnings):
            yield "the PSF has a background: set psf_background to auto", {"psf_background": "auto"}
        offset = math.sqrt(np.mean(residual.mean((1, 2)) ** 2))
        if settings.band_means is not None and offset > tuning.VERDICT_OFFSET * residual.std():
            yield "band_means does not fit the light measured: correct it, or leave it out", {}
        if settings.support is not None:
            yield "the scene is lit outside the support: enlarge it, or check the PSF", {}
        if settings.noise_sigma != "auto":
            yield (
                "the noise is stronger than stated: set noise_sigma to auto",
                {"noise_sigma": "auto"},
            )
        if self.has_frames and not (
            isinstance(settings.calibrate, np.ndarray) or is_fitted(settings)
        ):
            yield "the frames moved or flickered: turn calibrate on", {"calibrate": True}
        if not settings.is_adaptive:
            yield (
                "the noise is not white or the PSF not exact: turn adaptive on",
                {"adaptive": True},
            )
        yield "the PSF or the dark level is not exact: measure them again, or doubt fine detail", {}

    def _usual_weight(self) -> tuple[str, Cure]:
        if self.settings.weight == "auto":
            return "set smoothing to 1", {"smoothing": 1.0}
        return "set weight to auto", {"weight": "auto"}
