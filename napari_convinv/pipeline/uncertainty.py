"""`uncertainty`: the standard errors of a result, one stack at a time."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_convinv.compiled import with_serial_blas
from napari_convinv.error_bars.errors import Estimate, stack_errors
from napari_convinv.error_bars.result import StackUncertainty, Uncertainty
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.estimation.choices import Choices
from napari_convinv.memory import large_zeros, require_memory
from napari_convinv.model.axes import Axes, StackIndex
from napari_convinv.pipeline.chunks import Job
from napari_convinv.pipeline.inputs import resolve_inputs
from napari_convinv.pipeline.merge import stack_view
from napari_convinv.pipeline.plan import plan_chunks
from napari_convinv.pipeline.reconstruction import Reconstruction
from napari_convinv.pipeline.results import Call, Result
from napari_convinv.priors.automatic import Automatic
from napari_convinv.psf_fitting.otf_error import otf_error_of
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import Steps, finish, map_yields

_SOLVER_SETTINGS = (
    "weight",
    "smoothing",
    "adaptive",
    "weight_rule",
    "initial_image",
    "max_iterations",
    "tolerance",
    "penalty",
    "adapt_penalty",
    "relaxation",
)
_REFERENCE_SHARE = 0.7
_IN_MEMORY = 0.1


def uncertainty(result: Result, callback: Callable[[float], object] | None = None) -> Uncertainty:
    """Standard errors, from a locally stationary Gaussian posterior that is fitted to the result.

    They cover the noise, the detail that the blur or the prior removed, light from outside the
    frame, unmeasured band means, and the errors of a PSF from `fit_psf`.

    Parameters
    ----------
    result
        As `reconstruct` returned it. The model is calibrated for default runs. For any other prior,
        weight or stopping point the default run is made too, and the distance from its image is
        added as a systematic error.
    callback
        Called with the fraction done.

    Returns
    -------
    Uncertainty
        `sigma` for pixels, `of_mean` and `of_ratio` for regions, and the `resolution`.

    Examples
    --------
    >>> scene = np.random.default_rng(0).normal(size=(48, 48)).cumsum(0) + 100
    >>> psf = np.ones((3, 3)) / 9
    >>> errors = uncertainty(reconstruct(simulate(scene, psf, 30), psf))
    >>> errors.sigma.shape, errors.of_mean(np.ones((48, 48), bool)).shape
    ((1, 48, 48), (1,))
    """
    return finish(uncertainty_steps(result), callback or (lambda _: None))


def uncertainty_steps(result: Result) -> Steps[Uncertainty]:
    """`uncertainty` as a generator of the fraction done."""
    if not isinstance(result, Result):
        raise ConvinvError(
            f"A {type(result).__name__} has no uncertainty: give the Result of reconstruct."
        )
    if result._call is None:
        raise ConvinvError(
            "Error bars would mislead here, since this result has no noise model of its own: it is "
            "Richardson-Lucy's, or one of a result's parts. Give a whole result of reconstruct."
        )
    return with_serial_blas(_steps(result, result._call))


def _steps(result: Result, call: Call) -> Steps[Uncertainty]:
    inputs = resolve_inputs(call.measurements, call.psf, result.settings)
    job = Job(inputs, plan_chunks(inputs.axes, inputs.blurs[0], inputs.settings, call.chunking))
    plan, axes = job.plan, Axes(job.plan.axes.letters, result.image.shape)
    _require_memory(axes, inputs.axes.length("k"))
    reference, start = result, 0.0
    if not _is_default(result):
        start = _REFERENCE_SHARE
        reference = yield from map_yields(_default_run(result, call), partial(_within, 0, start))
    sigma = large_zeros(result.image.shape, np.float32, _IN_MEMORY)
    sigma[...], stacks, psf_error = np.nan, {}, otf_error_of(call.psf)
    share = (1 - start) / len(plan.stacks)
    for index in plan.stacks:
        if (estimate := _estimate(job, reference, index, psf_error)) is not None:
            found = yield from map_yields(
                stack_errors(estimate), partial(_within, start, share / 2)
            )
            image = stack_view(job, result.image, index)
            offset = None if reference is result else image - estimate.image
            own = StackUncertainty(found.field, found.fwhm, image, offset, estimate.support)
            stack_view(job, sigma, index)[...] = own.sigma()
            stacks[index._replace(t=index.t - plan.times.start)] = own
        yield (start := start + share)
    voxel = result.settings.voxel_size_m or getattr(call.measurements, "voxel_size_m", None)
    if voxel and result.settings.upsample > 1:
        voxel = tuple(size and size / result.settings.upsample for size in voxel)
    notes = _notes(result, reference, psf_error is not None)
    return Uncertainty(sigma, notes, axes, stacks, voxel)


def _within(start: float, share: float, fraction: float) -> float:
    return start + share * fraction


def _require_memory(axes: Axes, frames: int) -> None:
    """Each stack keeps a few maps, and the one in hand needs its spectra and its measurements."""
    pixels, bands = math.prod(axes.stack_shape[1:]), axes.length("k")
    needed = pixels * (40 * bands + 32 * frames + 200 + 24 * len(axes.stacks))
    require_memory(needed, "The uncertainty", "reconstruct a region or fewer times, by Chunking")


def _is_default(result: Result) -> bool:
    settings = result.settings
    is_usual = isinstance(settings.prior, Automatic) and settings.is_automatic
    has_ended = result.stop_reason == "converged" or (
        result.stop_reason != "stopped" and settings.max_iterations >= Settings.max_iterations
    )
    return is_usual and settings.smoothing == 1 and has_ended


def _default_run(result: Result, call: Call) -> Steps[Result]:
    usual: dict[str, Any] = {name: getattr(Settings, name) for name in _SOLVER_SETTINGS}
    settings = replace(result.settings, prior=Automatic(), **usual)
    run = Reconstruction(call.measurements, call.psf, settings, chunking=call.chunking)
    count, item = 0, 0
    for state in run.states():
        count, item = count + 1 if state.item == item else 0, state.item
        yield (item + count / (count + settings.max_iterations / 2)) / state.items
    reference = run.result()
    assert reference is not None
    return reference


def _estimate(
    job: Job, result: Result, index: StackIndex, psf_error: np.ndarray | None
) -> Estimate | None:
    """None for a stack that had nothing to solve."""
    plan, settings, blur = job.plan, job.inputs.settings, job.inputs.blurs[index.c]
    window = plan.rows.extent, plan.cols.extent
    if (choices := _choices(job, result, index)) is None:
        return None
    try:
        values, flat = (stack := job.screened(index)).read(
            *(stack.whole if plan.is_coded else window)
        )
    except NoSignalError:
        return None
    frame, factors = values.shape[1:], np.array(choices.frames)
    is_whole = frame == job.inputs.axes.stack_shape[1:]
    psfs = blur.psfs.mean((0, 1)) if blur.psfs.ndim == 6 else blur.psfs
    support = job.support(index, *window)
    return Estimate(
        image=np.asarray(stack_view(job, result.image, index)),
        values=(values.T * factors).T,
        psfs=(psfs.T * factors).T,
        noise=choices.noise,
        grid=blur.grid(frame, settings.boundary if is_whole else "open"),
        scales=blur.scales or (1.0,) * len(frame),
        sensitivity=1.0 if flat is None else flat,
        support=None if support.all() else support,
        has_known_means=settings.band_means is not None and is_whole,
        psf_error=psf_error,
        coding=blur.coding,
    )


def _choices(job: Job, result: Result, index: StackIndex) -> Choices | None:
    if not result.parts:
        return result.choices
    parts = (result.parts.get(job.plan.label(chunk)) for chunk in job.plan.chunks_of(index))
    return next((part.choices for part in parts if part is not None), None)


def _notes(result: Result, reference: Result, has_psf_error: bool) -> tuple[str, ...]:
    notes = [
        "The errors include those of the fitted PSF."
        if has_psf_error
        else "The PSF was taken as exact: fit it to include its errors."
    ]
    if reference is not result:
        notes.append(
            "They are those of the default reconstruction, plus this result's distance from it."
        )
    if not reference.verdict.trusted:
        notes.append(f"They may be too small, since the fit is in doubt. {reference.verdict}")
    return tuple(notes)
