"""The error of one stack's estimate, as independent sources under the scene's Gaussian model.

| Source | What it is |
|---|---|
| Local | The noise, and the detail that the blur or the prior removed |
| Means | The band means that the PSFs' sums do not determine |
| Unmeasured | Light that mixes with the scene outside the frame, or falls on bad pixels |
| PSF | A fitted PSF's own error, times the scene |
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_convinv.compiled import thread_count
from napari_convinv.error_bars import scene
from napari_convinv.error_bars.coded import stationary_otfs
from napari_convinv.error_bars.field import ErrorField, Source, Subbands
from napari_convinv.error_bars.posterior import Frequencies, Posterior
from napari_convinv.estimation.weighting import bounded_variance, smoothed_intensity
from napari_convinv.model.coding import Coding
from napari_convinv.model.likelihood import KNOTS, NoiseModel
from napari_convinv.model.operators import crop, pad
from napari_convinv.model.psf import wrap
from napari_convinv.optics.window import psf_width, widths_at
from napari_convinv.steps import Steps
from napari_convinv.tuning import Fitted, PowerLaw

Array = np.ndarray

LOCAL_VARIANCE: Fitted[float] = 1.9
"""The local error's variance over the Gaussian posterior's, as real errors have heavier tails."""
GRADIENT_SHARE_POWER: Fitted[float] = 0.42
"""Within a window, error follows this power of the squared gradient. More puts it on edges."""
LEAKAGE: Fitted[PowerLaw] = PowerLaw(0.056, 1.15)
"""The share of the signal's power that counts as noise, by the fraction of light not measured."""
LEAKAGE_LEVEL_POWER: Fitted[float] = 0.5
"""That error follows this power of the local squared gradient. More spares flat areas."""
ALIASING: Fitted[float] = 0.002
"""The same share for a coded imager, whose masks and coarse pixels alias the frequencies."""
MEAN_ERROR: Fitted[tuple[float, float]] = (0.02, 0.5)
"""An unmeasured band mean's error: over the band's contrast, and over the bands' darkest values,
since only those limit what a non-negative band can lose."""
# A pixel none of whose light is measured has this share of the scene's variance.
_HOLE_VARIANCE, _HOLE_POWER = 0.4, 4
_SHARE_WINDOW_PX, _SHARE_FLOOR, _LEVEL_WINDOW_PX = 0.7, 0.3, 3.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """One stack's image, with the model of its measurements. All are in the user's units."""

    image: Array
    """``(S, *frame)``."""
    values: Array
    """``(K, *frame)``, NaN where left out. These and `psfs` are scaled to one `noise` model."""
    psfs: Array
    noise: NoiseModel
    grid: tuple[int, ...]
    scales: tuple[float, ...]
    """As in `Blur`."""
    sensitivity: Array | float = 1.0
    support: Array | None = None
    has_known_means: bool = False
    psf_error: Array | None = None
    """As in `PsfFit.otf_error`."""
    coding: Coding | None = None


class StackErrors(NamedTuple):
    """What is found for one stack."""

    field: ErrorField
    fwhm: Array
    """``(2, S, axes)`` in pixels: before and after, as in `Resolution`."""


def stack_errors(estimate: Estimate) -> Steps[StackErrors]:
    """Fit the scene's model to the `estimate`, and solve for its posterior."""
    model = _Model(estimate)
    sources = []
    makers = model.local, model.means, model.unmeasured, model.of_psf
    for done, make in enumerate(makers, 1):
        yield done / (len(makers) + 1)
        if (source := make()) is not None:
            sources.append(source)
    field = ErrorField(model.subbands, estimate.image.shape[-2:], sources)
    return StackErrors(field, model.fwhm())


