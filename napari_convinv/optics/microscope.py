"""The PSF of a fluorescence microscope, from its settings.

The widefield PSF is the focus of the emitted light. The confocal one is the focus of the laser,
times that of the emitted light summed over the pinhole. The two-photon one is the square of the
laser's focus, and the light-sheet one is the widefield PSF times the sheet's Gaussian profile.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import fft

from napari_convinv.cube import Channel, Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory
from napari_convinv.numerals import format_length
from napari_convinv.optics.focus import OVERSAMPLING, focal_intensity, over_disc, radial_spline
from napari_convinv.optics.objective import Objective
from napari_convinv.optics.periodic_grid import PeriodicGrid, ball_slices, filtered
from napari_convinv.optics.sampling import average_pixels, averaging_nodes
from napari_convinv.optics.wavefront import Wavefront
from napari_convinv.optics.window import checked_shape
from napari_convinv.options import Options, option

# As for green fluorescent protein and 488 nm, or 920 nm with two photons.
_EXCITATION_SHARE, _TWO_PHOTON_SHARE = 0.94, 1.77
# In a light sheet's thickness: where its intensity is 0.2%, and the frequency of 1% contrast.
_SHEET_REACH, _SHEET_CUTOFF = 1.5, 1.14
# The Nyquist steps that a periodic grid keeps between a window and the next period's rays.
_GUARD_STEPS = 48
# The smallest automatic window reaches this many Nyquist steps of a widefield image from the focus.
_REACH = (10, 24, 24)
# With no stack to follow, a widefield window reaches this many in depth.
_WIDEFIELD_DEPTH = 16
# The fraction of the defocused light that an automatic window holds in its last plane.
_CONE_FRACTION = 0.9
_WIDEST_STEPS = 1500
# An automatic window whose core alone is larger, or a pupil's grid of more samples over all its
# planes, takes minutes.
_MOST_CORE_VOXELS, _MOST_GRID_SAMPLES = 3e7, 1e9
_SMALLEST_FIELD = 16
# Behind a pinhole of half an Airy unit or more, the band's outer third keeps under 3% contrast.
_OPEN_PINHOLE_AU, _OPEN_PINHOLE_SLACK = 0.5, 1.5


@dataclass(frozen=True, eq=False)
class Microscope(Wavefront):
    """A widefield, confocal, two-photon or light-sheet microscope. The fields are its parameters.

    Notes
    -----
    The model is Richards and Wolf's vector diffraction, for unpolarised light, averaged over each
    pixel. It is tested against a direct sum of plane waves, and at low aperture against the ``psf``
    package, which is not used here because it loses about half the light 6 µm from focus at NA 1.4.

    `sample_index` and `depth_m` add the spherical aberration of a refractive-index mismatch (Gibson
    and Lanni). The PSF is then centred on its best focus, and z is the travel of the stage.
    `zernike_waves` are in waves of the emitted light, and the laser has the same path error.

    The Nyquist voxel is λ / 4 NA across and λ / 2n (1 - cos a) in depth, where sin a = NA / n. For
    a confocal microscope 1 / λ is the sum over both wavelengths, and a pinhole of 0.5 Airy units or
    more allows 1.5 times those steps. For a two-photon one λ is half the laser's. A light sheet
    adds its own bandwidth in depth.

    Examples
    --------
    >>> microscope = Microscope(1.4, 520, 1.518, kind="widefield")
    >>> microscope.psf(voxel_size_m=(2e-7, 6e-8, 6e-8), shape=(15, 31, 31)).shape
    (15, 31, 31)
    >>> deep = Microscope(1.4, 520, 1.518, sample_index=1.333, depth_m=5e-6)
    >>> deep.psf((2e-7, 6e-8, 6e-8), (15, 31, 31)).max(axis=(1, 2)).argmax().item()
    7
    """

    numerical_aperture: float = option(
        1.4, "The numerical aperture (NA) of the objective, as engraved on it.", minimum=0.005
    )
    wavelength_nm: float = option(
        520.0,
        "The emission wavelength of the fluorophore.",
        label="Emission",
        unit="nm",
        minimum=100,
        maximum=20_000,
    )
    refractive_index: float = option(
        1.518,
        "The refractive index of the immersion medium: 1 for air, 1.333 for water, 1.518 for oil.",
        minimum=1,
        maximum=4,
    )
    kind: Literal["widefield", "confocal", "two-photon", "light-sheet"] = option(
        "widefield",
        "The type of microscope, which sets how the excitation and detection PSFs combine.",
    )
    excitation_nm: float | Literal["auto"] = option(
        "auto",
        "The excitation wavelength. Auto is 6% below the emission wavelength, or 1.77 times it "
        "for two-photon excitation.",
        label="Excitation",
        unit="nm",
        minimum=100,
        maximum=20_000,
    )
    pinhole_au: float = option(
        1.0,
        "The diameter of the confocal pinhole.",
        label="Pinhole",
        unit="Airy units",
        above=0,
        maximum=20,
    )
    pixel_integration: bool = option(
        True, "Integrate the PSF over the area of each pixel, as a detector does.", advanced=True
    )
    _: KW_ONLY
    sample_index: float | None = option(
        None,
        "The refractive index of the sample: 1.333 for water. If unset, it is that of the "
        "immersion medium.",
        minimum=1,
        maximum=4,
    )
    depth_m: float = option(
        0.0,
        "The imaging depth below the coverslip. With a refractive-index mismatch it causes "
        "spherical aberration.",
        label="Depth",
        unit="m",
        minimum=0,
        maximum=0.01,
    )
    sheet_thickness_m: float | Literal["auto"] = option(
        "auto",
        "The FWHM of the light sheet. Auto is that of a Gaussian beam with the sheet's NA.",
        label="Sheet thickness",
        unit="m",
        minimum=1e-8,
        maximum=1e-3,
    )
    sheet_na: float = option(
        0.1,
        "The numerical aperture of a light sheet's illumination, at 1/e^2 of its intensity.",
        label="Sheet NA",
        minimum=0.001,
        maximum=2,
    )
    deepest_first: bool = option(
        False,
        "Turn this on if the stack starts deep in the sample and ends at the coverslip.",
        advanced=True,
    )
    apodisation: float = option(
        0.0,
        "Gaussian apodisation of the pupil: its amplitude falls to exp(-apodisation) at the rim.",
        minimum=-10,
        maximum=10,
        advanced=True,
    )
    bead_diameter_m: float = option(
        0.0,
        "Convolve the PSF with a solid bead of this diameter, to compare it with a measured bead. "
        "Leave it at 0 for deconvolution.",
        label="Bead diameter",
        unit="m",
        minimum=0,
        maximum=2e-5,
        advanced=True,
    )
    _stack_shape: tuple[int, ...] | None = field(default=None, repr=False)
    """That of the stack given to `from_cube`. It is no setting, so it is not compared."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.changed() == other.changed()

    __hash__ = Options.__hash__

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.numerical_aperture >= self.refractive_index:
            raise ConvinvError(
                f"A numerical_aperture of {self.numerical_aperture:g} is impossible at a "
                f"refractive_index of {self.refractive_index:g}: give the index of the immersion "
                "medium (1.333 for water, 1.518 for oil), or a lower aperture."
            )
        if self.depth_m and self.sample_index is None:
            raise ConvinvError(
                "depth_m matters only in a sample of another refractive index: give sample_index "
                "too (1.333 for water), or a depth of 0."
            )

    @staticmethod
    def unused_by(kind: str) -> set[str]:
        """The names of the settings that this kind of microscope ignores."""
        sheet = {"sheet_thickness_m", "sheet_na"}
        unused = {
            "widefield": {"excitation_nm", "pinhole_au", *sheet},
            "confocal": sheet,
            "two-photon": {"pinhole_au", *sheet},
            "light-sheet": {"pinhole_au"},
        }
        return unused[kind]

    @property
    def has_index_mismatch(self) -> bool:
        return self.sample_index not in (None, self.refractive_index)

    @staticmethod
    def stated_by(cube: Cube, channel: int = 0) -> dict[str, Any]:
        """The settings that a file's metadata gives for one of its channels, by name."""
        channels = cube.channels
        are_listed = cube.wavelengths_nm is not None or len(set(channels)) > 1
        if are_listed and not 0 <= channel < len(channels):
            raise ConvinvError(f"There is no channel {channel}: give 0 to {len(channels) - 1}.")
        own = channels[channel % len(channels)]
        stated = {
            "wavelength_nm": own.emission_nm,
            "excitation_nm": own.excitation_nm,
            "kind": own.kind,
        }
        return cube.optics | {name: value for name, value in stated.items() if value}

    @classmethod
    def from_cube(cls, cube: Cube, channel: int = 0, **settings: Any) -> "Microscope":
        """The microscope that took `cube`, as far as its file says.

        Parameters
        ----------
        cube : Cube
        channel : int
            The channel whose wavelength to take.
        **settings
            What the file lacks or has wrong. No aperture, wavelength or index is ever assumed.

        Returns
        -------
        Microscope
            If `cube` is a z-stack, `psf` sizes its window for that stack.

        Examples
        --------
        >>> stack = Cube(np.ones((1, 8, 8)), [600], optics={"numerical_aperture": 0.8})
        >>> Microscope.from_cube(stack, refractive_index=1, kind="confocal").wavelength_nm
        600.0
        """
        known = cls.stated_by(cube, channel) | settings
        needed = ("numerical_aperture", "wavelength_nm", "refractive_index")
        if missing := [name for name in needed if name not in known]:
            raise ConvinvError(
                "The file's metadata does not fully describe the microscope: give "
                f"{' and '.join(missing)}."
            )
        if "kind" not in known:
            warnings.warn(
                "Assumed a widefield microscope: set kind to 'confocal' if it is one.", stacklevel=2
            )
        return cls(**known, _stack_shape=stack_shape_of(cube))

    def for_channel(self, channel: Channel) -> "Microscope":
        """This microscope at a channel's own wavelengths, as far as it has them."""
        own: dict[str, Any] = {
            "wavelength_nm": channel.emission_nm,
            "excitation_nm": channel.excitation_nm,
        }
        return replace(self, **{name: value for name, value in own.items() if value})

    def nyquist_m(self) -> tuple[float, float, float]:
        """The largest voxel ``(z, y, x)`` that records all the detail that the optics pass."""
        first, *second = self._beams_nm
        depth, width, _ = self._nyquist(1 / (1 / first + 1 / second[0]) if second else first)
        if self.kind == "light-sheet":
            depth = 1 / (1 / depth + 2 * _SHEET_CUTOFF / self._sheet_m)
        return depth, width, width

    def sampling_warnings(self, voxel_size_m: Any) -> list[str]:
        """A sentence for the pixels and one for the planes, if they are too far apart."""
        voxel, (depth, width, _) = _checked_voxel(voxel_size_m), self.nyquist_m()
        is_open = self.kind == "confocal" and self.pinhole_au >= _OPEN_PINHOLE_AU
        slack = _OPEN_PINHOLE_SLACK if is_open else 1
        steps = [("pixels", max(voxel[-2:]), slack * width)]
        steps += [("planes", step, slack * depth) for step in voxel[:-2]]
        return [
            f"The image is undersampled: its {name} are {format_length(step, 3)} apart, so the "
            f"finest detail cannot be recovered. Record them at most {format_length(limit, 3)} "
            "apart."
            for name, step, limit in steps
            if step > 1.01 * limit
        ]

    def psf(self, voxel_size_m: Any, shape: Any = None, *, stack_shape: Any = None) -> np.ndarray:
        """The PSF on a grid of voxels. It warns if they undersample it.

        Parameters
        ----------
        voxel_size_m : tuple of float
            ``(z, y, x)`` in the sample. With ``(y, x)``, or a z of None, the PSF is the 2D one
            of the plane in focus.
        shape : tuple of int, optional
            By default a 2D, confocal or two-photon PSF holds about five rings, and more if it is
            aberrated. A widefield one is as deep as the stack, and as wide as its cones of light
            are there, up to the stack's width. With no stack it is 33 Nyquist planes deep, which
            is 9 µm at NA 1.4. A light sheet's is at most three times as deep as the sheet.
        stack_shape : tuple of int, optional
            ``(planes, rows, cols)`` of the stack to be deconvolved, for the default `shape`.

        Returns
        -------
        ndarray
            It sums to 1, and has its focus at ``size // 2`` along each axis.

        Examples
        --------
        >>> Microscope(0.5, 600, 1).psf((2e-7, 2e-7), (9, 9)).argmax().item()
        40
        """
        voxel, shape = self.grid(voxel_size_m, shape, stack_shape)
        for warning in self.sampling_warnings(voxel):
            warnings.warn(warning, stacklevel=2)
        is_ideal = not (self.is_aberrated or self.has_index_mismatch or self.apodisation)
        if is_ideal and not self.bead_diameter_m and self.kind in ("widefield", "confocal"):
            return self._symmetric_psf(voxel, shape)
        return self.point_image(voxel, shape)

    def grid(
        self, voxel_size_m: Any, shape: Any = None, stack_shape: Any = None
    ) -> tuple[np.ndarray, tuple[int, ...]]:
        """The voxel and the shape that `psf` uses for these arguments, checked."""
        voxel, nyquist = _checked_voxel(voxel_size_m), self._nyquist(self._beams_nm[0])
        if shape is None:
            stack_shape = self._stack_shape if stack_shape is None else stack_shape
            self._check_plausible(voxel, stack_shape)
            shape = self._window(voxel, stack_shape)
        elif np.size(shape) == 2:
            voxel = voxel[-2:]
        shape = checked_shape(shape, len(voxel), "voxel_size_m")
        extent = np.array(shape) // 2 * voxel + voxel / 2
        if (extent / nyquist[-len(voxel) :]).max() > _WIDEST_STEPS:
            raise ConvinvError(
                f"The window is {format_length(2 * extent.max(), 3)} long, far more than this "
                "PSF: give voxel_size_m in metres and in the sample, or a smaller shape."
            )
        return voxel, shape

    def point_image(
        self, voxel: np.ndarray, shape: tuple[int, ...], offset: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The PSF on a `grid`, `offset` voxels from its centre, by Fourier transform of the pupil.

        It is smooth in the aberrations down to none, where `psf` changes to a radial table.
        """
        axes = zip(shape, voxel, np.broadcast_to(offset, len(shape)), strict=True)
        *planes, down, across = ((np.arange(n) - n // 2 - by) * step for n, step, by in axes)
        depths = (planes[0] if planes else np.zeros(1)) * (-1 if self.deepest_first else 1)
        grid = self._periodic_grid(voxel, shape)
        needed = 16 * math.prod(shape) + 200 * grid.size**2
        require_memory(needed, f"A PSF of shape {shape}", "give a smaller shape or aberration")
        if len(depths) * grid.size**2 > _MOST_GRID_SAMPLES:
            raise ConvinvError(
                f"This PSF spreads over {format_length(grid.period_m, 2)}, and would take many "
                "minutes: check depth_m and zernike_waves, or give a smaller shape."
            )
        rows, cols = (
            grid.sampler(positions, step * self.pixel_integration)
            for positions, step in zip((down, across), voxel[-2:], strict=True)
        )
        plane = self._planes(grid)
        if bead := self.bead_diameter_m:
            slices = ball_slices(bead, 2 + int(bead / (1.5 * min(self.nyquist_m()))))
            discs = [(z, weight * grid.disc_transfer(radius)) for z, radius, weight in slices]
            images = (sum(filtered(plane(at - z), disc) for z, disc in discs) for at in depths)
        else:
            images = (plane(at) for at in depths)
        values = np.maximum([rows @ image @ cols.T for image in images], 0, dtype=float)
        return values.reshape(shape) / values.sum()

    def _periodic_grid(self, voxel: np.ndarray, shape: tuple[int, ...]) -> PeriodicGrid:
        """One whose period keeps its neighbours' rays out of the window."""
        extent = np.array(shape) // 2 * voxel
        half = extent[-2:].max()
        cone = extent[:-2].sum() * math.tan(math.asin(0.99 * math.sin(self._half_angle)))
        guard = _GUARD_STEPS * self._nyquist(max(self._beams_nm))[-1]
        blur = 2 * self._objective.transverse_aberration_m() + self.bead_diameter_m
        # It grows only by doubling, so that finite differences seldom span two grids.
        guard *= 2 ** math.ceil(math.log2(max(blur / guard, 1)))
        period = half + max(half, cone) + guard
        return PeriodicGrid(period, fft.next_fast_len(int(period / self.nyquist_m()[-1]) + 8))

    def _planes(self, grid: PeriodicGrid) -> Callable[[float], np.ndarray]:
        """The PSF on `grid`, as a function of the distance from best focus."""
        objective, beams = self._objective, [1e-9 * each for each in self._beams_nm]
        best = objective.best_focus_m(beams)
        first, last = (objective.focus(each, *grid) for each in (beams[0], beams[-1]))
        match self.kind:
            case "confocal":
                pinhole = grid.disc_transfer(self._pinhole_m)
                return lambda z: filtered(first(best + z), pinhole) * last(best + z)
            case "two-photon":
                return lambda z: first(best + z) ** 2
            case "light-sheet":
                return lambda z: first(best + z) * 0.5 ** float(2 * z / self._sheet_m) ** 2
        return lambda z: first(best + z)

    def _symmetric_psf(self, voxel: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """An unaberrated PSF, from a table over depth and radius."""
        # Enough nodes in a pixel for the finest fringes that cross it.
        fringes = max(voxel[-2:]) / self.nyquist_m()[-1]
        offsets, weights = averaging_nodes(2 + math.ceil(fringes) if self.pixel_integration else 1)
        needed = 16 * math.prod(shape) + 8 * math.prod(shape[-2:]) * len(weights) ** 2
        require_memory(needed, f"A PSF of shape {shape}", "give a smaller shape")
        down, across = (
            (np.arange(size // 2 + 1)[:, None] + offsets).ravel() * step
            for size, step in zip(shape[-2:], voxel[-2:], strict=True)
        )
        radius = np.hypot(down[:, None], across)
        planes = shape[0] if len(shape) == 3 else 1
        radii, table = self._table(np.arange(planes // 2 + 1) * voxel[0], radius.max())
        octant = np.array(
            [average_pixels(radial_spline(radii, row)(radius), weights) for row in table]
        )
        mirrors = (np.abs(np.arange(size) - size // 2) for size in (planes, *shape[-2:]))
        values = np.maximum(octant, 0)[np.ix_(*mirrors)].reshape(shape)
        return values / values.sum()

    @property
    def _laser_nm(self) -> float:
        share = _TWO_PHOTON_SHARE if self.kind == "two-photon" else _EXCITATION_SHARE
        return share * self.wavelength_nm if self.excitation_nm == "auto" else self.excitation_nm

    @property
    def _beams_nm(self) -> tuple[float, ...]:
        """The wavelengths of the foci whose product is the PSF."""
        if self.kind == "two-photon":
            return self._laser_nm, self._laser_nm
        return (self.wavelength_nm, self._laser_nm)[: 1 + (self.kind == "confocal")]

    @property
    def _pinhole_m(self) -> float:
        airy = 0.61e-9 * self.wavelength_nm / self.numerical_aperture
        return self.pinhole_au * airy if self.kind == "confocal" else 0.0

    @property
    def _sheet_m(self) -> float:
        if self.sheet_thickness_m != "auto":
            return self.sheet_thickness_m
        return math.sqrt(2 * math.log(2)) * 1e-9 * self._laser_nm / (math.pi * self.sheet_na)

    @property
    def _objective(self) -> Objective:
        return Objective(
            self.numerical_aperture,
            self.refractive_index,
            self.sample_index or self.refractive_index,
            self.depth_m if self.has_index_mismatch else 0.0,
            tuple(1e-9 * self.wavelength_nm * each for each in self.zernike_waves or ()),
            self.apodisation,
        )

    @property
    def _half_angle(self) -> float:
        return math.asin(self.numerical_aperture / self.refractive_index)

    def _nyquist(self, wavelength_nm: float) -> tuple[float, float, float]:
        width = 1e-9 * wavelength_nm / (4 * self.numerical_aperture)
        depth = (
            1e-9 * wavelength_nm / (2 * self.refractive_index * (1 - math.cos(self._half_angle)))
        )
        return depth, width, width

    def _check_plausible(self, voxel: np.ndarray, stack_shape: Any) -> None:
        """Refuse optics whose focus spans so many voxels that one of the values must be wrong."""
        steps = np.array(self._nyquist(self._beams_nm[0]))[-len(voxel) :] / voxel
        fwhm = 2 * steps[-1]
        is_wider = stack_shape is not None and fwhm > max(*stack_shape[-2:], _SMALLEST_FIELD)
        if is_wider or np.prod(2 * steps * _REACH[-len(voxel) :]) > _MOST_CORE_VOXELS:
            raise ConvinvError(
                f"At {self._beams_nm[0]:g} nm and NA {self.numerical_aperture:g}, the PSF's FWHM "
                f"would be about {fwhm:.0f} pixels of {format_length(voxel[-1])}, which is "
                "implausible: check those values, or bin the image, or give a shape."
            )

    def _window(self, voxel: np.ndarray, stack_shape: Any) -> np.ndarray:
        """The default shape. Each plane of a widefield PSF holds the same flux, at any defocus.

        By the sine condition, the rays within an angle t of the axis carry ``(sin t / sin a)^2``
        of the light, and at a defocus z they fill a disc of radius ``z tan t``.
        """
        nyquist, objective = np.array(self._nyquist(self._beams_nm[0])), self._objective
        blur = [objective.longitudinal_aberration_m(), *[objective.transverse_aberration_m()] * 2]
        reach = nyquist * _REACH + np.array(blur) + self.bead_diameter_m / 2
        core = np.ceil(reach[-len(voxel) :] / voxel)
        if len(self._beams_nm) == 2 or len(voxel) == 2:
            return 2 * core + 1
        limit = np.array([np.ceil(_WIDEFIELD_DEPTH * nyquist[0] / voxel[0]), np.inf, np.inf])
        if stack_shape is not None:
            limit = np.array(checked_shape(stack_shape, 3, "voxel_size_m", "stack_shape")) // 2
        if self.kind == "light-sheet":
            sheet = np.ceil((_SHEET_REACH * self._sheet_m + self.bead_diameter_m / 2) / voxel[0])
            limit[0] = sheet if stack_shape is None else min(limit[0], sheet)
            core[0] = min(core[0], sheet)
        limit = np.minimum(limit, np.floor(_WIDEST_STEPS * nyquist / voxel) - 1)
        slope = math.tan(math.asin(math.sqrt(_CONE_FRACTION) * math.sin(self._half_angle)))
        cone = np.ceil(np.hypot(slope * limit[0] * voxel[0] / voxel[1:], core[1:]))
        return 2 * np.maximum(np.minimum([limit[0], *cone], limit), core) + 1

    def _table(self, depths: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Radii to beyond `reach`, and the PSF there as ``(depths, radii)``."""
        step = self.nyquist_m()[-1] / OVERSAMPLING
        pinhole = self._pinhole_m
        radii = step * np.arange((reach + pinhole) / step + 4)
        focus = partial(focal_intensity, depths, radii, self.refractive_index, self._half_angle)
        emitted = focus(self.wavelength_nm)
        if not pinhole:
            return radii, emitted
        passed = over_disc(radii, emitted, pinhole)
        return radii, focus(self._laser_nm) * passed


def channel_psfs(
    microscopes: Sequence[Microscope | None],
    voxel_size_m: Any,
    shape: Any = None,
    stack_shape: Any = None,
) -> list[np.ndarray]:
    """A PSF for each channel, in one window. A channel with no microscope gets a delta function."""
    psfs = {}
    # The longest wavelength needs the largest window, which then serves all.
    for each in sorted(set(filter(None, microscopes)), key=lambda each: -each.wavelength_nm):
        psfs[each] = each.psf(voxel_size_m, shape, stack_shape=stack_shape)
        shape = psfs[each].shape
    delta = np.zeros(shape)
    delta[tuple(side // 2 for side in shape)] = 1
    return [psfs[each] if each else delta for each in microscopes]


def stack_shape_of(cube: Cube) -> tuple[int, ...] | None:
    """``(planes, rows, cols)`` of a z-stack, or of planes whose axis has no name; else None."""
    shape = cube.data.shape
    letters = cube.axes or ("zyx" if len(shape) == 3 and shape[0] > 1 else "")
    return tuple(shape[letters.index(a)] for a in "zyx") if "z" in letters else None


def _checked_voxel(sizes: Any) -> np.ndarray:
    given = list(sizes) if np.ndim(sizes) == 1 else []
    voxel = np.array(given[1:] if len(given) == 3 and given[0] is None else given)
    if not (
        len(voxel) in (2, 3) and voxel.dtype.kind in "iuf" and all((voxel > 0) & (voxel < 1e-3))
    ):
        raise ConvinvError(
            f"voxel_size_m cannot be {sizes!r}: give (z, y, x) or (y, x) in metres, such as "
            "(2e-7, 6e-8, 6e-8)."
        )
    return voxel
