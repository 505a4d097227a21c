"""An image of points: its background, its noise, its peaks, and how wide they are."""

import itertools
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline
from skimage.feature import peak_local_max

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory
from napari_convinv.optics.window import widths_at

_WIDTH_IN_SIGMAS = 2.355
# The Gaussian that brings the points out of the noise, as a share of their own width.
_FILTER_SHARE = 0.7
_BACKGROUND_ROUNDS, _SKY_SIGMAS = 3, 2.5
_PEAK_SNR, _QUANTILE_SAMPLE = 5, 100_000
# A Gaussian one pixel wide leaves 6% of its height in the next pixel. Optics are no sharper.
_SPIKE_SHARE = 0.05
# Speckle intensity is exponentially distributed: 1 in 1000 exceeds 5 times the upper quartile.
_SPECKLE_CONTRAST = 5
# A halo is at most this many times the peak, times (width / radius)^2.
_HALO_FLUX = 10
# Nine pixels in ten beside a fill are above this fraction of the median.
_FILL_STEP = 0.4
_CIRCLE = np.exp(2j * np.pi * np.arange(32) / 32)
_MOST_PEAKS, _MOST_HALOS, _WIDTH_SAMPLE, _BLOCK_WIDTHS = 20_000, 300, 15, 20


class Field:
    """An image with its background and hot pixels removed. Sizes are in pixels, by axis."""

    def __init__(self, image: Any) -> None:
        self.raw = _as_image(image)
        if (fill := _zero_fill(self.raw)).any():
            self.raw = np.where(fill, np.nan, self.raw)
        self.known = np.isfinite(self.raw)
        level = np.median(self.raw[self.known])
        values = np.where(self.known, self.raw - level, 0).astype(np.float32)
        unit, counted = float(np.abs(values).max()) or 1, not np.any(self.raw[self.known] % 1)
        values /= unit
        self._count = counted / unit
        # A first look, at the finest scale, learns the width at which to take a second.
        self._look(values, np.ones(values.ndim), min(values.shape[-2:]) / 3)
        if (spikes := self._spikes()).size:
            values[tuple(spikes.T)] -= self.light[tuple(spikes.T)]
            self.known[tuple(spikes.T)] = False
            self._look(values, self.sigma, min(values.shape[-2:]) / 3)
        self.width = self._typical_width()
        """The points' full width at half maximum."""
        sigma = np.maximum(_FILTER_SHARE * self.width / _WIDTH_IN_SIGMAS, 0.6)
        self._look(values, sigma, max(_BLOCK_WIDTHS * self.width[-2:].max(), 64))

    def centre(self, start: np.ndarray) -> np.ndarray:
        """The centre of the point near `start`: where a centroid in a Gaussian window settles."""
        sigma, place = np.maximum(self.width / _WIDTH_IN_SIGMAS, 1), start.astype(float)
        box = self.box(start, 5 * sigma)
        light, axes = self.light[box], np.ogrid[box]
        for _ in range(40):
            squares = sum(((x - at) / s) ** 2 for x, at, s in zip(axes, place, sigma, strict=True))
            seen = light * np.exp(-squares / 2)
            if seen.sum() <= 0:
                break
            step = np.array([np.sum(seen * x) for x in axes]) / seen.sum() - place
            place = np.clip(place + step, [s.start for s in box], [s.stop - 1 for s in box])
            if np.abs(step).max() < 1e-3:
                break
        return place

    def box(self, centre: np.ndarray, reach: Any) -> tuple[slice, ...]:
        """The part of the image within `reach` of `centre`."""
        return box_around(centre, reach, self.raw.shape)

    def noise_of(self, values: np.ndarray) -> float:
        """The standard deviation of the noise in pixels of this image."""
        # Where most pixels hold the same count, the noise would seem to be none.
        return max(spread(values), self._count / 2, 1e-5)

    def height(self, centre: np.ndarray) -> float:
        """The smoothed light at the pixel nearest to `centre`."""
        return float(self.smooth[tuple(np.rint(centre).astype(int))])

    def _look(self, values: np.ndarray, sigma: np.ndarray, block: float) -> None:
        smooth = ndimage.gaussian_filter(values, sigma)
        background, sky = np.zeros(smooth.shape[-2:], np.float32), self.known
        # The points' wings raise a first surface, so it is fitted again to what lies near it.
        for _ in range(_BACKGROUND_ROUNDS):
            background += block_medians(np.where(sky, smooth - background, np.nan), block)
            rest = smooth - background
            sky = sky & (rest <= _SKY_SIGMAS * spread(rest[sky]))
        if values.ndim == 3:
            # The haze of a widefield stack, which differs by plane, would pass for noise.
            rest -= np.median(rest, (1, 2), keepdims=True)
        self.sigma, self.block, self.light, self.smooth = sigma, block, values - background, rest
        self.background = background
        self.light[~self.known] = 0
        self.noise = self.noise_of(self.light[self.known])
        self.noise_gain = passed = float(np.prod(2 * np.sqrt(np.pi) * sigma) ** -0.5)
        """The fraction of white noise that the smoothing leaves."""
        self.smooth_noise = max(spread(self.smooth[self.known]), self.noise * passed)
        # A peak must also stand out from its own shot noise.
        self.threshold = _PEAK_SNR * max(self.smooth_noise, _PEAK_SNR * passed**2 * self._count)
        peaks = peak_local_max(
            self.smooth,
            footprint=np.ones(2 * np.ceil(1.5 * sigma - 0.5).astype(int) + 1, bool),
            threshold_abs=self.threshold,
            exclude_border=False,
            num_peaks=_MOST_PEAKS,
        )
        self.peaks, halos = self._sources(peaks)
        """The brightest first."""
        self.heights = self.smooth[tuple(self.peaks.T)]
        self.in_halo = self.heights < 2 * _SPECKLE_CONTRAST * halos
        """One speckle in a thousand passes for a source, but hardly one at twice the contrast."""
        if not len(self.peaks):
            raise _no_points()

    def _sources(self, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `peaks` that are no speckle, ring or lobe of a brighter one; the halo under each.

        As in high-contrast imaging, a peak must stand out from the light at the same separation
        from the brighter source's axis. Since a halo can be lopsided, it must also stand out from
        the light around itself.
        """
        heights, halos = self.smooth[tuple(peaks.T)], np.zeros(len(peaks))
        sources = (i for i in range(len(peaks)) if heights[i] > _SPECKLE_CONTRAST * halos[i])
        for index in itertools.islice(sources, _MOST_HALOS):
            host = peaks[index]
            radii = np.hypot(*(peaks - host)[:, -2:].T)
            width = np.sqrt(np.nan_to_num(widths_at(self.smooth, tuple(host))[-2:].prod()))
            # A halo's flux is finite, so what lies on a wider circle is the light of others.
            near = heights * radii**2 < _SPECKLE_CONTRAST * _HALO_FLUX * width**2 * heights[index]
            near &= (np.arange(len(peaks)) > index) & (heights > _SPECKLE_CONTRAST * halos)
            axis = np.c_[peaks[near, :-2], np.tile(host[-2:], (near.sum(), 1))]
            levels = self._level(axis, radii[near]), self._level(peaks[near], np.array([2 * width]))
            halos[near] = np.max([halos[near], *levels], 0)
        kept = heights > _SPECKLE_CONTRAST * halos
        return peaks[kept], halos[kept]

    def _level(self, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The speckle level of the smoothed light on a circle about each centre, in its plane."""
        circles = (centres[:, -2:] @ [1, 1j])[:, None] + radii[:, None] * _CIRCLE
        places = np.rint([circles.real, circles.imag]).astype(int)
        inside = np.clip(places, 0, np.array(self.smooth.shape[-2:])[:, None, None] - 1)
        seen = (places == inside).all(0)
        return _speckle_level(seen * self.smooth[*centres.T[:-2, :, None], *inside])

    def _spikes(self) -> np.ndarray:
        """Hot pixels and cosmic rays: far above both their neighbours along rows or columns."""
        places = np.argwhere(self.light > 2 * _PEAK_SNR * self.noise)
        heights, lone = self.light[tuple(places.T)], np.zeros(len(places), bool)
        for step in np.eye(self.raw.ndim, dtype=int)[-2:]:
            sides = np.clip([places - step, places + step], 0, np.array(self.raw.shape) - 1)
            beside = np.maximum(*(self.light[tuple(side.T)] for side in sides))
            lone |= beside < _SPIKE_SHARE * heights + self.noise
        places, heights = places[lone], heights[lone]
        # Rings and speckles can be as sharp, but have others like them all around.
        around = np.zeros((self.raw.ndim, 1, 49), int)
        around[-2:, 0] = np.mgrid[-3:4, -3:4].reshape(2, -1)
        around = np.clip(places.T[..., None] + around, 0, np.c_[self.raw.shape].T[..., None] - 1)
        return places[heights > _SPECKLE_CONTRAST * _speckle_level(self.light[tuple(around)])]

    def _typical_width(self) -> np.ndarray:
        count = min(_WIDTH_SAMPLE, np.sum(self.heights > self.heights[:3].min() / 5))
        widths = np.array([widths_at(self.smooth, tuple(peak)) for peak in self.peaks[:count]])
        widths = np.where(np.isnan(widths), self.raw.shape, widths)
        # Clumps, galaxies and saturated points only ever widen.
        typical = np.quantile(widths, 0.35, axis=0, method="lower")
        return np.sqrt(np.maximum(typical**2 - _WIDTH_IN_SIGMAS**2, 1))


def box_around(centre: np.ndarray, reach: Any, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The part of an array of `shape` within `reach` of `centre`."""
    starts = np.maximum(np.rint(centre) - np.ceil(reach), 0)
    stops = np.minimum(np.rint(centre) + np.ceil(reach) + 1, shape)
    return tuple(slice(int(a), int(b)) for a, b in zip(starts, stops, strict=True))


def _speckle_level(samples: np.ndarray) -> np.ndarray:
    """The upper quartile of each row, from zero or from a lower quartile that is below it.

    A wide halo raises the first estimate of the background, and so can lie below zero.
    """
    count = samples.shape[1]
    lower, upper = np.sort(samples)[:, [count // 4, 3 * count // 4 - 1]].T
    return upper - np.minimum(lower, 0)


def _no_points() -> ConvinvError:
    return ConvinvError(
        "No bead or star stands out from the noise: give an image of bright points, each wider "
        "than one pixel, on a darker background."
    )


def _as_image(image: Any) -> np.ndarray:
    cube = image if isinstance(image, Cube) else Cube(image)
    shape = cube.data.shape
    others = [a for a, n in zip(cube.axes or "", shape, strict=False) if n > 1 and a not in "zyx"]
    sides = [side for side in shape[:-2] if side > 1]
    if others or len(sides) > 1 or min(shape[-2:]) < 5:
        raise ConvinvError(
            f"The image of points has shape {shape}: give one channel at one time, as (rows, "
            "cols) or (planes, rows, cols), at least 5 pixels a side."
        )
    require_memory(48 * np.prod(shape, dtype=float), "Finding the points", "crop the image")
    values = np.asarray(cube.data).reshape(*sides, *shape[-2:])
    if not np.isfinite(values).any():
        raise _no_points()
    return values.astype(np.uint8) if values.dtype == bool else values


def _zero_fill(image: np.ndarray) -> np.ndarray:
    """The zeros that deskewing or rotation left where nothing was measured, and their rim.

    They reach the frame's edge, and the image steps from them to its background, whereas true
    darkness fades in.
    """
    square = np.ones((1,) * (image.ndim - 2) + (3, 3), bool)
    cores = ndimage.binary_erosion(image == 0, square, border_value=1)
    edge = ~ndimage.binary_erosion(np.ones(image.shape, bool), square)
    if not (cores & edge).any():
        return np.zeros(image.shape, bool)
    fill = ndimage.binary_dilation(
        ndimage.binary_propagation(cores & edge, square, cores), square, 2
    )
    beside, rest = image[ndimage.binary_dilation(fill, square) & ~fill], image[~fill]
    is_step = beside.size and np.nanpercentile(beside, 10) > _FILL_STEP * np.nanmedian(rest) > 0
    return fill & bool(is_step)


def _sample(values: np.ndarray) -> np.ndarray:
    """Enough of `values` for a quantile."""
    if len(values) <= _QUANTILE_SAMPLE:
        return values
    return values[np.random.default_rng(0).integers(len(values), size=_QUANTILE_SAMPLE)]


def spread(values: np.ndarray) -> float:
    """The noise level, from the darker half, where the points' light counts least."""
    low, middle = np.percentile(_sample(values), [15.87, 50])
    return float(middle - low)


def block_medians(image: np.ndarray, block: float) -> np.ndarray:
    """A surface through the medians of blocks of rows and columns, the same in every plane."""
    edges = [_edges(size, block) for size in image.shape[-2:]]
    rows, cols = ([slice(*pair) for pair in itertools.pairwise(each)] for each in edges)
    blocks = (image[..., down, across] for down in rows for across in cols)
    known = (part[np.isfinite(part)] for part in blocks)
    surface = np.array([np.median(_sample(part)) if part.size else 0 for part in known])
    down, across = (mesh_basis(size, block) for size in image.shape[-2:])
    return (down @ surface.reshape(len(rows), len(cols)) @ across.T).astype(np.float32)


def mesh_basis(size: int, block: float) -> np.ndarray:
    """Linear interpolation from the middles of the background's blocks, as ``(size, blocks)``."""
    edges = _edges(size, block)
    middles = (edges[1:] + edges[:-1] - 1) / 2
    return make_interp_spline(middles, np.eye(len(middles)), k=1)(np.arange(size))


def _edges(size: int, block: float) -> np.ndarray:
    return np.linspace(0, size, max(int(size / block), 2) + 1).astype(int)
