"""`fit_psf`: the inputs and the preprocessing of a run, and then a fit of each channel's PSFs."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_convinv.compiled import with_serial_blas
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.model.axes import StackIndex
from napari_convinv.pipeline.inputs import Inputs
from napari_convinv.pipeline.psf_start import FitStart
from napari_convinv.preprocess.stack import Stack, screen
from napari_convinv.psf_fitting.methods import FittedFrames, fit_parameters, fit_unknown, unfitted
from napari_convinv.psf_fitting.result import PsfFit
from napari_convinv.registration.patches import SMALLEST_FRAME
from napari_convinv.registration.stage import RegisteredStack, register
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import Steps, map_yields

Array = np.ndarray

# The sides of the crop that is fitted: of an image, and of a volume, a burst or a point source.
_SIDE, _SMALLER_SIDE = 512, 320
_SURVEY_SIDE = 256


def fit_psf(
    measurements: Any,
    start: Any = None,
    settings: Settings | None = None,
    *,
    shape: Any = None,
    point_source: bool = False,
    callback: Callable[[float], object] | None = None,
    **options: Any,
) -> PsfFit:
    """Fit the PSF to the measurements, by maximum marginal likelihood or blind deconvolution.

    Parameters
    ----------
    measurements
        As for `reconstruct`. A large frame is fitted where it has most detail, a series at its
        middle time, and each channel by itself.
    start
        What is known of the PSF, which decides what is fitted: see the table below.
    settings, **options
        Those of `reconstruct` that describe the data, such as `boundary`, `axes`, `dark` and
        `calibrate`. A `Microscope` needs `voxel_size_m`, unless a `Cube` states it. A given PSF
        is first prepared as the ``psf_*`` settings say, so do not apply them to its fit again.
    shape
        The window of a `Microscope`'s PSF, or of the kernels when there is no start: by default
        31 x 31, or a third of a smaller frame.
    point_source
        Whether the scene is one bead, pinhole or star. The fit is then phase retrieval.
    callback
        Called with the fraction done; returning True cancels the fit, and keeps the start.

    Returns
    -------
    PsfFit
        Its `psf` is as `reconstruct` takes it, and its `parameters` have standard errors. If the
        data does not determine them, it warns, and `psf` is the start.

    Notes
    -----
    | `start` | What is fitted |
    |---|---|
    | A sieve's `optics.Design` | Zernike terms and each plane's focus, by phase diversity |
    | A `Microscope` | Zernike terms, and `depth_m` if the sample's index differs |
    | An array or a `Cube` | Its width along each axis |
    | None, for a burst of one scene | A free-form kernel for each frame |
    | None, for one image | The likeliest of Gaussian, Moffat, Airy, defocus and motion blur |

    Examples
    --------
    >>> radius = np.hypot(*np.mgrid[-8:9, -8:9])
    >>> actual, believed = np.clip(4.5 - radius, 0, 1) / 50, np.clip(5.5 - radius, 0, 1) / 79
    >>> scene = np.random.default_rng(0).normal(size=(128, 128)).cumsum(0)
    >>> fit = fit_psf(simulate(scene + scene.T, actual, 45), believed)
    >>> round(fit.parameters["x_scale"].value, 1)
    0.8
    """
    steps = fit_psf_steps(measurements, start, settings, shape, point_source, **options)
    while True:
        try:
            done = next(steps)
        except StopIteration as end:
            if not end.value.is_determined:
                warnings.warn(end.value.message, stacklevel=2)
            return end.value
        answer = callback(done) if callback else None
        if isinstance(answer, bool | np.bool_) and answer:
            return FitStart(measurements, start, settings, shape, point_source, options).cancelled()


def fit_psf_steps(
    measurements: Any,
    start: Any = None,
    settings: Settings | None = None,
    shape: Any = None,
    point_source: bool = False,
    **options: Any,
) -> Steps[PsfFit]:
    """`fit_psf` as a generator of the fraction done, which does not warn."""
    yield 0.0
    known = FitStart(measurements, start, settings, shape, point_source, options)
    fits: list[PsfFit] = []
    inputs, done = known.inputs, 0.0

    def overall(fraction: float) -> float:
        nonlocal done
        return (done := max(done, (len(fits) + fraction) / len(inputs.blurs)))

    for channel, family in enumerate(known.families):
        reading = _read(inputs, channel, family is None, point_source)
        try:
            frames = yield from map_yields(reading, lambda _: done)
        except NoSignalError as error:
            if len(inputs.blurs) == 1:
                raise
            fits.append(unfitted(known.bank(channel), str(error)))
            continue
        if family is None:
            steps = fit_unknown(frames, known.shape)
        else:
            steps = fit_parameters(frames, family, known.bank(channel), point_source)
        fits.append((yield from map_yields(with_serial_blas(steps), overall)))
    return known.merged(fits)


def _read(inputs: Inputs, channel: int, is_blind: bool, point_source: bool) -> Steps[FittedFrames]:
    """A channel's middle stack, preprocessed as a run would, on the crop that is fitted."""
    index = StackIndex(inputs.axes.length("t") // 2, channel)
    stack, blur = inputs.stack(index), inputs.blurs[channel]
    settings, is_registered = inputs.channel_settings(channel), not (is_blind or point_source)
    if min(stack.raw.shape[-2:]) < SMALLEST_FRAME and is_registered:
        raise ConvinvError(f"A fit needs frames of at least {SMALLEST_FRAME} pixels a side.")
    side = _SIDE if is_registered and stack.raw.ndim == 3 else _SMALLER_SIDE
    window = rows, cols = stack.whole
    if max(len(rows), len(cols)) > side:
        centre = _brightest(stack) if point_source else _most_detailed(stack, side)
        last = np.maximum([len(rows) - side, len(cols) - side], 0)
        top, left = np.clip(centre - side // 2, 0, last)
        window = rows[top : top + side], cols[left : left + side]
    is_cut = window != stack.whole
    raw = stack.read(*window)[0]
    if not (np.isfinite(raw).any() and np.nanmax(raw) > np.nanmin(raw)):
        raise NoSignalError("The image is flat, so it shows no blur: give one that has detail.")
    periodic = stack.is_periodic and not is_cut
    if not is_registered:
        # A blind fit has no PSF by which to judge faults, and a point source is mostly blank.
        as_stated = replace(settings, adaptive=False)
        return FittedFrames(screen(stack, blur, as_stated, window).read(*window)[0], periodic)
    stack = screen(stack, blur, settings, window)
    calibration = yield from register(stack, blur, settings, is_cut)
    source = RegisteredStack.of(stack, blur, calibration, settings, is_cut)
    return FittedFrames(source.read(*window).values, periodic, *source.psf_geometry())


def _most_detailed(stack: Stack, side: int) -> Array:
    """The centre of the window in which a subsampled copy of the stack varies most."""
    rows, cols = stack.whole
    step = math.ceil(max(len(rows), len(cols)) / _SURVEY_SIDE)
    detail = ndimage.laplace(_projection(stack, rows[::step], cols[::step])) ** 2
    detail = ndimage.gaussian_filter(detail, side / step / 4, mode="constant")
    return np.array(np.unravel_index(detail.argmax(), detail.shape)) * step


def _brightest(stack: Stack) -> Array:
    """Where the brightest spot is that is more than a hot pixel. It is read in strips."""
    (rows, cols), peaks = stack.whole, []
    for top in rows[::_SURVEY_SIDE]:
        spots = ndimage.minimum_filter(_projection(stack, rows[top : top + _SURVEY_SIDE], cols), 2)
        row, col = np.unravel_index(spots.argmax(), spots.shape)
        peaks.append((spots[row, col], top + row, col))
    return np.array(max(peaks)[1:])


def _projection(stack: Stack, rows: range, cols: range) -> Array:
    """The maximum over a window's frames and planes."""
    values = stack.read(rows, cols)[0]
    return np.nan_to_num(np.fmax.reduce(values.reshape(-1, *values.shape[-2:])))
