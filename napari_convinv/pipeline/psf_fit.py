"""`fit_psf`: the inputs and the preprocessing of a run, and then a fit of each channel's PSFs."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_convinv.compiled import with_serial_blas
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.model.axes import Axes, StackIndex, values_of
from napari_convinv.model.psf import blurred_axes
from napari_convinv.model.resampling import stretch_psfs
from napari_convinv.optics import Design, Microscope
from napari_convinv.optics.window import checked_shape
from napari_convinv.pipeline.inputs import Inputs, resolve_inputs
from napari_convinv.preprocess.stack import Stack, screen
from napari_convinv.psf_fitting.methods import FittedFrames, fit_parameters, fit_unknown, unfitted
from napari_convinv.psf_fitting.microscope import MicroscopeAberrations
from napari_convinv.psf_fitting.parametrisation import Parametrisation
from napari_convinv.psf_fitting.result import PsfFit
from napari_convinv.psf_fitting.sieve import SieveAberrations
from napari_convinv.psf_fitting.widths import Widths
from napari_convinv.registration.patches import SMALLEST_FRAME
from napari_convinv.registration.stage import RegisteredStack, register
from napari_convinv.solver.settings import Settings, make_settings
from napari_convinv.steps import Steps, map_yields

Array = np.ndarray

# The sides of the crop that is fitted: of an image, and of a volume, a burst or a point source.
_SIDE, _SMALLER_SIDE = 512, 320
_SURVEY_SIDE, _DEFAULT_WINDOW = 256, 31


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
        As for `reconstruct`. A large frame is fitted where it has most detail, a movie at its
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
    >>> disc = np.clip(4 - np.hypot(*np.mgrid[-6:7, -6:7]), 0, 1)
    >>> scene = np.random.default_rng(0).normal(size=(96, 96)).cumsum(0).cumsum(1)
    >>> fit = fit_psf(simulate(np.sign(scene), disc / disc.sum(), 40), disc / disc.sum())
    >>> fit.is_changed, list(fit.parameters)
    (False, ['y_scale', 'x_scale'])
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
            return _Start(measurements, start, settings, shape, point_source, options).cancelled()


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
    known = _Start(measurements, start, settings, shape, point_source, options)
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


class _Start:
    """What the fit starts from: the `Inputs` of a run with that PSF, and each channel's family."""

    def __init__(
        self,
        measurements: Any,
        start: Any,
        settings: Settings | None,
        shape: Any,
        point_source: bool,
        options: dict[str, Any],
    ) -> None:
        voxel: Any = (
            options.pop("voxel_size_m") if np.size(options.get("voxel_size_m", ())) == 2 else None
        )
        settings, self._start = make_settings(settings, **options), start
        if shape is not None and not (start is None or isinstance(start, Microscope)):
            raise ConvinvError(
                "shape is for a Microscope or for no start: this has its own window."
            )
        self._psf, self._voxel = start, getattr(measurements, "voxel_size_m", None)
        is_optics = isinstance(start, Microscope) or (isinstance(start, Design) and start.has_sieve)
        self._has_axes = bool(settings.axes or getattr(measurements, "axes", None))
        self._instrument = start if is_optics else None
        if is_optics or start is None:
            settings = settings.without_psf_preparation()
        self.shape: tuple[int, ...] = ()
        self.families: list[Any] = []
        if isinstance(start, Design):
            self._psf = _design_bank(start, measurements, settings)
        elif isinstance(start, Microscope):
            voxel = (settings.voxel_size_m if voxel is None else tuple(voxel)) or getattr(
                measurements, "voxel_size_m", None
            )
            axes = _named_axes(measurements, settings, is_volume=np.size(voxel) == 3 and voxel[0])
            self.families = _microscopes(start, measurements, axes, voxel, shape, point_source)
            self._voxel = (None, *voxel)[-3:]
            self._psf = _as_given([each.bank(each.start) for each in self.families], axes)
            settings = replace(settings, axes=axes.letters)
        elif start is None:
            if point_source:
                raise ConvinvError("A point source with no start is measured by psf_from_points.")
            axes = _named_axes(
                measurements, settings, is_volume=np.size(shape) == 3 or settings.voxel_size_m
            )
            self.shape = _kernel_shape(shape, axes.stack_shape[1:])
            self._psf = np.ones((axes.length("k"), 1, *[1] * len(self.shape)))
            settings, self.families = (
                replace(settings, axes=axes.letters),
                [None] * axes.length("c"),
            )
        self.inputs = inputs = resolve_inputs(measurements, self._psf, settings)
        if isinstance(start, Design) and is_optics:
            self.families = [SieveAberrations(start, self._psf.data) for _ in inputs.blurs]
        elif not self.families:
            self.families = [Widths(self.bank(channel)) for channel in range(len(inputs.blurs))]

    def bank(self, channel: int) -> Array:
        """A channel's PSFs; of blur that varies, those in the middle of the field."""
        psfs = self.inputs.blurs[channel].psfs
        return psfs[len(psfs) // 2, psfs.shape[1] // 2] if psfs.ndim == 6 else psfs

    def cancelled(self) -> PsfFit:
        fit = unfitted(self.bank(0), "The fit was cancelled, so the start is kept.")
        return replace(fit, psf=self._psf, instrument=self._instrument)

    def merged(self, fits: list[PsfFit]) -> PsfFit:
        """The channels' fits as one, with its PSFs in the form of the start."""
        psf, start, settings = self._psf, self._start, self.inputs.settings
        fit = next((each for each in fits if each.is_changed), fits[0])
        if len(fits) > 1:
            named = ((c, *item) for c, each in enumerate(fits) for item in each.parameters.items())
            fit = replace(
                fit,
                parameters={f"channel_{c}_{name}": value for c, name, value in named},
                message=" ".join(f"Channel {c}: {each.message}" for c, each in enumerate(fits)),
                is_determined=all(each.is_determined for each in fits),
                is_changed=any(each.is_changed for each in fits),
            )
        if fit.is_changed or start is None or settings != settings.without_psf_preparation():
            banks = [self._over_the_field(channel, each) for channel, each in enumerate(fits)]
            psf = _as_given(
                banks, self.inputs.axes, like=None if start is None else self.inputs.psf
            )
            if isinstance(self._psf, Cube) and (len(fits) == 1 or psf.ndim < 5):
                psf = replace(self._psf, data=psf, axes=self._psf.axes if len(fits) == 1 else None)
        if settings.is_volume and not self._has_axes:
            fit = replace(fit, message=f"{fit.message} Reconstruct with axes='{settings.axes}'.")
        instrument = fit.instrument or self._instrument
        return replace(fit, psf=psf, instrument=instrument, labels=self._labels(psf))

    def _labels(self, psf: Any) -> dict[str, Any]:
        """Those of one PSF, or of one for each channel. A bank needs none."""
        axes = self.inputs.axes
        letters = "c" * (axes.length("c") > 1) + axes.only("zyx").letters
        if isinstance(psf, Cube) or np.ndim(psf) != len(letters):
            return {}
        return {"axes": letters if len(letters) > 2 else None, "voxel_size_m": self._voxel}

    def _over_the_field(self, channel: int, fit: PsfFit) -> Array:
        if (psfs := self.inputs.blurs[channel].psfs).ndim < 6:
            return fit.psf
        factors = [each.value for each in fit.parameters.values()]
        return stretch_psfs(psfs, factors) if fit.is_changed else psfs


def _named_axes(measurements: Any, settings: Settings, is_volume: Any) -> Axes:
    """With no PSF to go by, a stack is a volume if that is implied, and else a burst."""
    letters = settings.axes or getattr(measurements, "axes", None)
    shape = tuple(values_of(measurements, letters).shape)
    if len(shape) == 3 and not settings.axes and letters != "cyx":
        has_depth = letters == "zyx" and (measurements.voxel_size_m or [None])[0]
        letters = "zyx" if (is_volume or has_depth) and shape[0] > 1 else "kyx"
    if not letters and len(shape) != 2:
        raise ConvinvError(f"The measurements have shape {shape}: name their axes, as axes='czyx'.")
    return Axes(letters or "yx", shape)


def _design_bank(design: Design, measurements: Any, settings: Settings) -> Cube:
    shape, planes = values_of(measurements, settings.axes).shape, len(design.magnifications())
    count = Axes(settings.axes, shape).length("k") if settings.axes else (1, *shape)[-3]
    if count != planes:
        raise ConvinvError(
            f"The design has {planes} planes, and there are {count} frames: give one frame for "
            "each plane, or correct the design's distances."
        )
    pixel = getattr(measurements, "pixel_size_m", None)
    if pixel and not math.isclose(pixel, design.pixel_size_m, rel_tol=0.01):
        raise ConvinvError(
            f"The design's pixel is {design.pixel_size_m:.4g} m, and the frames' {pixel:.4g} m: "
            "correct the design's pixel_size_m."
        )
    return design.bank()


def _microscopes(
    start: Microscope, measurements: Any, axes: Axes, voxel: Any, shape: Any, point_source: bool
) -> list[Parametrisation]:
    """Each channel's, at the emission that its file states."""
    if voxel is None or (axes.blurred == "zyx" and (len(voxel) < 3 or not voxel[0])):
        raise ConvinvError("A Microscope needs the voxel's size: give voxel_size_m as (z, y, x).")
    if axes.length("k") > 1:
        raise ConvinvError("A Microscope sees one image or one z-stack: set axes, such as 'zyx'.")
    count, listed = axes.length("c"), getattr(measurements, "wavelengths_nm", None)
    emissions = listed if count > 1 and listed is not None else [start.wavelength_nm] * count
    stack = axes.stack_shape[1:] if axes.blurred == "zyx" else None
    voxel = tuple(voxel)[-len(axes.blurred) :]
    channels = (replace(start, wavelength_nm=float(nm)) for nm in emissions)
    return [MicroscopeAberrations(each, voxel, shape, stack, point_source) for each in channels]


def _kernel_shape(shape: Any, frame: tuple[int, ...]) -> tuple[int, ...]:
    if shape is None:
        return tuple(min(_DEFAULT_WINDOW, max(size // 6 * 2 + 1, 3)) for size in frame)
    shape = checked_shape(shape, len(frame), "a frame")
    if any(np.greater(shape, frame)) or min(shape) < 3:
        raise ConvinvError(
            f"shape cannot be {shape} for frames of {frame}: give a window of at least 3 pixels "
            "that holds the blur, and is best under a third of the frame."
        )
    return shape


def _as_given(banks: list[Array], axes: Axes, like: Array | None = None) -> Array:
    """The channels' banks as `reconstruct` takes them: in the form of `like`, or the simplest."""
    count = blurred_axes(banks[0])
    window = np.max([bank.shape[-count:] for bank in banks], 0)
    psfs = np.zeros((len(banks), *banks[0].shape[:-count], *window))
    for bank, out in zip(banks, psfs, strict=True):
        corner = window // 2 - np.array(bank.shape[-count:]) // 2
        out[..., *map(slice, corner, corner + bank.shape[-count:])] = bank
    lead = psfs.shape[:-count]
    if like is not None and len(banks) == 1:
        lead = like.shape[:-count]
    elif math.prod(lead[1:]) == 1:
        lead = lead[: len(banks) > 1]
    elif len(banks) == 1:
        lead = lead[1:]
    own = axes.only("zyx").letters
    places = [own.index(letter) - count for letter in axes.blurred]
    return np.moveaxis(psfs.reshape(*lead, *window), range(-count, 0), places)


def _read(inputs: Inputs, channel: int, is_blind: bool, point_source: bool) -> Steps[FittedFrames]:
    """A channel's middle stack, preprocessed as a run would, on the crop that is fitted."""
    stack, blur = (
        inputs.stack(StackIndex(inputs.axes.length("t") // 2, channel)),
        inputs.blurs[channel],
    )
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
