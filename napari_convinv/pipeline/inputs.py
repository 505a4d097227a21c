"""The first stage: settle the axes, the PSFs and the settings, and refuse what does not fit."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.diagnostics import Diagnostic, gather
from napari_convinv.errors import ConvinvError
from napari_convinv.estimation.choices import Choices
from napari_convinv.learning.dictionary_file import diagnose_training
from napari_convinv.model.arrays import as_real, as_stack, read_window
from napari_convinv.model.axes import Axes, StackIndex, values_of
from napari_convinv.model.axis_inference import diagnose_merging, recorded_axes
from napari_convinv.model.blur import Blur
from napari_convinv.model.masks import Masks
from napari_convinv.model.motion import Calibration, magnifications
from napari_convinv.model.psf import as_bank
from napari_convinv.options import describe
from napari_convinv.pipeline.channel_matching import matched_psfs
from napari_convinv.pipeline.sampling import diagnose_sampling
from napari_convinv.preprocess.psf import diagnose_psf, prepared_bank, prepared_blur
from napari_convinv.preprocess.stack import Stack, flat_level
from napari_convinv.priors import PRIORS
from napari_convinv.registration.transform import rescaled_correlation
from napari_convinv.solver.settings import Settings, Unstated
from napari_convinv.tuning import Fitted

Array = np.ndarray

RESCALING_THRESHOLD: Fitted[float] = 1.005
"""The ratio of correlations from which frames show whether they differ in scale."""
_TITLES = {"dark": "dark frame", "flat": "flat field", "dead_pixels": "dead pixel mask"}


@dataclass(frozen=True, eq=False)
class Inputs:
    """Everything that a run is given. Lazy measurements have not been read."""

    data: Any
    axes: Axes
    """Those of `data`: "kyx" unless the settings or the file name them."""
    psf: Array
    """As it was given."""
    blurs: tuple[Blur, ...]
    """The prepared PSFs of each channel."""
    settings: Settings
    """With all that the files supply filled in."""
    arrays: Mapping[str, Array]
    """The settings that are images, each with the axes of `data`."""
    diagnostics: tuple[Diagnostic, ...]

    @property
    def image_axes(self) -> Axes:
        """The result's: its bands take the place of the measurements."""
        return _image_axes(self.axes, self.blurs[0])

    def stack(self, index: StackIndex) -> Stack:
        """One channel at one time, with its detector corrections."""
        own: dict[str, Any] = {name: self._view(name, index) for name in _TITLES}
        if own["dark"] is None:
            own["dark"] = self.settings.dark or 0.0
        is_periodic = self.settings.boundary == "periodic"
        return Stack(self.axes.view(self.data, index), **own, is_periodic=is_periodic)

    def channel_settings(self, channel: int) -> Settings:
        """The settings for one channel's stacks, without the arrays."""
        own: dict[str, Any] = {name: getattr(Settings, name) for name in self.arrays}
        for name, axes in (("noise_sigma", self.axes), ("band_means", self.image_axes)):
            listed, count = getattr(self.settings, name), axes.length("k")
            if isinstance(listed, tuple) and len(listed) == count * axes.length("c"):
                own[name] = listed[channel * count :][:count]
        if self.settings.axes:
            own["axes"] = "k" + self.axes.blurred
        return replace(self.settings, **own) if own else self.settings

    def window(self, name: str, index: StackIndex, rows: range, cols: range) -> Array | None:
        """A window of the setting `name`, as ``(1 or S, *frame)``; None if it is unset."""
        if (array := self._view(name, index)) is None:
            return None
        whole = np.broadcast_to(array, (len(array), *self.image_axes.stack_shape[1:]))
        return read_window(whole, rows, cols)

    def _view(self, name: str, index: StackIndex) -> Array | None:
        return self.axes.view(self.arrays[name], index) if name in self.arrays else None


