"""The last stage: the diagnostics of a whole run, from what its chunks found.

Counts and residuals are added up over each stack before they are judged, so the diagnostics hardly
depend on how the stack was cut.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np

from napari_convinv.diagnostics import TITLES, UNCHECKED, Diagnostic, Fix, gather
from napari_convinv.errors import NoSignalError
from napari_convinv.estimation.model_error import ResidualAnalysis
from napari_convinv.estimation.noise import estimate_noise, first_noise_model
from napari_convinv.estimation.weighting import normalised_problem
from napari_convinv.model.axes import StackIndex
from napari_convinv.model.blur import Blur
from napari_convinv.pipeline.inputs import Inputs
from napari_convinv.pipeline.plan import Chunk
from napari_convinv.pipeline.results import ChunkResult, FitStatistics, Residual
from napari_convinv.preprocess.noise_level import PixelCounts, estimate_white_noise
from napari_convinv.preprocess.outliers import diagnose_outliers
from napari_convinv.preprocess.stack import Frames
from napari_convinv.registration.stage import is_fitted
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted

# Raising any of the first four misses more, with fewer false alarms.
EXCESS_THRESHOLD: Fitted[float] = 3.0
"""The final residual, in noise levels, beyond any model error that was allowed for."""
MODEL_ERROR_THRESHOLD: Fitted[float] = 4.5
"""The model error that was allowed for. A slow start can leave a smaller one."""
NEGLIGIBLE_RESIDUAL: Fitted[float] = 0.003
"""The fraction of the data's contrast below which no residual matters."""
NEGATIVE_FRACTION: Fitted[float] = 0.01
"""The fraction of the pixels that may be well below zero."""
RIM_THRESHOLD: Fitted[float] = 2.0
OFFSET_THRESHOLD: Fitted[float] = 0.5
"""Over the rest of the residual: its rim, to blame the boundary; its offset, the band means."""
LOW_WEIGHT: Fitted[float] = 0.05
HIGH_WEIGHT: Fitted[float] = 5.0
"""The range of weights, over the automatic one, beyond which the weight is blamed."""
OVERFIT_LEVEL: Fitted[float] = 0.5
"""Where the weight is unknown, the residual below which an image is overfitted, in noise levels."""
_ADDITIVE = FitStatistics._fields.index("rim_ratio")


def diagnose(
    inputs: Inputs, results: Mapping[Chunk, ChunkResult], left: int = 0
) -> tuple[Diagnostic, ...]:
    """The diagnostics of a run with these `results`, and so many chunks `left` to solve."""
    found, skipped = {}, {}
    for index, parts in by_stack(results).items():
        own = sorted(_diagnose_stack(inputs, parts), key=lambda each: list(TITLES).index(each.code))
        if refusals := [each for each in own if each.code == "no-signal"]:
            skipped[inputs.axes.label(index)] = refusals[0]
        else:
            found[inputs.axes.label(index)] = own
    diagnostics = [*inputs.diagnostics, *gather(found), *_diagnose_registration(inputs, results)]
    if skipped:
        (label, first), *others = skipped.items()
        subject = f"{label} and {len(others)} more are" if others else f"{label} is"
        diagnostics.append(Diagnostic("no-signal", "warning", f"{subject} left at zero. {first}"))
    if left:
        items = f"{left} items unsolved, which are" if left > 1 else "1 item unsolved, which is"
        message = f"The run was stopped with {items} left at zero."
        diagnostics.append(Diagnostic("incomplete", "error", message))
    return tuple(diagnostics)


def by_stack(results: Mapping[Chunk, ChunkResult]) -> dict[StackIndex, list[ChunkResult]]:
    stacks: dict[StackIndex, list[ChunkResult]] = {}
    for chunk, result in results.items():
        stacks.setdefault(chunk.stack, []).append(result)
    return stacks


def registration_varies(results: Mapping[Chunk, ChunkResult]) -> bool:
    """Whether no one calibration describes all the stacks."""
    found = [parts[0].calibration for parts in by_stack(results).values()]
    known = [each for each in found if each is not None]
    return any(each.changes_anything for each in known) and any(each != known[0] for each in known)


def _diagnose_registration(
    inputs: Inputs, results: Mapping[Chunk, ChunkResult]
) -> Iterator[Diagnostic]:
    if registration_varies(results):
        stacks = {index: parts[0].calibration for index, parts in by_stack(results).items()}
        moved = [(index, each) for index, each in stacks.items() if each and each.changes_anything]
        yield Diagnostic(
            "registration-varies",
            "info",
            f"Each channel and time point was registered separately, and {len(moved)} of "
            f"{len(stacks)} had moved. At {inputs.axes.label(moved[0][0])}: {moved[0][1]}",
        )


