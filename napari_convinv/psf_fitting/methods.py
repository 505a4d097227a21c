"""The three ways to a `PsfFit` of one stack: parameters, free-form kernels, or a simple blur."""

import math
from typing import NamedTuple

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.psf_fitting.blind import fit_kernels
from napari_convinv.psf_fitting.likelihood import SceneLikelihood, fitting_patches, prepared_frames
from napari_convinv.psf_fitting.otf_error import error_spectrum, parameter_error
from napari_convinv.psf_fitting.parametrisation import Parameter, ParameterEstimate, Parametrisation
from napari_convinv.psf_fitting.point_source import fit_point_source
from napari_convinv.psf_fitting.result import PsfFit
from napari_convinv.psf_fitting.scoring import SceneFit
from napari_convinv.psf_fitting.unknown_blur import UnknownBlur
from napari_convinv.psf_fitting.widths import Widths, fit_widths, informative_views
from napari_convinv.registration.patches import SMALLEST_FRAME, noise_variances
from napari_convinv.registration.transform import without_outliers
from napari_convinv.steps import Steps, map_yields
from napari_convinv.tuning import Fitted

Array = np.ndarray

_MOST_UNEXPLAINED, _MOST_AT_RIM, _LEAST_DIVERSITY = 0.25, 0.08, 1.5
_SHARPEST = np.outer([1, 3, 1], [1, 3, 1]) / 25
"""What is sharper than this PSF is a hot pixel."""
_MOST_WIDTH_ERROR, _POINT_GROWTH = 0.5, 1.5
WINGS_MARGIN: Fitted[float] = 30.0
"""The log-likelihood by which a Moffat PSF must lead. A smooth scene mimics its wings, and wings
that are not there over-sharpen the result, whereas missing ones only leave some blur."""


class FittedFrames(NamedTuple):
    """The part of a stack that is fitted, corrected and registered."""

    values: Array
    """``(K, *frame)``, with NaN where left out."""
    periodic: bool
    scales: Array | None = None
    motion: tuple[Array, Array] | None = None
    """What registration does to the PSFs: see `SceneLikelihood`."""

    def subset(self, views: Array) -> "FittedFrames":
        scales = None if self.scales is None else self.scales[views]
        motion = self.motion and (self.motion[0][views], self.motion[1][views])
        return FittedFrames(self.values[views], self.periodic, scales, motion)

    def likelihood(self, bank: Array) -> SceneLikelihood:
        if (values := prepared_frames(self.values, bank)) is None:
            raise ConvinvError(
                f"Too little of the frames is usable: a fit needs {SMALLEST_FRAME} pixels a side "
                "that all of them measured. Crop them, or leave out those that are blank."
            )
        periodic = self.periodic and values.shape == self.values.shape
        patches = fitting_patches(values.shape[1:], bank, periodic)
        return SceneLikelihood(values, patches, self.scales, self.motion)


def fit_parameters(
    frames: FittedFrames, family: Parametrisation, start: Array, point_source: bool
) -> Steps[PsfFit]:
    """Fit `family`, whose bank is at first `start`, and keep what is significant."""
    if point_source:
        family = Widths(start, growth=_POINT_GROWTH) if isinstance(family, Widths) else family
        estimate = yield from fit_point_source(frames.values, family)
    elif isinstance(family, Widths):
        views, bands = informative_views(frames.values, start)
        part = start[views, bands]
        fitted, estimate = yield from fit_widths(frames.subset(views).likelihood(part), part)
        family = Widths(start, with_aspect="log_aspect" in fitted.names)
    else:
        estimate = yield from SceneFit(frames.likelihood(start), family).steps()
    is_determined = family.is_determined(estimate)
    values = family.significant(estimate, point_source) if is_determined else family.start
    values = np.where(values == family.start, values, [float(f"{each:.5g}") for each in values])
    is_changed = not np.array_equal(values, family.start)
    message = "The fitted PSF explains the data clearly better than the initial PSF."
    if not is_determined:
        reason = estimate.doubt or "its standard errors are too large"
        cure = (
            "" if point_source else " Fit a pinhole, a star or a bead instead, as a point source."
        )
        message = (
            f"The data does not determine the PSF, since {reason}, so the initial PSF is "
            f"kept.{cure}"
        )
    elif not is_changed:
        message = "No refitted PSF explains the data clearly better, so the initial PSF is kept."
    yield 1.0
    bank = family.bank(values) if is_changed else start
    sharpest = np.unravel_index(
        start.reshape(*start.shape[:2], -1).max(2).argmax(), start.shape[:2]
    )
    return PsfFit(
        bank,
        family.report(values, estimate.covariance),
        message,
        is_determined,
        is_changed,
        family.instrument(values) if is_changed else None,
        examples=(start[sharpest], bank[sharpest]),
        otf_error=parameter_error(family, values, estimate.covariance) if is_determined else None,
    )


def unfitted(bank: Array, message: str) -> PsfFit:
    """The start, with the reason why there is no fit."""
    return PsfFit(bank, {}, message, False, False, examples=(bank[0, 0], bank[0, 0]))


