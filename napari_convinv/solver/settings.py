"""Everything that decides a reconstruction, apart from the measurements and the PSFs."""

import difflib
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from napari_convinv.cube import checked_letters
from napari_convinv.errors import ConvinvError
from napari_convinv.options import Options, describe, option, same_values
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
        "How much the prior counts, in the data's own units (the paper's lambda / beta). "
        "Auto chooses it from the measurements.",
        minimum=0,
    )
    smoothing: float = option(
        1.0, "Multiplies the weight: above 1 is smoother, below 1 sharper.", above=0
    )
    axes: str | None = option(
        None,
        "A letter for each axis of the measurements, such as zyx, yxc or tczyx. z, y and x are "
        "blurred; k counts measurements that mix; c (channels) and t (time) are solved apart. "
        "Unset, a file's own are used, or else kyx.",
    )
    voxel_size_m: tuple[float, ...] | None = option(
        None,
        "A volume's voxel as z, y, x. Only the proportions count. Unset, it is the file's or a "
        "cube.",
        label="Voxel size",
        unit="m",
        above=0,
        advanced=True,
    )
    boundary: Literal["open", "periodic"] = option(
        Unstated("open"),
        "Open: light may enter from outside the frame. Periodic: the scene wraps around.",
    )
    nonnegative: bool = option(
        True, "Keep the image at or above its background.", label="Non-negative"
    )
    support: np.ndarray | None = option(
        None, "A field stop: a (rows, cols) mask outside which the scene is dark."
    )
    band_means: tuple[float, ...] | None = option(
        None, "The known mean of each band over the frame.", advanced=True
    )
    noise: Literal["gaussian", "shot-read", "poisson"] = option(
        Unstated("gaussian"),
        "Gaussian: an adaptive run finds out whether it grows with the light, and recognises "
        "photon counts. Shot-read: it does grow, as in a camera. Poisson: counts of photons.",
    )
    adaptive: bool | Literal["auto"] | tuple[float, ...] = option(
        "auto",
        "Fit a model of the noise, follow each band's and each place's brightness, leave out "
        "faulty areas, and stop when the image has settled. Auto does, unless the weight is your "
        "own. Or give another run's choices.",
        advanced=True,
    )
    noise_sigma: float | tuple[float, ...] | Literal["auto"] = option(
        "auto",
        "Standard deviation of white or read noise: one value, or one for each measurement.",
        label="Noise level",
        above=0,
        advanced=True,
    )
    gain: float | Literal["auto"] = option(
        Unstated("auto"),
        "The value of one photon, for shot-read or Poisson noise.",
        above=0,
        advanced=True,
    )
    dark: float | np.ndarray | None = option(
        None, "A dark level, a dark frame, or a frame for each measurement, to subtract."
    )
    background: float | np.ndarray | Literal["auto"] = option(
        "auto",
        "The sky or offset that is left after dark, as a level or a frame. A non-negative image "
        "stays above it, and still includes it. Auto estimates it, unless the weight is your "
        "own: then it is zero.",
    )
    flat: np.ndarray | None = option(
        None,
        "Each pixel's sensitivity, or an evenly lit frame less its dark level: one frame, or one "
        "for each measurement. A mean above 4 means counts, which are divided by it. Pixels at "
        "zero are left out.",
        label="Flat field",
    )
    calibrate: bool | Literal["auto", "if-clear"] | np.ndarray = option(
        "auto",
        "Fit each frame's shift, zoom, turn and gain. If-clear corrects only what the data clearly "
        "shows; so does auto, unless the weight is your own. On also corrects small, well measured "
        "shifts. Or give another run's calibration.",
    )
    magnification: float | tuple[float, ...] | Literal["auto"] | None = option(
        "auto",
        "How large the scene appears in each measurement, such as the detector's distances. "
        "Only their ratios count. Auto takes what the files record, unless the frames were "
        "rescaled already.",
        above=0,
        advanced=True,
    )
    saturation: float | None = option(
        None,
        "Pixels at or above this raw value are left out. Unset, it is the largest value that "
        "an integer detector can hold.",
        advanced=True,
    )
    dead_pixels: np.ndarray | None = option(
        None, "A mask of pixels to leave out, as NaN pixels always are.", advanced=True
    )
    remove_spikes: bool | Literal["auto"] = option(
        "auto",
        "Leave out outliers that are sharper than the PSFs allow: hot and dead pixels, and with "
        "an automatic weight cosmic-ray tracks and bright columns too. Auto does so, unless the "
        "weight is your own.",
        advanced=True,
    )
    psf_stack: Literal["auto", "measurements", "bands"] = option(
        "auto",
        "What the planes of a 3D PSF stack belong to. Auto takes whichever fits.",
        label="PSF stack",
        advanced=True,
    )
    psf_background: float | Literal["auto"] | None = option(
        None,
        "Subtract this from the PSFs; auto takes each one's median border value.",
        label="PSF background",
        advanced=True,
    )
    psf_recentre: bool = option(
        False, "Move each PSF's centroid to its origin.", label="Recentre PSF", advanced=True
    )
    psf_pixel_ratio: float = option(
        1.0,
        "The PSF's pixel size over the detector's; other than 1, the PSFs are resampled.",
        label="PSF pixel ratio",
        minimum=0.01,
        maximum=16,
        advanced=True,
    )
    psf_scale: tuple[float, ...] | None = option(
        None,
        "Widen the PSFs by this factor, or by one for each axis: z, y, x. The verdict suggests it.",
        label="PSF scale",
        minimum=0.1,
        maximum=10,
        advanced=True,
    )
    psf_crop: int | None = option(
        None,
        "Keep this many pixels a side around the PSF's origin.",
        label="Crop PSF",
        unit="px",
        minimum=1,
        advanced=True,
    )
    psf_normalise: bool = option(
        False, "Make each PSF sum to 1.", label="Normalise PSF", advanced=True
    )
    weight_rule: Literal["reference", "noise", "sure", "cross-validation", "discrepancy"] = option(
        "reference",
        "How an automatic weight is chosen. Reference: the image nearest to that of the automatic "
        "prior. Noise: a formula, with no search. The others score how the image fits the data.",
        advanced=True,
    )
    initial_image: np.ndarray | None = option(
        None, "An image to start from, shaped and scaled as a whole result.", advanced=True
    )
    max_iterations: int = option(200, "Stop after this many iterations.", minimum=1, advanced=True)
    tolerance: float = option(
        1e-4,
        "Stop when the image's relative change is below this and the residuals are small, or when "
        "an adaptive run has settled in proportion. 0 runs every iteration.",
        minimum=0,
        advanced=True,
    )
    penalty: float | Literal["auto"] = option(
        "auto",
        "The prior's first ADMM penalty (the paper's rho / beta). Denoisers set their own, and so "
        "does 'auto' on bands that are alike.",
        above=0,
        advanced=True,
    )
    adapt_penalty: bool = option(
        True, "Double or halve the penalties to balance the residuals.", advanced=True
    )
    relaxation: float = option(
        1.7, "Over-relaxation; 1 is the paper's plain ADMM.", above=0, maximum=1.95, advanced=True
    )
    precision: Literal["float32", "float64"] = option(
        "float32", "Float64 takes twice the memory and time.", advanced=True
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
        """The settings that are images, such as masks and dark frames, by name."""
        return {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) and name != "calibrate"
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