def resolve_inputs(measurements: Any, psf: Any, settings: Settings) -> Inputs:
    """The arguments of `reconstruct`, checked against each other."""
    asked, settings = settings, resolve_settings(measurements, psf, settings)
    data = _data(filter_frames(measurements, settings), settings.axes)
    matched, of_matching = matched_psfs(measurements, psf, settings.axes)
    axes, blurs = resolve_psfs(tuple(data.shape), matched, settings)
    arrays, bands = {}, _image_axes(axes, blurs[0])
    shapes = {"support": bands.resized(k=1), "initial_image": bands}
    for name, array in settings.arrays().items():
        arrays[name] = shapes.get(name, axes).align(array, _TITLES.get(name, name))
    is_coded = Masks.of(settings) is not None
    by_channel = {
        f"c={c}": list(diagnose_psf(blur)) for c, blur in enumerate(blurs) if not is_coded
    }
    diagnostics = (
        *_diagnose_recorded(measurements, asked, settings),
        *diagnose_sampling(measurements, psf, settings),
        *of_matching,
        *gather(by_channel),
        *(() if settings.axes or is_coded else diagnose_merging(measurements, data, psf)),
        *diagnose_training(settings.prior),
    )
    inputs = Inputs(data, axes, as_real(psf, "PSF"), blurs, settings, arrays, diagnostics)
    _check(inputs)
    return inputs


def resolve_psfs(
    shape: tuple[int, ...], psf: Any, settings: Settings
) -> tuple[Axes, tuple[Blur, ...]]:
    """The axes of measurements of this `shape`, and each channel's prepared PSFs."""
    if (masks := Masks.of(settings)) is not None:
        return _resolve_coded(shape, psf, settings, masks)
    if settings.axes is None:
        axes = Axes("kyx", (1, *shape) if len(shape) == 2 else shape)
        banks = [as_bank(psf, measurements=axes.shape[0], stack=settings.psf_stack)]
    else:
        axes = Axes(settings.axes, shape)
        banks = [as_bank(bank, volume=settings.is_volume) for bank in axes.banks(psf)]
    return axes, tuple(prepared_blur(bank, settings) for bank in banks)


def _resolve_coded(
    shape: tuple[int, ...], psf: Any, settings: Settings, masks: Masks
) -> tuple[Axes, tuple[Blur, ...]]:
    """All the channels share the PSFs and the masks."""
    if settings.is_volume:
        raise ConvinvError("A volume cannot have masks or be upsampled: leave them out.")
    axes = Axes(
        settings.axes or "kyx", (1, *shape) if len(shape) == 2 and not settings.axes else shape
    )
    frames, *frame = axes.stack_shape
    bank = prepared_bank(masks.bank(psf, frames, settings.psf_stack), settings)
    wavelengths: Any = getattr(psf, "wavelengths_nm", None)
    wavelengths = wavelengths if np.size(wavelengths) == bank.shape[1] > 1 else None
    fine = tuple(side * masks.upsample for side in frame)
    blur = masks.blur(bank, fine, frames, wavelengths_nm=wavelengths)
    if blur.bands > 1 and "k" not in axes.letters:
        raise ConvinvError(
            f"The axes {axes.letters!r} have no k for the bands: add one of length 1."
        )
    return axes, (blur,) * axes.length("c")


def _image_axes(axes: Axes, blur: Blur) -> Axes:
    rows, cols = blur.image_frame(axes.stack_shape[-2:])
    return axes.resized(k=blur.bands, y=rows, x=cols)


def filter_frames(measurements: Any, settings: Settings) -> Any:
    """A colour camera's ``(planes, filters, rows, cols)``, or with the filters last, as frames."""
    masks = Masks.of(settings)
    responses = masks.responses() if masks else None
    if settings.axes or responses is None or responses.pattern is not None:
        return measurements
    values, count = as_real(measurements, "measurement stack"), len(responses.curves)
    if values.ndim > 2 and values.shape[-1] == count != values.shape[-3]:
        values = np.moveaxis(values, -1, -3)
    return values.reshape(-1, *values.shape[-2:])


