"""The measurements and the PSFs, checked against each other and the settings before any work."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.learning.dictionary_file import training_warnings
from napari_convinv.memory import require_memory_to_run
from napari_convinv.model.arrays import as_real, as_stack
from napari_convinv.model.boundary import edge_light, open_grid, overlap_for
from napari_convinv.model.flat_field import flat_level, sensitivities
from napari_convinv.model.measured_psf import prepare_psf, psf_warnings
from napari_convinv.model.motion import Calibration, magnifications
from napari_convinv.model.psf import Survey, as_bank, survey
from napari_convinv.model.varying import blur_modes
from napari_convinv.priors import PRIORS
from napari_convinv.solver.choices.faults import find_faults
from napari_convinv.solver.choices.kept import Choices
from napari_convinv.solver.naming import merging_warnings
from napari_convinv.solver.settings import Settings

# No run needs less than this, so a hopeless job is refused before its pixels are looked at.
_BYTES_A_PIXEL = 16


class Optics:
    """The prepared PSFs, and the grid that they call for."""

    def __init__(self, psf: Any, shape: tuple[int, ...], settings: Settings) -> None:
        volume, voxel = settings.is_volume, settings.voxel_size_m
        self.frame = tuple(shape[-2 - volume :])
        self.frames = shape[0] if len(shape) == 3 + volume else 1
        bank = as_bank(psf, measurements=self.frames, stack=settings.psf_stack, volume=volume)
        self.bands = bank.shape[-3 - volume]
        self.scales = tuple(min(voxel) / side for side in voxel) if volume and voxel else None
        """For `Fourier`: a step counts for less along an axis where the voxels are longer."""
        steps = {
            name.removeprefix("psf_"): value
            for name, value in settings.changed().items()
            if name.startswith("psf_") and name != "psf_stack"
        }
        if steps:
            survey(bank)
            bank = prepare_psf(bank, **steps)
        self._is_open = settings.boundary == "open"
        found = self._take(bank)
        self.warnings = psf_warnings(bank, found)

    @property
    def overlap(self) -> int:
        """For tiles. For blur that varies, the first mode stands for the whole field."""
        return overlap_for(self.survey, self.frames * self.bands)

    def with_bank(self, bank: np.ndarray) -> "Optics":
        """The same optics with other PSFs for the same measurements and bands."""
        other = copy.copy(self)
        other._take(bank)
        return other

    def _take(self, bank: np.ndarray) -> Survey:
        self.prepared, found = bank, survey(bank)
        """The bank, or the grid of banks."""
        self.gain = float(found.lights[0].sum(-1).reshape(-1, self.bands).sum(1).mean())
        """What a measurement makes of a scene that is 1 everywhere."""
        self.grid = open_grid(self.frame, found) if self._is_open else self.frame
        self.edge_light = edge_light(found)
        modes, self.maps = blur_modes(bank, self.frame)
        self.bank = modes.reshape(-1, *modes.shape[2:])
        """``(modes * K, S, *blurred axes)``."""
        self.survey = found if self.maps is None else survey(self.bank)
        return found


@dataclass(frozen=True, eq=False)
class Frames:
    """The measurements, ready for their noise to be estimated, and the optics that made them."""

    values: np.ndarray
    """In float64 and the data's own units, less the dark level; NaN where left out."""
    optics: Optics
    sensitivity: np.ndarray | None = None
    """What each pixel of `values` has been divided by, if anything."""


