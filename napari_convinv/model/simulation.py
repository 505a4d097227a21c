"""Synthetic measurements of a known scene."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_convinv.cube import checked_letters
from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory
from napari_convinv.model.arrays import as_real, as_stack
from napari_convinv.model.axes import Axes, values_of
from napari_convinv.model.blur import Blur
from napari_convinv.model.coding import pure_shifts
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import Gaussian, Poisson
from napari_convinv.model.masks import Masks
from napari_convinv.model.motion import Calibration, magnifications
from napari_convinv.model.operators import frame_detector, pad
from napari_convinv.model.psf import as_bank
from napari_convinv.model.resampling import farthest_move, move_psfs, warp
from napari_convinv.options import Options, option, option_of

_MOST_PHOTONS = 1e15


@dataclass(frozen=True, eq=False)
class Simulation(Options):
    """The settings of `simulate`."""

    snr_db: float | None = option(
        30.0,
        "The signal-to-noise ratio: the variance of the noise-free measurements over that of the "
        "Gaussian noise. None adds no noise.",
        label="SNR",
        unit="dB",
        minimum=-100,
        maximum=300,
    )
    seed: int = option(0, "The random seed of the noise.", minimum=0)
    boundary: Literal["open", "periodic"] = option(
        "open",
        "The boundary condition. Open: the scene is dark outside the frame, and light leaves it. "
        "Periodic: the scene wraps around.",
    )
    noise: Literal["gaussian", "poisson"] = option(
        "gaussian", "The distribution of the simulated noise.", label="Noise model"
    )
    photons: float = option(
        100.0,
        "The mean number of photons per pixel, for Poisson noise.",
        above=0,
        maximum=_MOST_PHOTONS,
    )
    magnification: float | tuple[float, ...] | None = option(
        None, "The magnification of each frame. Only the ratios matter.", above=0
    )
    calibration: np.ndarray | None = option(
        None, "Apply this calibration's shift, scale, rotation and gain to each frame."
    )
    axes: str | None = option(
        None,
        "One letter for each axis of the scene, as for a reconstruction; here k indexes its bands.",
    )
    scene_mask: np.ndarray | None = option_of(Masks, "scene_mask")
    detector_mask: np.ndarray | None = option_of(Masks, "detector_mask")
    response_curves: Path | None = option_of(Masks, "response_curves")
    filter_pattern: str | None = option_of(Masks, "filter_pattern")
    upsample: int = option_of(Masks, "upsample")


def simulate(
    cube: Any,
    psf: Any,
    snr_db: float | None = Simulation.snr_db,
    seed: int = Simulation.seed,
    boundary: Literal["open", "periodic"] = Simulation.boundary,
    noise: Literal["gaussian", "poisson"] = Simulation.noise,
    photons: float = Simulation.photons,
    magnification: ArrayLike | None = None,
    calibration: ArrayLike | None = None,
    axes: str | None = None,
    *,
    scene_mask: Any = None,
    detector_mask: Any = None,
    response_curves: Any = None,
    filter_pattern: str | None = None,
    upsample: int = 1,
) -> np.ndarray:
    """Blur and superimpose the bands of `cube`, and add noise.

    Parameters
    ----------
    cube
        The scene, ``(bands, rows, cols)`` or as `axes` says.
    psf
        As for `reconstruct`.
    snr_db
        The clean stack's variance over that of the Gaussian noise, in dB; None for no noise.
    seed
        The random seed of the noise.
    boundary
        Open: light leaves the frame, and the scene is dark outside it. Periodic: it wraps.
    noise, photons
        Poisson noise has a mean of `photons` per pixel, each worth `poisson_gain`.
    magnification, calibration
        The magnification of each frame; and a `Calibration` by which each has moved.
    axes
        A letter for each axis of the scene; k counts its bands.
    scene_mask, detector_mask, response_curves, filter_pattern, upsample
        A coded imager's, as for `reconstruct`. Behind a scene mask the frames are wide enough for
        a disperser's shifts; or, if periodic, as large as the PSFs' window.

    Returns
    -------
    ndarray
        ``(measurements, rows, cols)``, or the scene's `axes`, in the cube's units.

    Examples
    --------
    >>> simulate(np.ones((2, 8, 8)), np.ones((3, 2, 1, 1)), snr_db=None).shape
    (3, 8, 8)
    """
    geometry: Any = magnification, calibration, axes
    geometry += scene_mask, detector_mask, response_curves, filter_pattern, upsample
    settings = Simulation(snr_db, seed, boundary, noise, photons, *geometry)
    if masks := Masks.of(settings):
        clean = _coded_frames(cube, psf, settings, masks)
    else:
        clean = (_stacks if axes else _frames)(cube, psf, settings)
    random = np.random.default_rng(settings.seed)
    if noise == "poisson":
        return Poisson(_gain(clean, photons)).draw(clean, random)
    if snr_db is None:
        return clean
    return Gaussian(clean.std() / 10 ** (snr_db / 20)).draw(clean, random)


def poisson_gain(
    cube: ArrayLike, psf: ArrayLike, photons: float, boundary: Literal["open", "periodic"] = "open"
) -> float:
    """The value of one photon in what `simulate` returns for Poisson noise.

    Parameters
    ----------
    cube, psf, photons, boundary
        As given to `simulate`.

    Returns
    -------
    float
        The setting `gain` for those measurements.

    Examples
    --------
    >>> round(poisson_gain(np.ones((8, 8)), np.ones((1, 1)), photons=50), 3)
    0.02
    """
    return _gain(simulate(cube, psf, None, boundary=boundary, photons=photons), photons)


def contributions(
    cube: ArrayLike, psf: ArrayLike, boundary: Literal["open", "periodic"] = "open"
) -> np.ndarray:
    """Each band's contribution to each clean measurement, as ``(measurements, bands, rows, cols)``.

    Parameters
    ----------
    cube, psf, boundary
        As for `simulate`.

    Returns
    -------
    ndarray
        Its sum over the bands is the clean measurements.

    Examples
    --------
    >>> contributions(np.ones((2, 8, 8)), np.ones((3, 2, 1, 1))).shape
    (3, 2, 8, 8)
    """
    return _blur(cube, psf, Simulation(boundary=boundary).boundary, separate=True)


def _gain(clean: np.ndarray, photons: float) -> float:
    if clean.mean() <= 0:
        raise ConvinvError("The scene has no light to count: use Gaussian noise or another scene.")
    return float(clean.mean() / photons)


def _stacks(cube: ArrayLike, psf: ArrayLike, settings: Simulation) -> np.ndarray:
    """The clean measurements of each channel and time of a scene with named axes."""
    letters = checked_letters(settings.axes or "")
    scene = as_real(values_of(cube, letters), "scene")
    axes = Axes(letters, scene.shape)
    banks, is_volume = axes.banks(psf, of_scene=True), "z" in letters
    if is_volume and not (settings.magnification is None and settings.calibration is None):
        raise ConvinvError(
            "Motion cannot be simulated for a volume: leave out magnification and calibration."
        )
    seen = axes.resized(k=banks[0].shape[-len(axes.blurred) - 2])
    require_memory(24 * np.prod(seen.shape, dtype=float))
    out = np.empty(seen.shape)
    for index in axes.stacks:
        part = axes.view(scene, index), banks[index.c]
        if is_volume:
            seen.view(out, index)[...] = _blur(*part, settings.boundary, False, volume=True)
        else:
            seen.view(out, index)[...] = _frames(*part, settings)
    return out


def _frames(cube: ArrayLike, psf: ArrayLike, settings: Simulation) -> np.ndarray:
    """The clean measurements, each at its own scale, position and gain."""
    if settings.magnification is None and settings.calibration is None:
        return _blur(cube, psf, settings.boundary, separate=False)
    scene = as_stack(cube, "scene")
    bank, periodic = as_bank(psf, bands=len(scene)), settings.boundary == "periodic"
    count, frame = bank.shape[-4], scene.shape[1:]
    motion = Calibration.none(count)
    if settings.calibration is not None:
        motion = Calibration.from_table(settings.calibration)
    motion.check((count, *frame))
    scales = magnifications(settings.magnification, count)
    # Blurring a magnified scene is magnifying one that was blurred by smaller PSFs.
    factors, shifts = 1 / (motion.factors * scales), motion.shifts_px
    is_warped = bool(np.any(factors != 1))
    bank = move_psfs(bank, shifts * (not is_warped), scales, frame if periodic else None)
    if not is_warped:
        return _blur(scene, bank, settings.boundary, False) * motion.gains[:, None, None]
    back = -factors * (shifts @ (1, 1j))
    shifts = np.column_stack([back.real, back.imag])
    margin = farthest_move(shifts, factors, frame)
    wider = ((0, 0), (margin, margin), (margin, margin))
    if periodic or bank.ndim > 4:
        blurred = _blur(scene, bank, settings.boundary, False)
        blurred = np.pad(blurred, wider, "wrap") if periodic else np.pad(blurred, wider, "edge")
    else:
        blurred = _blur(np.pad(scene, wider), bank, "open", False)
    frames = warp(blurred, shifts, factors)[:, margin:-margin, margin:-margin]
    return frames * motion.gains[:, None, None]


def _coded_frames(cube: Any, psf: Any, settings: Simulation, masks: Masks) -> np.ndarray:
    """The clean measurements of a coded imager. A calibration may only shift and scale them."""
    if settings.axes or settings.magnification is not None:
        raise ConvinvError("A coded imager takes no axes or magnification here: leave them out.")
    scene, step = _finite(as_stack(cube, "scene")), masks.upsample
    bank, frame = (
        masks.bank(psf, stack="bands" if len(scene) > 1 else "measurements"),
        scene.shape[1:],
    )
    periodic = settings.boundary == "periodic"
    if (
        masks.scene_mask is not None
        and periodic
        and np.all(np.greater_equal(bank.shape[2:], frame))
    ):
        frame = bank.shape[2:]
    elif masks.scene_mask is not None and (bank.shape[2] == 1 or pure_shifts(bank) is not None):
        reach = np.argwhere(bank)[:, 2:].max(0, initial=0) - np.array(bank.shape[2:]) // 2
        frame = tuple((np.maximum(reach, 0) + frame).tolist())
    if frame[0] % step or frame[1] % step:
        raise ConvinvError(f"The frame is {frame}: crop it to a multiple of upsample, {step}.")
    if settings.calibration is not None:
        motion = Calibration.from_table(settings.calibration)
        if np.any(motion.factors != 1) or len(bank) not in (1, len(motion.gains)):
            raise ConvinvError(
                "A coded imager's calibration must give each frame a shift and a gain alone."
            )
        bank = (
            np.broadcast_to(bank, (len(motion.gains), *bank.shape[1:]))
            * motion.gains[:, None, None, None]
        )
        bank = move_psfs(
            bank, step * motion.shifts_px, np.ones(len(bank)), frame if periodic else None
        )
    wavelengths: Any = getattr(psf, "wavelengths_nm", None)
    if np.size(wavelengths) != len(scene):
        wavelengths = getattr(cube, "wavelengths_nm", None)
    blur = masks.blur(bank, frame, None, len(scene), wavelengths)
    if blur.coding is None:
        return _blur(scene, blur.psfs, settings.boundary, False)
    if blur.coding.image_frame != scene.shape[1:]:
        raise ConvinvError(
            f"scene_mask has {blur.coding.image_frame} rows and columns: give the scene's, "
            f"{scene.shape[1:]}."
        )
    fourier = Fourier(blur.grid(frame, settings.boundary), float)
    outputs, inputs = blur.coding.bank_shape(blur.psfs)
    is_dense = blur.coding.shifts(blur.psfs) is None
    require_memory(
        8 * math.prod(fourier.grid) * (outputs * inputs * is_dense + 6 * (outputs + inputs))
    )
    model = blur.coding.model(blur.psfs.astype(float), fourier, 1.0, settings.boundary)
    return np.array(model.apply(pad(scene.astype(float), fourier.grid)))


def _finite(scene: np.ndarray) -> np.ndarray:
    if not np.isfinite(scene).all():
        raise ConvinvError("The scene has NaN or infinite values: fill them before simulating.")
    return scene


def _blur(
    cube: ArrayLike, psf: ArrayLike, boundary: str, separate: bool, volume: bool = False
) -> np.ndarray:
    scene = _finite(as_stack(cube, "scene", volume))
    bands, frame = len(scene), scene.shape[1:]
    bank = as_bank(psf, bands=bands, volume=volume)
    blur = Blur.of(bank)
    modes = blur.modes.reshape(-1, blur.frames, *blur.modes.shape[1:])
    grid = frame
    if boundary == "open":
        *outer, cols = (size + side // 2 for size, side in zip(frame, modes.shape[3:], strict=True))
        grid = (*map(fft.next_fast_len, outer), fft.next_fast_len(cols, real=True))
    shape = (modes.shape[1], bands, *frame) if separate else (modes.shape[1], *frame)
    require_memory(8 * (math.prod(shape) + 4 * len(modes) * bands * math.prod(grid)))
    out, fourier = np.empty(shape), Fourier(grid, float, plain=True)
    spectra = fourier.forward(pad(scene, grid))
    detector = frame_detector(grid, frame, blur.maps(frame))
    # A measurement at a time: the whole operator can be far larger than the images.
    for k in range(len(out)):
        operator = Convolution(modes[:, k], fourier)
        blurred = operator.matrices * spectra if separate else operator.apply(spectra)
        out[k] = detector.apply(fourier.inverse(blurred).reshape(-1, *grid))
    return out