def resolve_settings(measurements: Any, psf: Any, settings: Settings) -> Settings:
    """`settings`, with what they leave open taken from the `Cube`s among the inputs.

    That is the axes, the voxel size and the magnification; and, unless the weight is stated, the
    boundary and the noise that the measurements were simulated with.
    """
    own: dict[str, Any] = {"axes": settings.axes or recorded_axes(measurements, psf)}
    masks = Masks.of(settings)
    if masks and not settings.axes and own["axes"]:
        # Files label a coded imager's frames, or a colour camera's, as channels, times or depths.
        is_stack = len(own["axes"]) == 3 or (masks.response_curves and "k" not in own["axes"])
        own["axes"] = None if is_stack else own["axes"]
    if isinstance(measurements, Cube):
        voxel = measurements.voxel_size_m
        if "z" in (own["axes"] or "") and voxel and voxel[0]:
            own["voxel_size_m"] = settings.voxel_size_m or voxel
        for name, value in simulated_settings(measurements.metadata).items():
            if settings.weight == "auto" and isinstance(getattr(settings, name), Unstated):
                own[name] = value
        if own.get("noise", settings.noise) != measurements.metadata.get("noise"):
            own.pop("gain", None)
    if settings.magnification == "auto" and not masks:
        boundary = own.get("boundary", settings.boundary)
        own["magnification"] = recorded_magnification(measurements, psf, boundary, own["axes"])
    return settings.stated(**own)