def _diagnose_stack(inputs: Inputs, parts: Sequence[ChunkResult]) -> Iterator[Diagnostic]:
    settings, solved = inputs.settings, [part for part in parts if not part.is_empty]
    yield from dict.fromkeys(each for part in parts for each in part.diagnostics)
    counts = PixelCounts(*map(sum, zip(*(part.counts for part in parts), strict=True)))
    yield from diagnose_outliers(counts.outliers, settings.removes_outliers)
    fraction = counts.negative / (counts.sampled or 1)
    if fraction >= NEGATIVE_FRACTION and any(part.background < 0 for part in solved):
        yield Diagnostic(
            "negative-values",
            "warning",
            f"{fraction:.0%} of the measurements are well below zero, so a negative background "
            "was estimated. Unless a sky was subtracted, lower the dark level.",
        )
    elif fraction >= NEGATIVE_FRACTION:
        yield Diagnostic(
            "negative-values",
            "error",
            f"{fraction:.0%} of the measurements are well below zero, which no non-negative image "
            "explains: lower the dark level, or turn nonnegative off.",
            {"nonnegative": False},
        )
    if not solved:
        return
    if empty := len(parts) - len(solved):
        message = (
            f"{empty} tiles have no usable pixel, and are filled from their neighbours or with "
            "zero."
        )
        yield Diagnostic("empty-tiles", "info", message)
    levels = solved[0].noise_sigma
    is_estimated = settings.noise_sigma == "auto" and not isinstance(settings.adaptive, tuple)
    if is_estimated and levels.size and levels.min() < levels.max():
        yield Diagnostic(
            "uneven-noise",
            "warning",
            f"The noise level differs between the frames, from {levels.min():.3g} to "
            f"{levels.max():.3g}, so the noisier ones are weighted less. With a numeric "
            "regularisation weight they are weighted equally, unless you give noise_sigma too.",
        )
    if fit := pooled_fit(solved):
        has_frames = inputs.axes.length("k") > 1 and not settings.is_volume
        yield from diagnose_fit(fit, settings, inputs.diagnostics, has_frames)
    elif not any(len(part.history) for part in solved):
        yield UNCHECKED


def diagnose_band_means(undetermined: np.ndarray) -> Iterator[Diagnostic]:
    """What to tell the user of the combinations of band means, as columns, that nothing fixes."""
    bands, rank = len(undetermined), len(undetermined) - undetermined.shape[1]
    if rank < bands:
        yield Diagnostic(
            "band-means-undetermined",
            "warning",
            f"The measurements determine only {rank} combination{'s' * (rank != 1)} of the "
            f"{bands} band means, so a band may be too bright or too dark by a constant. To "
            "constrain them, give band_means, or a support (a field stop with a dark border). "
            "Non-negativity helps when every band has a dark area.",
        )


def fit_statistics(analysis: ResidualAnalysis, unit: float) -> FitStatistics:
    """The sums of a residual whose 1 is worth `unit` of the data."""
    residual, predicted, (boxes, noise) = (
        analysis.residual,
        analysis.predicted,
        analysis.box_powers(),
    )
    count, inner = residual.size, boxes[:, 2:-2, 2:-2]
    mean, means = float(predicted.mean()), residual.mean((1, 2))
    return FitStatistics(
        pixels=count,
        box_residual=float(boxes.sum()) * unit**2,
        box_noise=float(noise.sum()) * unit**2,
        residual=float(np.sum(residual**2)) * unit**2,
        noise=float(analysis.variance.sum()) * unit**2,
        residual_sum=count * float(means.mean()) * unit,
        offset=count * float(np.mean(means**2)) * unit**2,
        predicted_sum=count * mean * unit,
        predicted=count * (float(predicted.var()) + mean**2) * unit**2,
        rim_ratio=float(boxes.mean() / (inner.mean() or np.inf)) if inner.size else 0.0,
    )


def pooled_fit(parts: Sequence[ChunkResult]) -> FitStatistics | None:
    """The statistics of a whole stack, from those of its chunks."""
    if not (fits := [part.fit for part in parts if part.fit]):
        return None
    sums = np.sum([fit[:_ADDITIVE] for fit in fits], 0).tolist()
    return FitStatistics(*sums)._replace(
        rim_ratio=fits[0].rim_ratio if len(parts) == 1 else 0.0,
        model_error=max(fit.model_error for fit in fits),
        weight_ratio=float(np.median([fit.weight_ratio for fit in fits])),
        is_early=any(fit.is_early for fit in fits),
    )


