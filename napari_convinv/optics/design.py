"""A whole instrument: the optics, the bands, the detector and its planes."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import fft

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.optics.aperture import Aperture
from napari_convinv.optics.codes import dispersion_psf
from napari_convinv.optics.pupil import FrequencyGrid, SampledPupil
from napari_convinv.optics.sampling import Sampling
from napari_convinv.optics.sieve import PhotonSieve
from napari_convinv.optics.simple_blurs import SIMPLE_BLURS, simple_quadrants
from napari_convinv.optics.wavefront import Wavefront
from napari_convinv.options import describe, option
from napari_convinv.steps import Steps, finish, map_yields


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(Wavefront, Sampling, PhotonSieve):
    """The optics and sampling of a PSF bank. The defaults are the paper's visible-light sieve.

    Notes
    -----
    | `model` | What it is | Light outside the window | Sum of a PSF |
    |---|---|---|---|
    | `thin-lens` | The first order, as a defocused circular pupil | Wraps around | 1 |
    | `hole-by-hole` | Fresnel diffraction by every hole | Is cut off | 1, plus other orders' haze |
    | `gaussian`, `airy`, `defocus-disc` | Analytic PSFs, with no sieve | Is cut off | 1 |
    | `dispersion` | One frame of shifted bands: `dispersion_psf` | There is none | 1 |

    `zernike_waves` aberrates a sieve's first order, by the same phase at every wavelength, as an
    error in the zones' places does. With `plane_offsets_m` it simulates tolerances; `fit_psf`
    finds both.

    The thin lens folds in the aliases of pixels above the Nyquist size. `optics.PRESETS` has the
    paper's two instruments, "visible" and "solar", with a plane at each band's focus.

    `save_design`, `load_design` and `write_holes` are in `napari_convinv.io.design_file`. A design
    file is JSON with ``format`` ("napari-convinv design"), ``version`` (2) and ``design``, which
    holds these fields; one that is left out takes its default. The holes' CSV has the columns
    ``x_m``, ``y_m``, ``diameter_m`` and ``zone``.

    Examples
    --------
    >>> Design(distances_m="even", plane_count=8, rows=32, cols=32).bank().data.shape
    (8, 16, 32, 32)
    """

    model: Literal[
        "thin-lens", "hole-by-hole", "gaussian", "airy", "defocus-disc", "dispersion"
    ] = option(
        "thin-lens",
        "Thin-lens: the sieve's first diffraction order. Hole-by-hole: Fresnel diffraction by "
        "every hole. Dispersion: a prism or grating, as in CASSI. The others are "
        "analytic PSFs, for an instrument with no sieve.",
        label="PSF model",
    )
    distances_m: Literal["focus", "even"] | tuple[float, ...] = option(
        "focus",
        "The distances from the sieve to the detector planes: at each band's focus, evenly "
        "spaced, or as listed.",
        label="Distances",
        unit="m",
        above=0,
    )
    plane_count: int = option(
        8,
        "The number of detector planes, when they are evenly spaced or suggested.",
        minimum=1,
        maximum=1000,
    )
    plane_offsets_m: tuple[float, ...] | None = option(
        None,
        "The position error of each detector plane; positive is farther from the sieve.",
        label="Plane offsets",
        unit="m",
        advanced=True,
    )
    blur_width_px: float = option(
        2.0,
        "The FWHM of an analytic PSF for the band that is in focus.",
        label="FWHM in focus",
        unit="px",
        minimum=0.1,
        maximum=1e6,
    )
    blur_growth_px: float = option(
        3.0,
        "The FWHM that is added in quadrature to an analytic PSF for each band away from focus.",
        label="Defocus per band",
        unit="px",
        minimum=0,
        maximum=1e6,
    )

    dispersion_px: float = option(
        2.0,
        "The shift from one band to the next, along the rows; positive is to the right.",
        label="Dispersion per band",
        unit="px",
        minimum=-100,
        maximum=100,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.has_sieve and isinstance(self.distances_m, tuple):
            raise ConvinvError(
                f"The {self.model} model has no focal length to measure distances against: "
                "choose planes at each band's 'focus', or 'even' ones."
            )
        if self.has_sieve and (offsets := self.plane_offsets_m):
            if len(offsets) != (count := len(self.nominal_distances_m())):
                raise ConvinvError(
                    f"plane_offsets_m has {len(offsets)} values for {count} planes: give one for "
                    "each, or none."
                )
            if self.plane_distances_m().min() <= 0:
                raise ConvinvError("A plane offset reaches the sieve: give them in metres.")

    @property
    def has_sieve(self) -> bool:
        """False for the plain blurs."""
        return self.model not in (*SIMPLE_BLURS, "dispersion")

    @staticmethod
    def unused_by(model: str) -> set[str]:
        """The names of the settings that `model` ignores."""
        if model == "dispersion":
            used = {"model", "wavelengths_nm", "pixel_size_m", "dispersion_px"}
            return {spec.name for spec in describe(Design)} - used
        if model in SIMPLE_BLURS:
            return {spec.name for spec in describe(Aperture)} | {
                "band_width_nm",
                "dispersion_px",
                "zernike_waves",
                "plane_offsets_m",
            }
        return {"blur_width_px", "blur_growth_px", "dispersion_px"}

    def plane_distances_m(self) -> np.ndarray:
        """The distance from the sieve to each detector plane, with its offset."""
        offsets = self.plane_offsets_m if self.has_sieve else None
        return self.nominal_distances_m() + (offsets or 0.0)

    def nominal_distances_m(self) -> np.ndarray:
        """Where each detector plane is meant to be, without its offset."""
        if isinstance(self.distances_m, tuple):
            return np.array(self.distances_m)
        focal = self.focal_length_m(self.wavelengths_nm)
        if self.model == "dispersion":
            return focal[:1]
        if self.distances_m == "focus":
            return focal
        margin = 0 if np.ptp(focal) else self.depth_of_focus_m(self.wavelengths_nm[0])
        return self._evenly(focal.max() + margin, focal.min() - margin)

    def magnifications(self) -> np.ndarray:
        """How large the scene appears on each plane, with mean 1: it grows with the distance."""
        if not self.has_sieve:
            return np.ones(len(self.blur_widths_px()))
        distances = self.plane_distances_m()
        return distances / distances.mean()

    def blur_widths_px(self) -> np.ndarray:
        """The width of each PSF, as ``(planes, bands)``: its defocus disc and its core together."""
        if self.has_sieve:
            ratio = self.plane_distances_m()[:, None] / self.focal_length_m(self.wavelengths_nm)
            widths = np.hypot(self.diameter_m * (ratio - 1), 2 * self.resolution_m * ratio)
            return widths / self.pixel_size_m
        bands = np.arange(len(self.wavelengths_nm))
        if self.model == "dispersion":
            return np.ones((1, len(bands)))
        focused = bands if self.distances_m == "focus" else self._evenly(0, bands[-1])
        return np.hypot(self.blur_width_px, self.blur_growth_px * (focused[:, None] - bands))

    def bank(self) -> Cube:
        """The PSFs, with their wavelengths and pixel size, and any magnification in `metadata`."""
        return finish(self.bank_steps())

    def bank_steps(self) -> Steps[Cube]:
        """`bank` as a generator of the fraction done, which returns the bank."""
        if self.model == "dispersion":
            bank = dispersion_psf(self.wavelengths_nm, self.dispersion_px)
            return replace(bank, pixel_size_m=self.pixel_size_m)
        if self.has_sieve:
            steps = self._psf_steps(self, self.plane_distances_m(), self.model)
        else:
            widths = self.blur_widths_px()
            steps = self.assemble(len(widths), simple_quadrants(self.model, self, widths))
        if self.has_sieve and self.is_aberrated:
            data = yield from self._aberrated((yield from map_yields(steps, lambda done: done / 2)))
        else:
            data = yield from steps
        metadata: dict[str, Any] = {"role": "psf"}
        if np.ptp(factors := self.magnifications()):
            metadata["magnification"] = factors.tolist()
        return Cube(data, np.array(self.wavelengths_nm), self.pixel_size_m, metadata=metadata)

    def _aberrated(self, bank: np.ndarray) -> Steps[np.ndarray]:
        """The perfect sieve's `bank`, with the wavefront's change to its first order."""
        grid = FrequencyGrid.of_window(self.rows, self.cols)
        for plane, distance in enumerate(self.plane_distances_m()):
            pupil, sums = SampledPupil(self, self, distance, grid), bank[plane].sum((1, 2))
            change = fft.irfft2(pupil.change(self.zernike_waves or ()), grid.period)
            psfs = np.maximum(bank[plane] + fft.fftshift(change, (1, 2)), 0)
            bank[plane] = psfs * (sums / psfs.sum((1, 2)))[:, None, None]
            yield (1 + (plane + 1) / len(bank)) / 2
        return bank

    def _evenly(self, first: float, last: float) -> np.ndarray:
        if self.plane_count == 1:
            return np.array([(first + last) / 2])
        return np.linspace(first, last, self.plane_count)


PRESETS = {
    "visible": Design(),
    "solar": Design(
        diameter_m=25e-3,
        smallest_hole_m=5e-6,
        wavelengths_nm=(33.3, 33.4, 33.5),
        pixel_size_m=2.5e-6,
        rows=128,
        cols=128,
        plane_count=3,
    ),
}
"""The paper's two instruments: 16 visible bands, and three solar lines in the extreme UV."""