def simulated_settings(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The boundary, noise, gain and magnification that simulated measurements record."""
    found = {}
    for spec in describe(Settings):
        if spec.name in ("boundary", "noise", "gain", "magnification") and spec.name in metadata:
            # Other software may use the same keys for something else.
            with suppress(ConvinvError):
                found[spec.name] = spec.check(metadata[spec.name])
    return found


def bank_magnification(psf: Any) -> tuple[float, ...] | None:
    """The factors that a designed bank records, if it still has one for each measurement."""
    if not isinstance(psf, Cube):
        return None
    factors = simulated_settings(psf.metadata).get("magnification", ())
    return factors if psf.data.ndim > 3 and np.shape(factors) == (psf.data.shape[-4],) else None


def recorded_magnification(
    measurements: Any, psf: Any, boundary: str, axes: str | None = None
) -> tuple[float, ...] | None:
    """That of simulated measurements; or else the bank's, for real frames that still have it.

    Where the frames are too alike to show that, a file's are taken to come from the instrument,
    and a bare array, which may as well come from `simulate`, is not.
    """
    metadata = measurements.metadata if isinstance(measurements, Cube) else {}
    simulated, factors = simulated_settings(metadata), bank_magnification(psf)
    if isinstance(simulated.get("magnification"), tuple):
        return simulated["magnification"]
    is_real = not metadata.get("synthetic") and simulated.get("boundary", boundary) == "open"
    if not is_real or factors is None or len(factors) < 2 or "z" in (axes or ""):
        return None
    data = _data(measurements, axes)
    frames = Axes(axes or "kyx", tuple(data.shape)).view(data, StackIndex(0, 0))
    if len(frames) != len(factors):
        return None
    plain, rescaled = rescaled_correlation(frames, np.array(factors))
    margin = RESCALING_THRESHOLD if isinstance(measurements, Cube) else 1 / RESCALING_THRESHOLD
    return factors if plain <= margin * rescaled else None


def _data(measurements: Any, axes: str | None) -> Any:
    """The array, lazy if it was; without `axes`, as ``(K, rows, cols)``."""
    data = values_of(measurements, axes)
    is_lazy = not isinstance(data, np.ndarray)
    if axes or (is_lazy and len(data.shape) == 3):
        return data
    return as_stack(data, "measurement stack")


def _check(inputs: Inputs) -> None:
    """Refuse settings that cannot be for these measurements and PSFs."""
    settings, arrays = inputs.channel_settings(0), inputs.arrays
    shape, bands = inputs.axes.stack_shape, inputs.blurs[0].bands
    if settings.is_volume and not settings.prior.solves_volumes:
        able = " or ".join(name for name, prior in PRIORS.items() if prior.solves_volumes)
        raise ConvinvError(
            f"The prior {settings.prior.name} is for 2D images: for a volume use {able}. Or "
            "deconvolve each plane separately with a 2D PSF, by labelling that axis t instead of "
            "z."
        )
    settings.prior.check(bands, inputs.image_axes.stack_shape[1:])
    if "flat" in arrays:
        flat_level(arrays["flat"])
    if "support" in arrays and not arrays["support"].any():
        raise ConvinvError("The support is empty: mark where the scene is not dark.")
    for name in arrays.keys() & {"initial_image", "background"}:
        if not np.isfinite(arrays[name]).all():
            raise ConvinvError(f"{name} has NaN or infinite values: fill them, or leave it out.")
    moves = np.ptp(magnifications(settings.magnification, shape[0])) > 0
    if isinstance(settings.calibrate, np.ndarray):
        (given := Calibration.from_table(settings.calibrate)).check(shape)
        moves |= given.changes_anything
    if inputs.blurs[0].coding is not None:
        if not isinstance(level := inputs.settings.background, str) and np.any(level):
            raise ConvinvError("A coded imager takes no background: give that level as dark.")
        _check_coded(settings, shape[0])
    if moves and settings.is_volume:
        raise ConvinvError("Volumes cannot be registered: leave out calibrate and magnification.")
    if isinstance(settings.adaptive, tuple):
        Choices.from_numbers(settings.adaptive, shape[0], bands)
    means, sigma = settings.band_means, settings.noise_sigma
    if means is not None and len(means) != bands:
        raise ConvinvError(
            f"band_means has {len(means)} values but the PSF bank has {bands} bands: "
            "give one for each band."
        )
    if settings.nonnegative and min(inputs.settings.band_means or [0]) < 0:
        raise ConvinvError("A band mean is negative: correct it, or turn nonnegative off.")
    if isinstance(sigma, tuple) and len(sigma) not in (1, shape[0]):
        raise ConvinvError(
            f"noise_sigma has {len(sigma)} values for {shape[0]} measurements: "
            "give one value, or one for each."
        )


def _check_coded(settings: Settings, frames: int) -> None:
    """Frames cannot be resampled, since that would smear the masks and the aliasing."""
    is_resampled = np.ptp(magnifications(settings.magnification, frames)) > 0
    if isinstance(settings.calibrate, np.ndarray):
        is_resampled |= np.any(Calibration.from_table(settings.calibrate).factors != 1)
    if is_resampled:
        raise ConvinvError(
            "A coded imager's frames cannot be scaled or rotated: leave out magnification, and "
            "give calibrate only shifts and gains."
        )


def _diagnose_recorded(measurements: Any, asked: Settings, used: Settings) -> Iterator[Diagnostic]:
    """What was taken from the files; and what they record that was not."""
    if asked.magnification == "auto" and used.magnification is not None:
        yield Diagnostic(
            "magnification-corrected",
            "info",
            "Correcting for the magnification that the files record. To skip this, set "
            "magnification to none.",
        )
    simulated = simulated_settings(measurements.metadata) if isinstance(measurements, Cube) else {}
    for name in ("boundary", "noise"):
        if (value := simulated.get(name)) not in (None, getattr(used, name)):
            yield Diagnostic(
                "simulation-mismatch",
                "warning" if isinstance(getattr(asked, name), Unstated) else "info",
                f"These measurements were simulated with {name} {value}: set {name} to {value}.",
                {name: value},
            )
        elif value not in (None, getattr(asked, name)):
            message = f"These measurements were simulated with {name} {value}, so that was used."
            yield Diagnostic("simulation-followed", "info", message)