class Inputs:
    """Everything a run is given. Making one refuses whatever does not fit together."""

    def __init__(self, measurements: Any, psf: Any, settings: Settings) -> None:
        self.raw = raw = as_stack(measurements, "measurement stack", settings.is_volume)
        require_memory_to_run(_BYTES_A_PIXEL * raw.size)
        self.psf = as_real(psf, "PSF")
        self.optics = optics = Optics(self.psf, raw.shape, settings)
        self.warnings = list(optics.warnings)
        self.warnings += merging_warnings(measurements, self.psf, len(raw))
        if settings.is_volume and not settings.prior.solves_volumes:
            able = " or ".join(name for name, prior in PRIORS.items() if prior.solves_volumes)
            raise ConvinvError(
                f"The prior {settings.prior.name} is for 2D images: for a volume use {able}. Or "
                "solve each plane apart with a 2D PSF, by calling the planes t instead of z."
            )
        settings.prior.check(optics.bands, optics.frame)
        self.warnings += training_warnings(settings.prior)
        dark = settings.dark
        if isinstance(dark, np.ndarray) and dark.shape in ((len(raw),), (len(raw), 1, 1)):
            dark = np.broadcast_to(dark.reshape(-1, 1, 1), raw.shape)
        self.dark = _fitted(dark, "dark frame", raw.shape)
        self.flat = None
        if settings.flat is not None:
            factors = sensitivities(settings.flat, flat_level(settings.flat))
            self.flat = _fitted(factors, "flat field", raw.shape)
        check_geometry(settings, raw.shape)
        self.valid = self._valid_pixels(settings)
        self.faults = find_faults(raw, self.valid, optics.bank, optics.survey.sums)
        if settings.is_adaptive:
            self.warnings += [f"{fault.finding}, so that was left out." for fault in self.faults]
        else:
            self.warnings += [fault.advice for fault in self.faults]
        if settings.noise == "poisson" and _mean(raw, self.valid) <= _mean(self.dark, self.valid):
            raise ConvinvError(
                "Poisson noise needs counts above zero, and the mean is not: "
                "check dark, or use Gaussian noise."
            )
        self.support = None
        if settings.support is not None:
            self.support = _fitted(settings.support, "support", optics.frame) != 0
            if not self.support.any():
                raise ConvinvError("The support is empty: mark where the scene is not dark.")
        self.counts, self.choices = (len(raw), optics.bands), None
        if isinstance(settings.adaptive, tuple):
            self.choices = Choices.from_numbers(settings.adaptive, *self.counts)
        means, sigma = settings.band_means, settings.noise_sigma
        if means is not None and len(means) != optics.bands:
            raise ConvinvError(
                f"band_means has {len(means)} values but the PSF bank has {optics.bands} bands: "
                "give one for each band."
            )
        if means is not None and settings.nonnegative and min(means) < 0:
            raise ConvinvError("A band mean is negative: correct it, or turn nonnegative off.")
        if isinstance(sigma, tuple) and len(sigma) not in (1, len(raw)):
            raise ConvinvError(
                f"noise_sigma has {len(sigma)} values for {len(raw)} measurements: "
                "give one value, or one for each."
            )

    def frames(self, without_faults: bool = False) -> Frames:
        """The first stage of a run."""
        values = np.subtract(self.raw, self.dark, dtype=float)
        values[~self.valid] = np.nan
        for fault in self.faults if without_faults else ():
            values[fault.where] = np.nan
        if self.flat is None:
            return Frames(values, self.optics)
        flat = np.nan_to_num(self.flat, nan=1.0).astype(float)
        return Frames(values / flat, self.optics, flat)

    def _valid_pixels(self, settings: Settings) -> np.ndarray:
        raw, ceiling = self.raw, settings.saturation
        valid = np.isfinite(raw)
        if isinstance(settings.dark, np.ndarray):
            valid &= np.isfinite(self.dark)
        if self.flat is not None:
            valid &= np.isfinite(self.flat)
        if settings.dead_pixels is not None:
            valid &= _fitted(settings.dead_pixels, "dead pixel mask", raw.shape) == 0
        if ceiling is None and raw.dtype.kind in "iu" and raw.min() < np.iinfo(raw.dtype).max:
            ceiling = np.iinfo(raw.dtype).max
        if ceiling is not None:
            saturated = valid & (raw >= ceiling)
            valid &= ~saturated
            if settings.saturation is None and saturated.any():
                self.warnings.append(
                    f"{saturated.sum()} pixels at {ceiling} were left out as saturated. If they "
                    "are not, set saturation higher."
                )
        if not valid.any():
            raise ConvinvError(
                "Every pixel is NaN, dead or saturated: check the measurements, dead_pixels "
                "and saturation."
            )
        return valid


def check_geometry(settings: Settings, shape: tuple[int, ...]) -> None:
    """Refuse a magnification or a calibration that cannot be for measurements of this shape."""
    moves = np.ptp(magnifications(settings.magnification, shape[0])) > 0
    if isinstance(settings.calibrate, np.ndarray):
        (given := Calibration.from_table(settings.calibrate)).check(shape)
        moves |= given.changes_anything
    if moves and settings.is_volume:
        raise ConvinvError("Volumes cannot be calibrated: leave out calibrate and magnification.")


def _fitted(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A number, one image or a whole stack, spread to `shape`."""
    array = np.asarray(0.0 if value is None else value)
    if array.shape not in ((), shape, shape[-2:], (1, *shape[-2:]), shape[-3:]):
        either = f"{shape[-2:]} or {shape}" if len(shape) > 2 else shape
        raise ConvinvError(
            f"The {name} has shape {array.shape}: give one of shape {either}, as the measurements."
        )
    return np.broadcast_to(array.reshape(array.shape[-len(shape) :]), shape)


def _mean(values: np.ndarray, where: np.ndarray) -> float:
    return float(np.mean(values, where=where, dtype=float))