class _Model:
    """Powers are in units of the typical noise variance, `noise`."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate, image, scales = estimate, estimate.image, estimate.scales
        self.subbands = Subbands(estimate.grid[-2:])
        self.local_noise = _pixel_variance(estimate)
        self.noise = math.exp(np.log(self.local_noise).mean())
        frequencies = Frequencies.sampling(estimate.grid, len(image))
        self.otfs, lateral = frequencies.otfs(estimate.psfs), frequencies.points[-2:]
        self.mtfs = np.abs(self.otfs)
        if estimate.coding is not None:
            self.otfs = stationary_otfs(estimate.coding, frequencies, self.otfs)
        self.spectrum = 1 + estimate.noise.correlated_power_at(lateral, estimate.grid) / self.noise
        covariance = scene.band_covariance(image)
        self.posterior = Posterior(frequencies, self.otfs, self.spectrum, covariance)
        self.zero = int(scene.laplacian(frequencies.points, scales).argmin())
        self.power = scene.scene_spectrum(image, self.posterior, scales, self.noise)
        self.power[self.zero] = 0  # The means are a source of their own.
        self.outside, self.masked = _unmeasured_fractions(estimate)
        self.energy = scene.gradient_energy(image, scales) + 1e-12 * self.noise
        # A hole is inpainted smoothly, which says nothing of the scene there.
        self.energy += self.masked**2 * np.maximum(self.energy.mean() - self.energy, 0)
        self.local_energy = scene.local_energy(self.energy, scales)

    def local(self) -> Source:
        posterior, ratio = self.posterior, self.local_energy / self.local_noise
        level = scene.local_levels(ratio, posterior, self.power, self.estimate.scales)
        lowest = int(level.min())
        tables = [
            posterior.by_subband(posterior.variances(each * self.power), self.subbands)
            for each in scene.LEVELS[lowest : math.ceil(level.max()) + 1]
        ]
        near = self._smoothed(self.energy, _SHARE_WINDOW_PX) + _SHARE_FLOOR * self.local_energy
        share = (near / self._smoothed(near, scene.LEVEL_WINDOW_PX)) ** GRADIENT_SHARE_POWER
        scale = self._on_grid(LOCAL_VARIANCE * self.local_noise * share)
        return Source(np.array(tables), scale, self._on_grid(level - lowest))

    def means(self) -> Source | None:
        estimate = self.estimate
        if estimate.has_known_means:
            return None
        bands, size = estimate.image.reshape(len(estimate.image), -1), math.prod(estimate.grid)
        darkest = np.mean(np.percentile(bands[:, :: 1 + bands.shape[1] // 50_000], 1, axis=1) ** 2)
        prior = MEAN_ERROR[0] ** 2 * bands.var(1, float) + MEAN_ERROR[1] ** 2 * darkest
        sums = self.otfs[self.zero] * np.sqrt(prior := size * prior / self.noise + 1)
        gram = (sums.conj().T @ sums).real / self.spectrum[self.zero]
        posterior = np.linalg.inv(np.eye(len(prior)) + gram)
        power = np.zeros((len(self.subbands), *posterior.shape))
        power[0] = np.sqrt(np.outer(prior, prior)) * posterior / math.prod(estimate.grid[:-2])
        return self._uniform_source(power, np.ones(estimate.image.shape[1:]))

    def unmeasured(self) -> Source | None:
        lost = LEAKAGE.factor * (self.outside + self.masked) ** LEAKAGE.power
        lost += _HOLE_VARIANCE * self.masked**_HOLE_POWER
        if self.estimate.coding is not None:
            lost += ALIASING
        if not lost.any():
            return None
        posterior, power = self.posterior, self.power
        signal = power * posterior.gains.sum(1) / len(self.estimate.values)
        worse = posterior.variances(power, lost.mean() * signal)
        excess = posterior.by_subband(worse - posterior.variances(power), self.subbands)
        level = self._smoothed(self.local_energy, _LEVEL_WINDOW_PX) / self.energy.mean()
        return self._uniform_source(excess, lost / lost.mean() * level**LEAKAGE_LEVEL_POWER)

    def of_psf(self) -> Source | None:
        """The OTF's error times the scene is noise, which the Wiener filter passes on."""
        if (table := self.estimate.psf_error) is None:
            return None
        posterior, power = self.posterior, self.power
        relative = np.interp(np.hypot(*posterior.frequencies.points[-2:]), KNOTS, table)
        noise = relative * np.mean(np.abs(self.otfs[self.zero]) ** 2) * power / self.spectrum
        passed = posterior.variances(power) * posterior.wiener_gains(power) * noise[:, None]
        level = self._smoothed(self.energy, _LEVEL_WINDOW_PX) / self.energy.mean()
        return self._uniform_source(posterior.by_subband(passed, self.subbands), level)

    def fwhm(self) -> Array:
        """The widths of a point under the Wiener filter, with the blur left in and taken out."""
        psfs, frequencies = self.estimate.psfs, self.posterior.frequencies
        sharpest = psfs.reshape(*psfs.shape[:2], -1).max(2).argmax(0)
        transfer = self.posterior.transfer(self.power)
        transfer[self.zero] = 1
        mtfs = self.mtfs[:, sharpest, np.arange(len(sharpest))]
        lines = frequencies.profiles(np.c_[transfer * mtfs, transfer], self.estimate.grid)
        widths = [[widths_at(line, (len(line) // 2,))[0] for line in each.T] for each in lines]
        before, after = np.split(np.transpose(widths), 2)
        # An MTF has no phase, so it understates the width of a motion blur.
        own = [psf_width(np.pad(psfs[k, s], 1)) for s, k in enumerate(sharpest)]
        return np.array([np.fmax(before, own), after])

    def _uniform_source(self, power: Array, scale: Array) -> Source:
        scale = self._on_grid(self.noise * scale)
        return Source(power[None], scale, np.broadcast_to(np.float32(0), scale.shape))

    def _smoothed(self, values: Array, sigma: float) -> Array:
        return ndimage.gaussian_filter(values, sigma * np.array(self.estimate.scales), truncate=3)

    def _on_grid(self, values: Array) -> Array:
        """A map of the frame as ``(planes, *grid)``, mirrored into the margins."""
        planes = values.reshape(-1, *values.shape[-2:]).astype(np.float32)
        margins = np.subtract(self.subbands.grid, planes.shape[1:])
        widths = [(0, 0), *zip(margins // 2, margins - margins // 2, strict=True)]
        return np.roll(np.pad(planes, widths, "symmetric"), -(margins // 2), (1, 2))


def _pixel_variance(estimate: Estimate) -> Array:
    """The variance of the noise at each pixel, as a mean over the frames."""
    noise, values, flat = estimate.noise, estimate.values, estimate.sensitivity
    intensity = smoothed_intensity(np.nan_to_num(values, nan=np.nanmedian(values)), noise)
    least = np.finfo(np.float32).eps ** 2 * np.mean(intensity**2) + 1e-300
    variance = (bounded_variance(noise, intensity * flat, least) / flat**2).mean(0)
    typical = math.sqrt(np.median(variance))
    variance = variance + noise.psf_error_variance(intensity.mean(0), typical)
    return variance if estimate.coding is None else _on_image(variance, estimate)


def _on_image(values: Array, estimate: Estimate) -> Array:
    """A map of a coded imager's detector, stretched over the image and without a mask's pattern."""
    sides = zip(values.shape, estimate.image.shape[1:], strict=True)
    places = np.ix_(*(np.arange(size) * own // size for own, size in sides))
    return ndimage.gaussian_filter(values[places], _LEVEL_WINDOW_PX)


def _unmeasured_fractions(estimate: Estimate) -> tuple[Array, Array]:
    """How much of each pixel's light falls outside the frame, and how much on masked pixels.

    Behind a field stop no light comes from outside, so the first does not count.
    """
    frame, grid, workers = estimate.image.shape[1:], estimate.grid, thread_count()
    masked, coding = np.isnan(estimate.values).mean(0, np.float32), estimate.coding
    if coding is not None and coding.scene_mask is not None:
        # It is a field stop, and may send a pixel's light anywhere.
        return np.zeros(frame), np.full(frame, masked.mean())
    outside = np.full(grid, estimate.support is None, np.float32)
    crop(outside, frame)[...] = 0
    masked = pad(masked if coding is None else _on_image(masked, estimate), grid)
    psf = np.abs(estimate.psfs).sum((0, 1), keepdims=True)
    otf = fft.rfftn(wrap(psf / psf.sum(), grid, outside.dtype)[0, 0], workers=workers)

    def lost(missing: Array) -> Array:
        if missing.any():
            spectrum = fft.rfftn(missing, workers=workers) * otf.conj()
            missing = fft.irfftn(spectrum, grid, workers=workers)
        return np.clip(crop(missing, frame), 0, 1)

    return lost(outside), lost(masked)
