"""Richardson-Lucy deconvolution, to compare against: ``x <- x H^T (y / Hx) / H^T 1``."""

import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_convinv.diagnostics import UNCHECKED
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.memory import require_memory
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.operators import ForwardModel, crop, frame_detector, pad
from napari_convinv.model.packed import convolution_for
from napari_convinv.pipeline.chunks import Job, skipped
from napari_convinv.pipeline.inputs import resolve_inputs
from napari_convinv.pipeline.merge import Merger, merge_results
from napari_convinv.pipeline.plan import Plan
from napari_convinv.pipeline.results import ChunkResult, Result, State
from napari_convinv.preprocess.stack import Frames
from napari_convinv.priors.total_variation import TotalVariation
from napari_convinv.solver.settings import Settings, make_settings

# A pixel that sends the detector less than this fraction of what others do keeps its first value.
_UNSEEN = 1e-3
_ARRAYS = 6


def richardson_lucy(
    measurements: Any,
    psf: Any,
    settings: Settings | None = None,
    iterations: int = 30,
    **options: Any,
) -> Generator[State, None, Result]:
    """Yield a `State` for each iteration of Richardson-Lucy, and return its `Result`.

    It has no prior: only stopping early keeps the noise down.

    Parameters
    ----------
    measurements, psf, settings, **options
        As for `reconstruct`. The axes, the boundary, the support, the precision, the PSF's
        preparation, the dark level and the pixels left out count; other settings do not.
    iterations
        How many to take for each channel and time.

    Yields
    ------
    State

    Examples
    --------
    >>> *_, last = richardson_lucy(np.ones((4, 8, 8)), np.ones((3, 3, 3)) / 27, axes="zyx")
    >>> last.iteration, last.image.shape
    (30, (4, 8, 8))
    """
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise ConvinvError(f"iterations cannot be {iterations!r}: give a whole number above 0.")
    asked = make_settings(settings, **options).stated()
    # Any prior will do that refuses no input. Nothing is estimated or registered.
    plain = replace(asked, prior=TotalVariation(), adaptive=False, magnification=None)
    inputs = resolve_inputs(measurements, psf, plain)
    if inputs.blurs[0].coding is not None:
        raise ConvinvError("Richardson-Lucy takes no masks or upsampling here: compare with tv.")
    job = Job(inputs, Plan.whole(inputs.axes))
    merger, began = Merger(job), time.perf_counter()
    for number, chunk in enumerate(merger.chunks):
        try:
            source = job.registered(chunk.stack, job.screened(chunk.stack), None)
        except NoSignalError as error:
            merger.add(skipped(error))
            continue
        frames, whole = job.read(source, chunk)[0], merger.image_maker()
        for count, image in enumerate(_iterates(frames, plain, iterations), 1):
            yield State(
                "Richardson-Lucy",
                iteration=number * iterations + count,
                item=number,
                items=len(merger.chunks),
                _make_image=partial(whole, image),
            )
        found = (*source.diagnostics(), UNCHECKED)
        merger.add(ChunkResult(stop_reason="iteration limit", weight=0.0, diagnostics=found), image)
    return replace(
        merge_results(job, merger.results, merger.image_maker()(None)),
        iterations=len(merger.chunks) * iterations,
        history={},
        settings=replace(inputs.settings, prior=asked.prior, adaptive=asked.adaptive),
        seconds=time.perf_counter() - began,
    )


def _iterates(frames: Frames, settings: Settings, count: int) -> Iterator[np.ndarray]:
    blur, frame, valid = frames.blur, frames.values.shape[1:], np.isfinite(frames.values)
    fourier = Fourier(grid := blur.grid(frame, settings.boundary), settings.precision)
    planes = _ARRAYS * (len(blur.modes) + blur.bands) + blur.bands * len(blur.modes)
    require_memory(planes * np.prod(grid, dtype=float) * fourier.dtype.itemsize)
    counts = np.fmax(frames.values, 0)
    unit = counts.max() or 1.0
    values = (counts / unit).astype(fourier.dtype)
    convolution = convolution_for(blur.modes, blur.mode_summary, fourier, 1 / blur.gain)
    model = ForwardModel(convolution, frame_detector(grid, frame, frames.maps))

    def back_projected(ratios: np.ndarray) -> np.ndarray:
        return np.maximum(model.adjoint(ratios * valid), 0)

    sensitivity = back_projected(np.ones_like(values))
    image = np.full_like(sensitivity, np.mean(values, where=valid))
    if frames.support is not None:
        image *= pad(frames.support, grid)
    is_seen = sensitivity > _UNSEEN * sensitivity.max()
    for _ in range(count):
        update = back_projected(values / np.maximum(model.apply(image), 1e-9))
        image *= np.divide(update, sensitivity, out=np.ones_like(image), where=is_seen)
        yield crop(image, frame) * float(unit / blur.gain)
