"""The start of a PSF fit, whatever its kind; and the fitted PSFs, put back in its form."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.cube import Channel, Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.axes import Axes, values_of
from napari_convinv.model.masks import Masks
from napari_convinv.model.psf import blurred_axes
from napari_convinv.model.resampling import stretch_psfs
from napari_convinv.numerals import format_length
from napari_convinv.optics import Design, Microscope
from napari_convinv.optics.window import checked_shape
from napari_convinv.pipeline.inputs import resolve_inputs
from napari_convinv.psf_fitting.methods import unfitted
from napari_convinv.psf_fitting.microscope import MicroscopeAberrations
from napari_convinv.psf_fitting.otf_error import with_otf_error
from napari_convinv.psf_fitting.parametrisation import Parametrisation
from napari_convinv.psf_fitting.result import PsfFit
from napari_convinv.psf_fitting.sieve import SieveAberrations
from napari_convinv.psf_fitting.widths import Widths
from napari_convinv.solver.settings import Settings, make_settings

Array = np.ndarray

_DEFAULT_WINDOW = 31


class FitStart:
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
        # `Settings` takes a voxel of three sides only.
        is_pixel = np.size(options.get("voxel_size_m", ())) == 2
        pixel = (None, *options.pop("voxel_size_m")) if is_pixel else None
        settings = make_settings(settings, **options)
        if shape is not None and not (start is None or isinstance(start, Microscope)):
            raise ConvinvError(
                "shape is for a Microscope or for no start: this has its own window."
            )
        if Masks.of(settings) is not None:
            raise ConvinvError(
                "A PSF cannot be fitted through masks or upsampling: leave them out, and fit "
                "frames that were taken without."
            )
        is_sieve = isinstance(start, Design) and start.has_sieve
        self._start = self._psf = start
        self._instrument = start if is_sieve or isinstance(start, Microscope) else None
        self._voxel = pixel or settings.voxel_size_m or getattr(measurements, "voxel_size_m", None)
        self._has_axes = bool(settings.axes or getattr(measurements, "axes", None))
        if self._instrument or start is None:
            settings = settings.without_psf_preparation()
        self.shape: tuple[int, ...] = ()
        """With no start, that of the kernels."""
        self.families: list[Any] = []
        """For each channel, its `Parametrisation`; or None, with no start."""
        if isinstance(start, Design):
            self._psf = _design_bank(start, measurements, settings)
        elif isinstance(start, Microscope) or start is None:
            has_depth = np.size(shape) == 3 or bool(self._voxel and self._voxel[0])
            axes = _named_axes(measurements, settings.axes, has_depth)
            settings = replace(settings, axes=axes.letters)
            if start is None:
                self._blind(axes, shape, point_source)
            else:
                self.families = _microscopes(
                    start, measurements, axes, self._voxel, shape, point_source
                )
                self._psf = _as_given([each.bank(each.start) for each in self.families], axes)
        self.inputs = resolve_inputs(measurements, self._psf, settings)
        channels = range(len(self.inputs.blurs))
        if is_sieve:
            self.families = [SieveAberrations(start, self._psf.data) for _ in channels]
        elif not self.families:
            self.families = [Widths(self.bank(channel)) for channel in channels]

    def _blind(self, axes: Axes, shape: Any, point_source: bool) -> None:
        """PSFs that do not blur stand in for the start."""
        if point_source:
            raise ConvinvError("A point source with no start is measured by psf_from_points.")
        self.shape = _kernel_shape(shape, axes.stack_shape[1:])
        self._psf = np.ones((axes.length("k"), 1, *[1] * len(self.shape)))
        self.families = [None] * axes.length("c")

    def bank(self, channel: int) -> Array:
        """A channel's PSFs; of blur that varies, those in the middle of the field."""
        psfs = self.inputs.blurs[channel].psfs
        return psfs[len(psfs) // 2, psfs.shape[1] // 2] if psfs.ndim == 6 else psfs

    def cancelled(self) -> PsfFit:
        fit = unfitted(self.bank(0), "The fit was cancelled, so the initial PSF is kept.")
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
                if settings.psf_pixel_ratio != 1:
                    psf = _resampled(psf, settings.psf_pixel_ratio)
        if settings.is_volume and not self._has_axes:
            fit = replace(fit, message=f"{fit.message} Reconstruct with axes='{settings.axes}'.")
        instrument = fit.instrument or self._instrument
        errors = [each.otf_error for each in fits if each.otf_error is not None]
        error = np.max(errors, axis=0) if errors else None
        fit = replace(fit, instrument=instrument, labels=self._labels(psf), otf_error=error)
        return replace(fit, psf=psf if psf is start else with_otf_error(psf, error))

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


def _named_axes(measurements: Any, stated: str | None, has_depth: bool) -> Axes:
    """With no PSF to go by, a stack is a volume if it `has_depth`, and else a burst."""
    letters = stated or getattr(measurements, "axes", None)
    shape = tuple(values_of(measurements, letters).shape)
    if len(shape) == 3 and not stated and letters != "cyx":
        letters = "zyx" if has_depth and shape[0] > 1 else "kyx"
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
            f"The design's pixel is {format_length(design.pixel_size_m)}, and the frames' "
            f"{format_length(pixel)}: correct the design's pixel_size_m."
        )
    return design.bank()


def _microscopes(
    start: Microscope, measurements: Any, axes: Axes, voxel: Any, shape: Any, point_source: bool
) -> list[Parametrisation]:
    """Each channel's, at the emission that its file states."""
    if voxel is None or (axes.blurred == "zyx" and not voxel[0]):
        raise ConvinvError("A Microscope needs voxel_size_m: give (z, y, x), or (y, x) in 2D.")
    if axes.length("k") > 1:
        raise ConvinvError(
            "A Microscope is fitted to one image or one z-stack: set axes, such as 'zyx'."
        )
    count, listed = axes.length("c"), getattr(measurements, "channels", ())
    stated = listed if 1 < count == len(listed) else [Channel()] * count
    stack = axes.stack_shape[1:] if axes.blurred == "zyx" else None
    voxel = tuple(voxel)[-len(axes.blurred) :]
    channels = map(start.for_channel, stated)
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


def _resampled(psf: Cube, pixel_ratio: float) -> Cube:
    """A PSF that is now on the image's pixels, without what stated its former pixel scale."""
    stale = ("sky", "sky_tables", "fits", "binning")
    psf = replace(psf, header={k: v for k, v in psf.header.items() if k not in stale})
    return replace(psf, pixel_size_m=psf.pixel_size_m / pixel_ratio) if psf.pixel_size_m else psf
