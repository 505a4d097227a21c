"""The quick test of a default run: does a nearby PSF explain the measurements clearly better?

One band is tested for its widths. Bands that mix are tested for each plane's focus, which has
power only if there are several frames and no fewer than bands. Channels that do not mix are
represented by the middle one.
"""

from dataclasses import dataclass

import numpy as np

from napari_convinv.compiled import serial_blas
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.estimation.fixed_patterns import jpeg_variance
from napari_convinv.optics.pupil import FrequencyGrid
from napari_convinv.psf_fitting.likelihood import SceneLikelihood, fitting_patches, prepared_frames
from napari_convinv.psf_fitting.parametrisation import Parametrisation, scaled_otfs
from napari_convinv.psf_fitting.scoring import SceneFit
from napari_convinv.psf_fitting.widths import Widths, informative_views
from napari_convinv.registration.patches import SMALLEST_FRAME
from napari_convinv.steps import finish
from napari_convinv.tuning import Fitted

Array = np.ndarray

HARMFUL_WIDTH_ERROR: Fitted[tuple[float, float, float]] = (0.17, 2.5, 3.5)
"""The log ratio of widths from which a PSF is reported; and the standard errors, if it is too wide
and if it is too narrow. More misses more, with fewer false alarms."""
DEFOCUS_THRESHOLD: Fitted[float] = 4.0
"""The same for the score statistic of the planes' focus, per plane."""
TESTED_SIDE = 256
_TESTED_SHAPES = (TESTED_SIDE, TESTED_SIDE), (48, 96, 96)
_FEWEST_PLANES, _MOST_VIEWS, _ITERATIONS, _STRETCH = 4, 3, 4, 0.01


@dataclass(frozen=True, eq=False)
class PsfTest:
    """The little that the test needs of a chunk, which can be kept until its solve has ended."""

    frames: Array
    bank: Array
    periodic: bool

    @classmethod
    def of(cls, frames: Array, bank: Array, periodic: bool) -> "PsfTest | None":
        """For registered ``(K, *frame)`` frames, which may have NaN; None if it has no power."""
        if bank.ndim > 5 or np.any(np.greater(bank.shape[2:], 2 * np.array(frames.shape[1:]))):
            return None
        sizes = zip(frames.shape[1:], _TESTED_SHAPES[frames.ndim - 3], strict=True)
        middle = frames[:, *(slice(max(n - most, 0) // 2, (n + most) // 2) for n, most in sizes)]
        periodic &= middle.shape == frames.shape
        if min(middle.shape[-2:]) < SMALLEST_FRAME:
            return None
        views, bands = informative_views(middle, bank)
        if (bank := bank[:, bands]).shape[1] == 1:
            middle, bank = middle[views[:_MOST_VIEWS]], bank[views[:_MOST_VIEWS]]
        elif len(bank) < max(bank.shape[1], _FEWEST_PLANES) or bank.ndim > 4:
            return None
        return cls(middle.astype(np.float32), bank, periodic)

    @serial_blas()
    def diagnostics(self, scale: tuple[float, ...] | None) -> list[Diagnostic] | None:
        """None if the data cannot tell. There is a fix if the `scale` in force is given."""
        bank, values = self.bank, prepared_frames(self.frames, self.bank)
        # Compression removes fine detail and noise alike, which no PSF accounts for.
        if values is None or jpeg_variance(values.reshape(-1, *values.shape[-2:])):
            return None
        periodic = self.periodic and values.shape == self.frames.shape
        patches = fitting_patches(values.shape[1:], bank, periodic, quick=True)
        likelihood = SceneLikelihood(values, patches)
        if bank.shape[1] == 1:
            return _diagnose_widths(likelihood, Widths(bank, with_aspect=False), scale)
        if finish(SceneFit(likelihood, _Defocus(bank)).score_test()) < DEFOCUS_THRESHOLD:
            return []
        message = (
            "Refitted PSFs explain the data clearly better, as if the planes were misplaced or "
            "the optics aberrated: fit them from their design, with Fit PSF or fit_psf."
        )
        return [Diagnostic("psf-mismatch", "error", message)]


def _diagnose_widths(
    likelihood: SceneLikelihood, family: Widths, scale: tuple[float, ...] | None
) -> list[Diagnostic] | None:
    estimate = finish(SceneFit(likelihood, family).steps(_ITERATIONS))
    if not family.is_determined(estimate):
        return None
    values, errors = estimate.values, np.sqrt(np.diag(estimate.covariance))
    least, too_wide, too_narrow = HARMFUL_WIDTH_ERROR
    # A specimen is often softer than its voxels, which looks the same.
    too_narrow = np.inf if "log_depth" in family.names else too_narrow
    is_wrong = np.abs(values) > np.maximum(
        least, np.where(values < 0, too_wide, too_narrow) * errors
    )
    factors = family.factors(family.significant(estimate))
    if not np.any(is_wrong) or np.all(factors == 1):
        return []
    listed = " by ".join(dict.fromkeys(f"{each:.2f}" for each in factors))
    message = (
        f"A PSF {listed} times as wide explains the data clearly better: use Fit PSF or fit_psf"
    )
    if scale is None:
        return [Diagnostic("psf-mismatch", "error", f"{message}.")]
    factors[-len(scale) * (len(scale) > 1) :] *= scale
    fix = tuple(factors.round(3).tolist())
    message += f", or set psf_scale to {', '.join(map(str, fix))}."
    return [Diagnostic("psf-mismatch", "error", message, {"psf_scale": fix})]


class _Defocus(Parametrisation):
    """To first order, a plane's move widens the PSFs on one side of focus and narrows the rest."""

    def __init__(self, bank: Array) -> None:
        self._bank, self._sampled = bank, np.empty(0)
        self.start, self.prior_std = np.zeros(len(bank)), np.full(len(bank), 0.1)

    @property
    def frame_of(self) -> Array:
        return np.arange(len(self._bank))

    def bank(self, values: Array) -> Array:
        return self._bank

    def otfs(self, values: Array, grid: FrequencyGrid, scales: Array) -> Array:
        if not self._sampled.size:
            own, wider = (scaled_otfs(self._bank, grid.axes, scales / f) for f in (1, 1 + _STRETCH))
            focused = np.sum(np.abs(own) ** 2, (2, 3)).argmax(1)
            sides = np.sign(np.arange(own.shape[1]) - focused[:, None])[..., None, None]
            self._sampled = np.array([own, sides * (wider - own) / _STRETCH])
        return self._sampled[0] + values[:, None, None, None] * self._sampled[1]