def fit_unknown(frames: FittedFrames, shape: tuple[int, ...]) -> Steps[PsfFit]:
    """A kernel for each frame of a burst; or one simple blur, if there is nothing to compare."""
    values = frames.values
    for index, frame in enumerate(values):
        if len(np.unique(frame[np.isfinite(frame)])) < 2:
            raise ConvinvError(f"Frame {index} is blank: leave it out.")
    if values.ndim == 3:
        values = without_outliers(values, np.broadcast_to(_SHARPEST, (len(values), 1, 3, 3)))
        if _differ(values):
            return (yield from _fit_burst(frames._replace(values=values), shape))
    mean = FittedFrames(values.mean(0, keepdims=True), frames.periodic)
    return (yield from _fit_simple_blur(mean, shape, len(values)))


def _differ(frames: Array) -> bool:
    """Whether frames differ by more than their noise, levels and gains."""
    known = frames[:, np.isfinite(frames).all(0)]
    if len(frames) == 1 or not known.size:
        return False
    noise = np.nanmedian(noise_variances(np.where(np.isfinite(frames), frames, known.mean())))
    return bool(
        np.linalg.eigvalsh(np.cov(known))[-2] > _LEAST_DIVERSITY * noise + 1e-9 * known.var()
    )


def _fit_burst(frames: FittedFrames, shape: tuple[int, ...]) -> Steps[PsfFit]:
    kernels, halves, unexplained = yield from fit_kernels(frames.values, shape, frames.periodic)
    if unexplained > _MOST_UNEXPLAINED:
        reason = (
            f"no single scene explains the frames with kernels of {shape[0]} x {shape[1]} pixels"
        )
        return _no_blur(shape, len(kernels), f"{reason} (a larger shape may)")
    # The halves' errors are independent, so half their difference is that of their mean.
    first, second = map(_rms_radii, halves)
    error = float(np.sqrt(np.mean((first - second) ** 2)) / 2)
    radii = {f"frame_{k}_rms_radius_px": x for k, x in enumerate(_rms_radii(kernels).tolist())}
    message = f"A kernel was fitted to each of the {len(kernels)} frames."
    if 1 - kernels[:, 1:-1, 1:-1].sum((1, 2)).min() > _MOST_AT_RIM:
        message += " Some reach the edge of their window: give a larger shape."
    parameters = {name: Parameter(radius, error) for name, radius in radii.items()}
    bank = kernels[:, None]
    otf_error = error_spectrum(bank, [(halves[0] - halves[1])[:, None] / 2])
    return PsfFit(bank, parameters, message, examples=(None, kernels[0]), otf_error=otf_error)


def _rms_radii(kernels: Array) -> Array:
    places = np.add.outer(
        *(np.arange(n) * unit for n, unit in zip(kernels.shape[1:], (1, 1j), strict=True))
    )
    centres = np.tensordot(kernels, places, 2)
    return np.sqrt(
        np.maximum(np.tensordot(kernels, np.abs(places) ** 2, 2) - np.abs(centres) ** 2, 0)
    )


def _fit_simple_blur(frames: FittedFrames, shape: tuple[int, ...], count: int) -> Steps[PsfFit]:
    """The kinds of blur compete by their posterior's mode."""
    kinds = UnknownBlur.KINDS[: 1 if len(shape) == 3 else None]
    families = [UnknownBlur(kind, shape) for kind in kinds]
    likelihood = frames.likelihood(families[0].bank(families[0].start))
    found: list[tuple[float, UnknownBlur, ParameterEstimate]] = []
    for family in families:
        fit = SceneFit(likelihood, family)
        estimate = yield from map_yields(fit.steps(), lambda x: (len(found) + x) / len(kinds))
        found.append((fit.cost + WINGS_MARGIN * (family.kind == "moffat"), family, estimate))
    _, family, estimate = min(found, key=lambda each: each[0])
    if estimate.doubt or not math.sqrt(estimate.covariance[0, 0]) < _MOST_WIDTH_ERROR:
        return _no_blur(shape, count, estimate.doubt or "the image has too little detail")
    bank = family.bank(estimate.values)
    message = (
        f"Of the analytic PSF models, {family.kind!r} explains the image best. In a single image, "
        "blur cannot be told from a smooth scene: measure the PSF if you can."
    )
    parameters = family.report(estimate.values, estimate.covariance)
    return PsfFit(
        bank.repeat(count, 0),
        parameters,
        message,
        examples=(None, bank[0, 0]),
        otf_error=parameter_error(family, estimate.values, estimate.covariance),
    )


def _no_blur(shape: tuple[int, ...], count: int, reason: str) -> PsfFit:
    bank = np.zeros((count, 1, *shape))
    bank.T[tuple(size // 2 for size in shape[::-1])] = 1
    message = f"The data does not determine a PSF, since {reason}, so a delta function is returned."
    return PsfFit(bank, {}, message, False, False, examples=(None, bank[0, 0]))
