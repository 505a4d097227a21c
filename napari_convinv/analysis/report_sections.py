"""The illustrated sections of a report: before and after, the PSF and the residual."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import product
from typing import Any

import numpy as np

from napari_convinv.analysis.colour import colour_view, is_visible
from napari_convinv.analysis.display import Stretch, before_image, contrast_limits
from napari_convinv.analysis.html_figures import (
    DIVERGING,
    HEAT,
    Sampling,
    colour_bar,
    coloured,
    figure,
    row,
    tick_labels,
)
from napari_convinv.analysis.html_plots import band_plot
from napari_convinv.analysis.profiles import compact_feature, line_through
from napari_convinv.analysis.wording import plain
from napari_convinv.cube import Cube
from napari_convinv.error_bars.result import COVERAGE_FACTOR, Uncertainty
from napari_convinv.errors import ConvinvError
from napari_convinv.model.axes import Axes, StackIndex, values_of
from napari_convinv.numerals import format_lengths
from napari_convinv.optics.window import psf_width
from napari_convinv.pipeline.channel_matching import matched_psfs
from napari_convinv.pipeline.inputs import filter_frames, resolve_psfs
from napari_convinv.pipeline.results import Result

_MOST_CHANNELS, _MOST_FRAMES = 6, 4
_PSF_DECADES = 4
_RESIDUAL_SIGMAS = 4
# Measurements whose peak is below this grey level on a linear scale are too dark to read.
_DARKEST_PEAK = 0.35


class _SquareRoot(Stretch):
    def __call__(self, values: Any) -> np.ndarray:
        return np.sqrt(super().__call__(values))


class Sections:
    """Each public method yields the HTML of one section.

    Times, channels, bands and measurements that are too many to show are sampled evenly.
    """

    def __init__(
        self, result: Result, measurements: Cube, wavelengths_nm: np.ndarray | None = None
    ) -> None:
        self._result, settings = result, result.settings
        self._measurements = measurements
        self._data = values_of(filter_frames(measurements, settings), settings.axes)
        self._axes = Axes(settings.axes or "kyx", tuple(self._data.shape))
        self._image_axes = Axes(self._axes.letters, result.image.shape)
        self._channels, self._bands = map(self._image_axes.length, "ck")
        if wavelengths_nm is None and self._bands == self._axes.length("k") == 1:
            wavelengths_nm = measurements.wavelengths_nm
        count = self._bands if self._bands > 1 else self._channels
        fits = wavelengths_nm is not None and len(wavelengths_nm) == count
        self._names = measurements.header.get("band_names", ())
        self._nm: Any = wavelengths_nm if fits else None
        depth, height, width = settings.voxel_size_m or measurements.voxel_size_m or (None, 1, 1)
        self._sampling = Sampling((depth or width, height, width), measurements.pixel_size_m)
        fine = measurements.pixel_size_m and measurements.pixel_size_m / settings.upsample
        self._measured_sampling, self._sampling = (
            self._sampling,
            self._sampling._replace(pixel_size_m=fine),
        )
        self._voxel_m = [
            size and size / settings.upsample for size in measurements.voxel_size_m or (None,) * 3
        ]
        self._has_depth = depth is not None

    def before_and_after(self, rgb: bool) -> Iterator[str]:
        yield "<h2>Before and after</h2><p>The measurements are scaled to the result's mean."
        if self._result.settings.is_volume:
            yield "Volumes are shown as maximum intensity projections along z (xy) and y (xz)."
            if not self._has_depth:
                yield "The plane spacing is not known, so voxels are drawn as cubes."
        yield "</p>"
        if rgb:
            yield from self._photographs()
            return
        if self._bands == 1 and self._channels > 2 and self._nm is not None:
            yield self._composite(range(self._channels))
        for channel in _spread(self._channels, _MOST_CHANNELS):
            if self._channels > 1:
                yield f"<h3>{escape(_caption(self._channel_name(channel)))}</h3>"
            if self._bands > 1:
                yield self._composite([channel])
            yield from self._channel(channel)

    def psf(self, psf: Any) -> Iterator[str]:
        psf = matched_psfs(self._measurements, psf, self._result.settings.axes)[0]
        _, blurs = resolve_psfs(self._axes.shape, psf, self._result.settings)
        banks = [blur.psfs for blur in blurs]
        yield "<h2>PSF</h2>"
        if banks[0].ndim == 6:
            yield "<p>The PSF varies across the field. This is the one nearest the centre.</p>"
            banks = [bank[len(bank) // 2, bank.shape[1] // 2] for bank in banks]
        is_shared = all(np.array_equal(bank, banks[0]) for bank in banks)
        frames, bands = banks[0].shape[:2]
        shown = product(
            [0] if is_shared else _spread(len(banks), _MOST_CHANNELS),
            _spread(frames, _MOST_FRAMES),
            _spread(bands, _MOST_FRAMES),
        )
        figures = []
        for channel, frame, band in shown:
            one, peak = banks[channel][frame, band], banks[channel].max()
            if not one.any():
                continue
            names = (
                "" if is_shared else self._channel_name(channel),
                _nth("measurement", frame, frames),
                self._band_name(band),
                self._fwhm(one) if frames == bands == 1 else "",
            )
            views = [coloured(_log_levels(view / peak), HEAT) for view in _projections(one)]
            figures.append(figure(_caption(*names) or "PSF", views, self._sampling))
        yield row(figures, min(bands, _MOST_FRAMES) if bands > 2 else 3)
        ticks = [f"{10.0**power:g}" for power in range(-_PSF_DECADES, 1)]
        yield colour_bar("Fraction of the peak, logarithmic", ticks, HEAT)

    def residual(self, residual: Any) -> Iterator[str]:
        values, axes = np.asarray(residual), self._axes
        if values.size != np.prod(axes.shape):
            raise ConvinvError(
                f"The residual is {values.shape} and the measurements {axes.shape}: give the "
                "residual of this run."
            )
        time, frames = axes.length("t") // 2, axes.length("k")
        sigmas = np.full(self._channels * frames, np.nan)
        sigmas[: len(self._result.noise_sigma)] = self._result.noise_sigma
        stretch, figures = Stretch((-_RESIDUAL_SIGMAS, _RESIDUAL_SIGMAS)), []
        for channel, frame in product(
            _spread(self._channels, _MOST_CHANNELS), _spread(frames, _MOST_FRAMES)
        ):
            one = axes.view(values.reshape(axes.shape), StackIndex(time, channel))[frame]
            one = one / (sigmas[channel * frames + frame] or np.nan)
            known = one[np.isfinite(one)]
            names = (
                _nth("time point", time, axes.length("t")),
                self._channel_name(channel),
                _nth("measurement", frame, frames),
                f"RMS {np.sqrt(np.mean(known**2.0)):.2f}" if known.size else "not solved",
            )
            slices = [one] if one.ndim == 2 else [one[len(one) // 2], one[:, one.shape[1] // 2]]
            views = [coloured(stretch(each), DIVERGING) for each in slices]
            figures.append(figure(_caption(*names), views, self._measured_sampling))
        yield (
            "<h2>Residual</h2><p>The measurements minus the result convolved with the PSF. A good "
            "fit leaves only noise, with an RMS near 1; photon noise is larger where the image is "
            "bright. Pixels that were left out are grey."
        )
        yield "Volumes are shown as central slices.</p>" if "z" in axes.letters else "</p>"
        yield row(figures, 3 if len(figures) % 3 == 0 else 2)
        yield colour_bar("Residual, in noise standard deviations", tick_labels(stretch), DIVERGING)

    def uncertainty(self, errors: Uncertainty) -> Iterator[str]:
        yield f"<h2>Uncertainty</h2><p>{escape(plain(errors))}</p>"
        axes, time = self._image_axes, self._image_axes.length("t") // 2
        whole = errors.of_mean(np.ones(axes.stack_shape[-2:], bool))[..., None, None]
        for channel in _spread(self._channels, _MOST_CHANNELS):
            index, name = StackIndex(time, channel), self._channel_name(channel)
            image, sigma = (axes.view(each, index) for each in (self._result.image, errors.sigma))
            if np.isnan(sigma).all():
                continue
            views = {band: _projections(sigma[band]) for band in _spread(self._bands, _MOST_FRAMES)}
            stretch = Stretch((0, contrast_limits(np.array([v[0] for v in views.values()]))[1]))
            figures = [
                figure(
                    _caption("standard error", name, self._band_name(band)),
                    [coloured(stretch(view), HEAT) for view in each],
                    self._sampling,
                )
                for band, each in views.items()
            ]
            yield row(figures, max(len(figures), 2))
            yield colour_bar("Standard error, in the result's units", tick_labels(stretch), HEAT)
            plots = [self._profile(image, sigma)]
            if self._bands > 1 and image.ndim == 3:
                order = [*(each for each in axes.letters if each not in "yx"), "y", "x"]
                reach = Axes("".join(order), whole.shape).view(whole, index).ravel()
                plots.append(self._mean_spectrum(image, reach))
            yield row(plots)

    def _profile(self, image: np.ndarray, sigma: np.ndarray) -> str:
        """Along a row through a compact feature, in the middle band and the brightest plane."""
        band = len(image) // 2
        planes, errors = (each[band].reshape(-1, *each.shape[-2:]) for each in (image, sigma))
        top, left = compact_feature(planes.max(0))
        (_, first), (_, last) = line_through(planes[at := planes[:, top, left].argmax()], top, left)
        cols = np.arange(int(first), int(last) + 1)
        caption = _caption(f"row {top}", self._band_name(band), "with its 95% interval")
        reach = COVERAGE_FACTOR * errors[at, top, cols]
        return band_plot(caption, "Column (px)", cols, planes[at, top, cols], reach)

    def _mean_spectrum(self, image: np.ndarray, sigma: np.ndarray) -> str:
        label, x = (
            ("Band", np.arange(len(image))) if self._nm is None else ("Wavelength (nm)", self._nm)
        )
        caption, reach = "The mean spectrum, with its 95% interval", COVERAGE_FACTOR * sigma
        return band_plot(caption, label, np.asarray(x), image.mean((1, 2)), reach)

    def _pair(self, time: int, channel: int) -> tuple[np.ndarray, np.ndarray]:
        """One stack's measurements and result, each as ``(bands, *frame)``."""
        index, dark = StackIndex(time, channel), self._result.settings.dark
        if isinstance(dark, np.ndarray):
            dark = self._axes.view(self._axes.align(dark, "dark frame"), index)
        after = self._image_axes.view(self._result.image, index)
        return before_image(self._axes.view(self._data, index), after, dark), after

    def _colour_pair(self, time: int, channels: Sequence[int]) -> np.ndarray:
        """The xy views of all the bands of `channels`, with before above after."""
        pairs = [self._pair(time, channel) for channel in channels]
        planes = [
            [_projections(band)[0] for stack in side for band in stack]
            for side in zip(*pairs, strict=True)
        ]
        return np.concatenate(planes, axis=1)

    def _photographs(self) -> Iterator[str]:
        if self._channels * self._bands not in (3, 4):
            raise ConvinvError(
                f"The result is {self._result.image.shape}, which is not RGB: leave out rgb."
            )
        times = self._axes.length("t")
        shown = {
            time: self._colour_pair(time, range(self._channels))[:3]
            for time in _spread(times, _MOST_FRAMES)
        }
        high = max(contrast_limits(each)[1] for each in shown.values())
        # White is the usual full scale of floats, 8 bits or 16 bits, if the data come near one.
        white = next((full for full in (1, 255, 65535) if full / 4 < high < 1.5 * full), high)
        stretch = Stretch((0, white if white > 0 else 1))
        for time, both in shown.items():
            yield self._colour_row(
                np.moveaxis(stretch(both), 0, -1), _nth("time point", time, times)
            )
        yield colour_bar("Intensity of red, green and blue", tick_labels(stretch))

    def _composite(self, channels: Sequence[int]) -> str:
        both = self._colour_pair(self._axes.length("t") // 2, channels)
        name = "true colour" if is_visible(self._nm) else "false colour"
        return self._colour_row(colour_view(both, self._nm), f"{name} composite")

    def _colour_row(self, both: np.ndarray, name: str) -> str:
        halves = zip(("Measurements", "Result"), np.split(both, 2), strict=True)
        return row(figure(_caption(side, name), [half], self._sampling) for side, half in halves)

    def _channel(self, channel: int) -> Iterator[str]:
        """The pairs of one channel, on the one intensity scale of all its bands and times."""
        times, frames = map(self._axes.length, "tk")
        views = {
            time: [[_projections(band) for band in side] for side in self._pair(time, channel)]
            for time in _spread(times, _MOST_FRAMES if self._bands == 1 else 1)
        }
        planes = np.array(
            [[[band[0] for band in side] for side in pair] for pair in views.values()]
        )
        kind, stretch = _shared_stretch(planes[:, 0], planes[:, 1], self._result.settings.is_volume)
        for time, band in product(views, _spread(self._bands, _MOST_FRAMES)):
            when = _nth("time point", time, times)
            frame = int(np.linspace(0, frames - 1, self._bands).round()[band])
            captions = (
                _caption(_nth("measurement", frame, frames) or "Measurements", when),
                _caption("Result", self._band_name(band), when),
            )
            yield row(
                figure(caption, [coloured(stretch(view)) for view in side[band]], self._sampling)
                for caption, side in zip(captions, views[time], strict=True)
            )
        yield colour_bar(f"Intensity, {kind}: one scale before and after", tick_labels(stretch))

    def _channel_name(self, channel: int) -> str:
        name = _nth("channel", channel, self._channels)
        if name and len(self._names) == self._channels:
            name = self._names[channel]
        has_nm = name and self._bands == 1 and self._nm is not None
        return f"{name} ({self._nm[channel]:g} nm)" if has_nm else name

    def _band_name(self, band: int) -> str:
        has_nm = self._bands > 1 and self._nm is not None
        return f"{self._nm[band]:g} nm" if has_nm else _nth("band", band, self._bands)

    def _fwhm(self, psf: np.ndarray) -> str:
        widths, sizes = np.array(psf_width(psf)), self._voxel_m[-psf.ndim :]
        if not np.isfinite(widths).all():
            return ""
        if all(sizes):
            text = format_lengths(widths * sizes, " x ", digits=3)
        else:
            text = " x ".join(f"{width:.3g}" for width in widths) + " px"
        return f"FWHM {text} ({', '.join('zyx'[-psf.ndim :])})"


def _shared_stretch(before: np.ndarray, after: np.ndarray, is_volume: bool) -> tuple[str, Stretch]:
    """One stretch that shows both, and its name."""
    stretch = Stretch.of(both := np.concatenate([before, after]))
    if stretch.is_asinh and not is_volume:
        return "asinh", stretch
    linear = Stretch(contrast_limits(both))
    if linear(contrast_limits(before)[1]) < _DARKEST_PEAK:
        return "square root", _SquareRoot(linear.limits)
    return "linear", linear


def _spread(count: int, most: int) -> list[int]:
    """The middles of at most `most` equal parts of ``range(count)``."""
    parts = min(count, most)
    return [(2 * part + 1) * count // (2 * parts) for part in range(parts)]


def _projections(frame: np.ndarray) -> list[np.ndarray]:
    """An image itself, or a volume's maximum intensity projections along z and along y."""
    return [frame] if frame.ndim == 2 else [np.fmax.reduce(frame, axis) for axis in (0, 1)]


def _log_levels(fraction: np.ndarray) -> np.ndarray:
    return 1 + np.log10(np.maximum(fraction, 10.0**-_PSF_DECADES)) / _PSF_DECADES


def _nth(noun: str, index: int, count: int) -> str:
    return f"{noun} {index + 1} of {count}" if count > 1 else ""


def _caption(*parts: str) -> str:
    text = ", ".join(filter(None, parts))
    return text[:1].upper() + text[1:]