def judged_residual(
    residual: np.ndarray,
    measurements: np.ndarray,
    bank: np.ndarray | None = None,
    boundary: Literal["open", "periodic"] = "open",
) -> Residual:
    """The `residual` of an image that no run of ours made, judged as a run's would be.

    The noise model is fitted to the `measurements` if the PSF `bank` is known, and else white.
    """
    values, settings = measurements.astype(float), Settings(boundary=boundary)
    if not (valid := np.isfinite(residual) & np.isfinite(values)).any():
        raise NoSignalError("No pixel of the residual is known: check the measurements.")
    blur = Blur.of(np.ones((len(values), 1, 1, 1)) if bank is None else bank)
    frames = Frames(values, blur, maps=blur.maps(values.shape[1:]))
    problem = normalised_problem(estimate_white_noise(frames, settings), settings)
    noise = first_noise_model(problem) if bank is None else estimate_noise(problem, settings)
    scaled = problem.observations.values
    predicted = scaled - np.where(valid, residual / problem.units.measurements, 0)
    fit = fit_statistics(ResidualAnalysis.of(scaled, valid, predicted, noise), problem.units.data)
    found: Iterable[Diagnostic] = diagnose_fit(fit, settings, (), False)
    if fit.residual < OVERFIT_LEVEL**2 * fit.noise:
        found = [
            Diagnostic(
                "overfit",
                "error",
                "The result is under-regularised, so noise is amplified: regularise it more.",
            )
        ]
    return Residual.of(residual, tuple(found), fit.excess)


def diagnose_fit(
    fit: FitStatistics, settings: Settings, others: Sequence[Diagnostic], has_frames: bool
) -> Iterator[Diagnostic]:
    """A chi-square test of the residual's box sums; and if it fails, the likeliest cause.

    `others` are the diagnostics of the inputs. With `has_frames`, the frames may have moved.
    """
    if settings.weight == "auto":
        fit = fit._replace(weight_ratio=settings.smoothing)
    is_large = fit.box_residual > EXCESS_THRESHOLD**2 * fit.box_noise > 0
    # Data with no noise at all is never fitted to within that.
    contrast = fit.predicted - fit.predicted_sum**2 / fit.pixels
    matters = _scatter(fit) > NEGLIGIBLE_RESIDUAL**2 * contrast
    if (is_large or fit.model_error > MODEL_ERROR_THRESHOLD) and matters:
        cause, fix = next(_causes(fit, settings, others, has_frames))
        found = f"The residual is {fit.excess:.0f} times the noise level"
        yield Diagnostic("poor-fit", "error", f"{found}, probably because {cause}.", fix)
    elif fit.weight_ratio < LOW_WEIGHT and fit.residual < fit.noise:
        advice, fix = _automatic_weight(settings)
        yield Diagnostic(
            "overfit",
            "error",
            f"The result is under-regularised, so noise is amplified: {advice}.",
            fix,
        )


def _scatter(fit: FitStatistics) -> float:
    """The residual's sum of squares about its mean."""
    return fit.residual - fit.residual_sum**2 / fit.pixels


def _causes(
    fit: FitStatistics, settings: Settings, others: Sequence[Diagnostic], has_frames: bool
) -> Iterator[tuple[str, Fix]]:
    """The causes of a poor fit, the likeliest first: those that leave a sign of their own."""
    if settings.boundary == "periodic" and fit.rim_ratio > RIM_THRESHOLD:
        yield "light enters from outside the frame: set boundary to open", {"boundary": "open"}
    if fit.weight_ratio > HIGH_WEIGHT:
        advice, fix = _automatic_weight(settings)
        yield f"the result is over-smoothed: {advice}", fix
    if fit.is_early and not fit.model_error:
        yield "the run stopped before it converged: allow more iterations", {}
    if any(each.code == "psf-background" for each in others):
        yield (
            "the PSF has a background offset: set psf_background to auto",
            {"psf_background": "auto"},
        )
    if settings.band_means is not None and fit.offset > OFFSET_THRESHOLD**2 * _scatter(fit):
        yield "band_means does not fit the flux measured: correct it, or leave it out", {}
    if settings.support is not None:
        yield "the scene is lit outside the support: enlarge it, or check the PSF", {}
    if settings.noise_sigma != "auto":
        yield "the noise is stronger than stated: set noise_sigma to auto", {"noise_sigma": "auto"}
    if has_frames and not (isinstance(settings.calibrate, np.ndarray) or is_fitted(settings)):
        yield "the frames are misaligned or differ in gain: turn calibrate on", {"calibrate": True}
    if not settings.is_adaptive:
        yield "the noise is not white or the PSF not exact: turn adaptive on", {"adaptive": True}
    yield (
        "the PSF or the dark level is not exact: measure them again, or treat fine detail with "
        "caution",
        {},
    )


def _automatic_weight(settings: Settings) -> tuple[str, Fix]:
    if settings.weight == "auto":
        return "set smoothing to 1", {"smoothing": 1.0}
    return "set weight to auto", {"weight": "auto"}
