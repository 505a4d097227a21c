"""Everything that decides a reconstruction, apart from the measurements and the PSFs."""

import difflib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from napari_convinv.cube import checked_letters
from napari_convinv.errors import ConvinvError
from napari_convinv.model.masks import Masks
from napari_convinv.options import Options, describe, option, option_of, same_values
from napari_convinv.priors import PRIORS
from napari_convinv.priors.base import Prior
from napari_convinv.priors.denoiser import Denoiser


class Unstated(str):
    """A default that the caller left alone. It equals its text, but a file may replace it."""

    __slots__ = ()


def _prior(choice: Any) -> Prior:
    if isinstance(choice, Prior):
        return choice
    if isinstance(choice, str) and choice in PRIORS:
        return PRIORS[choice]()
    if callable(choice):
        return _prior(choice()) if choice in PRIORS.values() else Denoiser(function=choice)
    raise ConvinvError(f"There is no prior {choice!r}: choose one of {', '.join(PRIORS)}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(Options):
    """The settings of `reconstruct`. The cost is ``1/2 |y - Hx|^2 + weight R(x)``."""

    prior: Prior = field(default_factory=lambda: _prior("auto"))
    weight: float | Literal["auto"] = option(
        "auto",
        "The weight of the prior against the data term, in the data's own units (the paper's "
        "lambda / beta). Auto estimates it from the measurements.",
        label="Regularisation weight",
        minimum=0,
    )
    smoothing: float = option(
        1.0,
        "Multiplies the regularisation weight. Above 1 suppresses more noise; below 1 gives a "
        "sharper but noisier result.",
        label="Regularisation factor",
        above=0,
    )
    axes: str | None = option(
        None,
        "One letter for each axis of the measurements, such as zyx, yxc or tczyx. z, y and x are "
        "deconvolved together; k indexes multiplexed frames or views of one scene; channels (c) "
        "and time points (t) are solved separately. If unset, the file's axes are used, or else "
        "kyx.",
    )
    voxel_size_m: tuple[float, ...] | None = option(
        None,
        "The voxel size of a volume, as z, y, x. Only the ratios matter. If unset, the file's is "
        "used, or else voxels are taken to be isotropic.",
        label="Voxel size",
        unit="m",
        above=0,
        advanced=True,
    )
    boundary: Literal["open", "periodic"] = option(
        Unstated("open"),
        "The boundary condition. Open: light may enter from outside the frame, which avoids "
        "ringing at the edges. Periodic: the scene wraps around (circular convolution).",
    )
    nonnegative: bool = option(
        True,
        "Constrain the result to be non-negative: at or above the background.",
        label="Non-negative",
    )
    support: np.ndarray | None = option(
        None,
        "A (rows, cols) mask, such as a field stop, outside which the scene is constrained to "
        "zero.",
        label="Support mask",
    )
    band_means: tuple[float, ...] | None = option(
        None,
        "The mean intensity of each band over the frame, if known. The result is constrained to "
        "have these means.",
        advanced=True,
    )
    noise: Literal["gaussian", "shot-read", "poisson"] = option(
        Unstated("gaussian"),
        "Gaussian: least squares; an adaptive run also detects shot noise and photon counts. "
        "Shot-read: shot noise plus read noise, as in a camera. Poisson: photon counts.",
        label="Noise model",
    )
    adaptive: bool | Literal["auto"] | tuple[float, ...] = option(
        "auto",
        "Fit a noise model, adapt the regularisation to the brightness of each band and region, "
        "mask faulty areas, and stop when the image no longer changes. Auto is on if the "
        "regularisation weight is auto. Another run's result.choices can also be given, to reuse "
        "its estimates.",
        advanced=True,
    )
    noise_sigma: float | tuple[float, ...] | Literal["auto"] = option(
        "auto",
        "The standard deviation of white noise or read noise: one value, or one for each frame. "
        "Auto estimates it.",
        label="Noise level",
        above=0,
        advanced=True,
    )
    gain: float | Literal["auto"] = option(
        Unstated("auto"),
        "The data value of one photon (ADU per photon), for shot-read or Poisson noise. Auto "
        "estimates it.",
        label="Detector gain",
        above=0,
        advanced=True,
    )
    dark: float | np.ndarray | None = option(
        None,
        "The camera offset to subtract: a constant, a dark frame, or one dark frame for each "
        "measurement.",
        label="Dark level",
    )
    background: float | np.ndarray | Literal["auto"] = option(
        "auto",
        "The sky or other background that remains after dark subtraction, as a constant or an "
        "image. It is the lower bound of a non-negative result, and is not subtracted from it. "
        "Auto estimates it if the regularisation weight is auto, and is otherwise zero.",
    )
    flat: np.ndarray | None = option(
        None,
        "The relative sensitivity of each pixel, or a dark-subtracted flat-field exposure: one "
        "frame, or one for each measurement. A flat field whose mean is above 4 is normalised by "
        "that mean. Pixels where it is zero are masked.",
        label="Flat field",
    )
    calibrate: bool | Literal["auto", "if-clear"] | np.ndarray = option(
        "auto",
        "Estimate and correct each frame's shift, scale, rotation and gain. If-clear applies only "
        "significant corrections; auto does the same if the regularisation weight is auto. On "
        "also corrects small, well measured shifts. Another run's calibration can also be given.",
        label="Register frames",
    )
    magnification: float | tuple[float, ...] | Literal["auto"] | None = option(
        "auto",
        "The magnification of each frame, or anything proportional to it, such as the detector "
        "distances. Auto uses the values recorded in the files, unless the frames were already "
        "rescaled.",
        above=0,
        advanced=True,
    )
    saturation: float | None = option(
        None,
        "Pixels at or above this raw value are masked. If unset, it is the largest value of the "
        "data's integer type.",
        label="Saturation level",
        advanced=True,
    )
    dead_pixels: np.ndarray | None = option(
        None,
        "A mask of the pixels to ignore. NaN pixels are always ignored.",
        label="Bad-pixel mask",
        advanced=True,
    )
    remove_spikes: bool | Literal["auto"] = option(
        "auto",
        "Mask outliers that are sharper than the PSF allows: hot and dead pixels, and with an "
        "automatic weight also cosmic-ray tracks and bright columns. Auto is on if the "
        "regularisation weight is auto.",
        label="Reject outliers",
        advanced=True,
    )
    scene_mask: np.ndarray | None = option_of(Masks, "scene_mask")
    detector_mask: np.ndarray | None = option_of(Masks, "detector_mask")
    response_curves: Path | None = option_of(Masks, "response_curves")
    filter_pattern: str | None = option_of(Masks, "filter_pattern")
    upsample: int = option_of(Masks, "upsample")
    psf_stack: Literal["auto", "measurements", "bands"] = option(
        "auto",
        "Whether a stack of 2D PSFs holds one for each measurement or one for each band. Auto "
        "decides from the shape of the data.",
        label="PSF stack",
        advanced=True,
    )
    psf_background: float | Literal["auto"] | None = option(
        None,
        "A constant offset to subtract from the PSFs. Auto uses the median of each PSF's border.",
        label="PSF background",
        advanced=True,
    )
    psf_recentre: bool = option(
        False,
        "Shift each PSF so that its centroid is at its origin, the central pixel. The shift is in "
        "whole pixels, but a PSF centred between its middle pixels is interpolated.",
        label="Recentre PSF",
        advanced=True,
    )
    psf_pixel_ratio: float = option(
        1.0,
        "The PSF's pixel size divided by the image's. If it is not 1, the PSFs are resampled.",
        label="PSF pixel ratio",
        minimum=0.01,
        maximum=16,
        advanced=True,
    )
    psf_scale: tuple[float, ...] | None = option(
        None,
        "Multiply the width of the PSFs by this factor, or by one for each axis (z, y, x). The "
        "verdict suggests a value if it finds the width wrong.",
        label="PSF scale",
        minimum=0.1,
        maximum=10,
        advanced=True,
    )
    psf_crop: int | None = option(
        None,
        "Crop the PSF to a window of this size around its origin.",
        label="Crop PSF",
        unit="px",
        minimum=1,
        advanced=True,
    )
    psf_normalise: bool = option(
        False,
        "Scale each PSF so that it sums to 1, which conserves flux.",
        label="Normalise PSF",
        advanced=True,
    )
    weight_rule: Literal["reference", "noise", "sure", "cross-validation", "discrepancy"] = option(
        "reference",
        "How an automatic regularisation weight is chosen. Reference: the result closest to that "
        "of the automatic prior. Noise: a formula in the noise level, with no search. The others "
        "are Stein's unbiased risk estimate (SURE), cross-validation and the discrepancy "
        "principle.",
        advanced=True,
    )
    initial_image: np.ndarray | None = option(
        None,
        "The initial estimate, with the shape and the units of a complete result.",
        advanced=True,
    )
    max_iterations: int = option(
        200,
        "Stop after this many iterations, even if the run has not converged.",
        label="Maximum iterations",
        minimum=1,
        advanced=True,
    )
    tolerance: float = option(
        1e-4,
        "The convergence threshold. A run stops when the relative change of the image is below "
        "this and the ADMM residuals are small; an adaptive run's test of the step size scales "
        "with it too. 0 runs every iteration.",
        minimum=0,
        advanced=True,
    )
    penalty: float | Literal["auto"] = option(
        "auto",
        "The initial ADMM penalty parameter of the prior (the paper's rho / beta). Denoisers set "
        "their own, as does the automatic prior on correlated bands.",
        label="ADMM penalty",
        above=0,
        advanced=True,
    )
    adapt_penalty: bool = option(
        True,
        "Double or halve the ADMM penalties to balance the primal and dual residuals.",
        advanced=True,
    )
    relaxation: float = option(
        1.7,
        "The over-relaxation parameter of ADMM; 1 is plain ADMM, as in the paper.",
        label="Over-relaxation",
        above=0,
        maximum=1.95,
        advanced=True,
    )
    precision: Literal["float32", "float64"] = option(
        "float32",
        "The floating-point type of the computation. Float64 takes twice the memory and time.",
        advanced=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "prior", _prior(self.prior))
        if self.axes is not None:
            object.__setattr__(self, "axes", checked_letters(self.axes))
        if self.voxel_size_m is not None and len(self.voxel_size_m) != 3:
            raise ConvinvError(f"voxel_size_m cannot be {self.voxel_size_m}: give z, y and x.")
        if len(self.psf_scale or ()) > 3:
            raise ConvinvError(f"psf_scale cannot be {self.psf_scale}: give y, x or z, y, x.")

    @property
    def is_adaptive(self) -> bool:
        """Auto leaves a problem with a stated weight as it is stated."""
        return self.weight == "auto" if self.adaptive == "auto" else bool(self.adaptive)

    @property
    def is_automatic(self) -> bool:
        """Whether a run may also estimate a background, find outliers and recognise counts."""
        return self.is_adaptive and self.weight == "auto"

    @property
    def removes_outliers(self) -> bool:
        return self.is_automatic if self.remove_spikes == "auto" else self.remove_spikes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and same_values(self._compared(), other._compared())

    __hash__ = Options.__hash__

    def _compared(self) -> dict[str, Any]:
        return {"prior": self.prior, **self.changed()}

    def changed(self) -> dict[str, Any]:
        """A run settles an automatic magnification as None, which counts as no change."""
        return {name: value for name, value in super().changed().items() if value is not None}

    def stated(self, **changes: Any) -> "Settings":
        """These settings with any `changes`, and with nothing left for the files to supply."""
        own: dict[str, Any] = {k: str(v) for k, v in vars(self).items() if isinstance(v, Unstated)}
        if self.magnification == "auto":
            own["magnification"] = None
        return replace(self, **own | changes)

    def without_psf_preparation(self) -> "Settings":
        """These settings with those for preparing a PSF at their defaults."""
        names = (name for name in self.changed() if name.startswith("psf_"))
        return replace(self, **{name: getattr(Settings, name) for name in names})

    def arrays(self) -> dict[str, Any]:
        """The settings that are images, such as the support and dark frames, by name."""
        return {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
            and name not in ("calibrate", "scene_mask", "detector_mask")
        }

    @property
    def is_volume(self) -> bool:
        """Whether depth is blurred too."""
        return "z" in (self.axes or "")


def make_settings(base: Settings | None = None, **options: Any) -> Settings:
    """`base`, or the defaults, with any setting of `Settings` or of its prior replaced.

    Naming the prior that `base` already has keeps that prior's settings.

    Parameters
    ----------
    base
        The settings to start from.
    **options
        Settings by name. A misspelt one is refused, with the nearest name.

    Returns
    -------
    Settings

    Examples
    --------
    >>> make_settings(prior="wavelet", family="db4", smoothing=2).prior.family
    'db4'
    """
    if base is not None and not isinstance(base, Settings):
        raise ConvinvError(
            f"settings cannot be {base!r}: give a Settings object (load_settings reads one from a "
            "file), and other settings by keyword, such as prior='tv'."
        )
    if base is not None and not options:
        return base
    choice = options.pop("prior", base.prior if base else "auto")
    keep = base is not None and isinstance(choice, str) and choice == base.prior.name
    prior = base.prior if base is not None and keep else _prior(choice)
    general = [spec.name for spec in describe(Settings)]
    own = [spec.name for spec in describe(type(prior))]
    for name in options.keys() - {*general, *own}:
        owners = [key for key, cls in PRIORS.items() if name in (s.name for s in describe(cls))]
        close = difflib.get_close_matches(name, general + own, 1)
        cure = f"did you mean {close[0]}?" if close else f"use one of {', '.join(general + own)}."
        if owners:
            cure = f"it belongs to the prior {' or '.join(owners)}."
        raise ConvinvError(f"There is no setting {name!r} with the prior {prior.name}: {cure}")
    prior = replace(prior, **{name: options.pop(name) for name in own if name in options})  # type: ignore[type-var]
    return replace(base, prior=prior, **options) if base else Settings(prior=prior, **options)
