"""Read noise, shot noise and correlated noise, fitted together by maximum marginal likelihood.

The windowed periodogram of each 16 x 16 block b of the measurements is modelled as

    scene_b |H|^2 / frequency^(2 slope_b)  +  read  +  gain intensity_b  +  correlated G(width)

where G is the power spectrum of a Gaussian filter. The noise parameters are shared by all blocks.
The scene's power and slope are marginalised, under a Student's t prior that is fitted too. So noise
is told from scene in two ways: it does not follow the MTF, and it is stationary. A bright star is
one block among hundreds.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, optimize, special

from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import KNOTS, NoiseModel
from napari_convinv.tuning import Fitted, PowerLaw, acceptance

SHOT_THRESHOLD: Fitted[float] = 8.0
"""The gain in log likelihood that shot noise needs. More misses it more, and invents it less."""
LEAST_SHOT: Fitted[float] = 0.1
"""Its variance at the mean intensity, over the read noise's, below which it is ignored."""
CORRELATION_THRESHOLD: Fitted[PowerLaw] = PowerLaw(4.4, 4.0)
"""The gain in log likelihood a block that correlated noise needs, as a function of its width."""
CORRELATION_WIDTHS: Fitted[tuple[float, float]] = (0.4, 1.0)
"""The range of that width, in pixels. A wider one finds more, and takes more texture for noise."""
NOISE_FLOOR: Fitted[float] = 0.5
"""The least noise, over the quietest blocks' power. More takes more fine texture for noise."""
NOISE_FLOOR_PENALTY: Fitted[float] = 10.0
"""The weight, for each block, of the quadratic penalty that holds that floor."""
QUIET_QUANTILE: Fitted[float] = 0.3
"""Which blocks are the quietest. More gives a steadier floor, with more of the scene in it."""
DARK_QUANTILE: Fitted[float] = 0.02
"""The intensity from which shot noise starts. More is steadier, and blind to the darkest blocks."""
SCENE_PERIOD: Fitted[float] = 100.0
"""In pixels, where the scene's power levels off. With more, more of it leaks into a block."""
SCENE_DEGREES: Fitted[float] = 4.0
"""The degrees of freedom of the prior on its log power. With more, bright blocks count more."""
SCENE_SLOPES: Fitted[tuple[float, ...]] = (0.0, 1.0, 2.0)
"""The power laws that are marginalised. More fit more scenes, slowly."""
ANISOTROPY_THRESHOLD: Fitted[float] = 0.4
"""A ring is halved where the MTF's weak half is under this fraction. More suits motion blur."""
NOISE_SCATTER: Fitted[float] = 0.1
SCENE_SCATTER: Fitted[float] = 0.6
"""How far the log power of each may stray from its model."""
OUTLIER_COST: Fitted[float] = 3.0
"""The most that a block costs, for each bin. With more, blocks that fit nothing count more."""

Array = np.ndarray
BLOCK = 16
_MOST_BLOCKS, _FEWEST_BLOCKS = 400, 9
# A scene's power is tried at these logarithms of its ratio to the finest noise.
_POWERS = np.arange(-5, 24, 0.8)
_TAPER = np.sin(np.pi * (np.arange(BLOCK) + 0.5) / BLOCK) ** 2
_WINDOW = np.outer(_TAPER, _TAPER) / np.sum(_TAPER**2)
_DOWN, _ALONG = np.meshgrid(*[fft.fftfreq(BLOCK)] * 2, indexing="ij")
# The parameters, all as logarithms: three variances, the correlation's width, and the centre and
# the scale of the distribution of the scene's log power, which is Student's.
_READ, _GAIN, _CORRELATED, _WIDTH, _TYPICAL, _SPREAD = range(6)
_OFF = -30.0
"""The logarithm of a variance that is left out."""
# The taper makes this many neighbouring frequencies dependent, and each has a mirror image.
_DEPENDENT = 4.4
# Added to each bin's count of independent frequencies, which keeps a small bin's scatter bounded.
_EXTRA_COUNT = 0.3
# In cycles a block: rings one frequency wide, with all the lowest in the first.
_RINGS = (2.9, 3.9, 4.9, 5.9, 6.9, 7.9, 9.1)


class Blocks(NamedTuple):
    """The periodograms and the mean intensities of a sample of blocks."""

    power: Array
    """``(blocks, BLOCK, BLOCK)``; white noise of variance 1 has a mean power of 1."""
    intensity: Array


def sample_blocks(planes: Array, valid: Array, most_holes: float) -> Blocks | None:
    """Blocks that are spread evenly over `planes`, whose holes are filled; None if too few fit."""
    if min(planes.shape[1:]) < BLOCK:
        return None
    step = BLOCK // 2
    windows, known = (
        sliding_window_view(x, (BLOCK, BLOCK), (1, 2))[:, ::step, ::step] for x in (planes, valid)
    )
    order = np.random.default_rng(0).permutation(math.prod(windows.shape[:3]))[: 3 * _MOST_BLOCKS]
    index = np.unravel_index(order, windows.shape[:3])
    whole = np.flatnonzero(known[index].mean((1, 2)) >= 1 - most_holes)[:_MOST_BLOCKS]
    blocks = windows[tuple(part[whole] for part in index)].astype(float)
    intensity = np.tensordot(blocks, _WINDOW**2, 2)
    power = np.abs(fft.fft2((blocks - intensity[:, None, None]) * _WINDOW)) ** 2
    # A constant block was clipped or padded, or saw no photon.
    varies = np.ptp(blocks, axis=(1, 2)) > 0
    return Blocks(power[varies], intensity[varies]) if varies.sum() >= _FEWEST_BLOCKS else None


def block_spectra(power: Array, fourier: Fourier) -> Array:
    """A block's expected spectrum for each slope of the scene; `power` is that of H."""
    laplacian = fourier.laplacian() + (2 * np.pi / SCENE_PERIOD) ** 2
    lags = np.arange(1 - BLOCK, BLOCK)
    overlap = np.correlate(_TAPER, _TAPER, "full") / np.sum(_TAPER**2)
    cycles = np.outer(fft.fftfreq(BLOCK), lags)
    down, along = (np.exp(2j * np.pi * np.outer(lags, f)) for f in fourier.frequencies()[-2:])
    down[:, 1 : (fourier.grid[-2] + 1) // 2] *= 2
    window = np.exp(-2j * np.pi * cycles) * overlap
    spectra = []
    for slope in SCENE_SLOPES:
        plane = (power / laplacian**slope).reshape(-1, *fourier.shape[-2:]).mean(0)
        covariance = (down @ plane.T @ along.T).real
        spectra.append((window @ covariance @ window.T).real)
    return np.maximum(spectra, 1e-14 * np.max(spectra))


def fit_noise(
    blocks: Blocks, spectra: Array, stripes: tuple[float, ...], has_shot: bool
) -> NoiseModel:
    """Nested fits by L-BFGS: white noise, then shot noise, then correlated noise.

    Each richer model is averaged with the simpler one, by a soft test of their likelihood ratio.
    """
    marginal = _MarginalLikelihood(blocks, spectra, stripes)
    best = marginal.fit(marginal.first_guess())
    richer = marginal.fit(marginal.adding(_GAIN, best.x))
    matters = acceptance(math.exp(richer.x[_GAIN] - richer.x[_READ]), LEAST_SHOT)
    share = 1.0 if has_shot else matters * acceptance(best.fun - richer.fun, SHOT_THRESHOLD)
    mean, best = _averaged(best.x, richer.x, share), richer if share else best
    richer = marginal.fit(marginal.adding(_CORRELATED, best.x))
    # The wider the correlation, the more it looks like a blurred texture.
    threshold = CORRELATION_THRESHOLD.at(math.exp(richer.x[_WIDTH])) * len(blocks.intensity)
    share = acceptance(best.fun - richer.fun, threshold)
    return marginal.model(_averaged(mean, richer.x, share), stripes)


def _averaged(simpler: Array, richer: Array, share: float) -> Array:
    """The parameters whose variances are a weighted mean of two fits'."""
    if not share:
        return simpler
    mean = np.log((1 - share) * np.exp(simpler[:_WIDTH]) + share * np.exp(richer[:_WIDTH]))
    return np.r_[np.where(mean < _OFF + 1, _OFF, mean), richer[_WIDTH:]]


def _gaussian_power(width: float, cycles: Array) -> Array:
    """The power that a sampled Gaussian of this width passes along one axis."""
    taps = np.arange(-3, 4)
    kernel = np.exp(-(taps**2) / (2 * width**2))
    return (np.cos(2 * np.pi * np.outer(cycles, taps)) @ kernel / kernel.sum()) ** 2


class _MarginalLikelihood:
    """A block's log periodogram, averaged in a few bins of frequency, is taken to be normal."""

    def __init__(self, blocks: Blocks, spectra: Array, stripes: tuple[float, ...]) -> None:
        self._bins = bins = _bins(spectra[1], stripes)
        count = (bins > 0).sum(1) / _DEPENDENT + _EXTRA_COUNT
        self._scatter = special.polygamma(1, count) + NOISE_SCATTER**2
        power = blocks.power.reshape(len(blocks.intensity), -1) @ bins.T
        # The quietest blocks of each bin are mostly noise.
        quantile = QUIET_QUANTILE
        quiet = np.quantile(power, quantile, axis=0) / special.gammaincinv(count, quantile) * count
        self.unit = float(quiet.min())
        self._quiet = np.log(quiet / self.unit)
        logs = np.log(power / self.unit + 1e-4) - special.digamma(count) + np.log(count)
        self.zero = float(np.quantile(blocks.intensity, DARK_QUANTILE))
        intensity = np.maximum(blocks.intensity - self.zero, 0)
        self.intensity_unit = float(intensity.mean()) or 1.0
        # Blocks within a factor of e^0.5, or under a twentieth of the mean, share their spectra.
        levels = np.round(np.log(intensity / self.intensity_unit + 0.05) * 2)
        _, classes, sizes = np.unique(levels, return_inverse=True, return_counts=True)
        self._intensity = (np.bincount(classes, intensity) / sizes / self.intensity_unit)[
            :, None, None
        ]
        moments = np.hstack([logs**2, logs, np.ones((len(logs), 1))])
        self._moments = [moments[classes == index] for index in range(len(sizes))]
        self._all_moments = moments
        shapes = spectra.reshape(len(spectra), -1) @ bins.T
        shapes /= shapes.max(1, keepdims=True)
        self._signal = (np.exp(_POWERS)[:, None, None] * shapes).reshape(-1, len(bins))
        self._powers = np.repeat(_POWERS, len(spectra))
        self._strongest = logs[:, shapes[1].argmax()]

    def first_guess(self) -> Array:
        typical, spread = np.median(self._strongest), np.std(self._strongest) + 0.5
        return np.array([0, _OFF, _OFF, math.log(0.6), typical, math.log(spread)])

    def adding(self, part: int, parameters: Array) -> Array:
        """Where to start a fit with one more `part`."""
        start = parameters.copy()
        if part == _GAIN:
            start[_READ], start[_GAIN] = parameters[_READ] - 0.3, parameters[_READ] - 1
            return start
        shapes = {w: np.log(self._correlated_shape(w)) for w in np.linspace(*CORRELATION_WIDTHS, 5)}
        levels = {w: np.min(self._quiet - shape) for w, shape in shapes.items()}
        width = max(shapes, key=lambda w: levels[w] + shapes[w].mean())
        start[:_CORRELATED] = np.maximum(parameters[:_CORRELATED] - 1, _OFF)
        start[_CORRELATED], start[_WIDTH] = levels[width], math.log(width)
        return start

    def _correlated_shape(self, width: float) -> Array:
        power = _gaussian_power(width, _ALONG[0])
        return self._bins @ np.outer(power, power).ravel()

    def fit(self, start: Array) -> optimize.OptimizeResult:
        bounds = [(_OFF, _OFF) if value == _OFF else (-9, 14) for value in start[:3]]
        bounds += [tuple(np.log(CORRELATION_WIDTHS)), (-5, 24), (-0.5, 2)]
        # The optimiser's first step has length 1, so the sharpest parameters are stretched.
        stretch = np.array([4, 3, 3, 12, 1, 2])

        def objective(stretched: Array) -> tuple[float, Array]:
            value, gradient = self._objective(stretched / stretch)
            # The offset makes its relative tolerance an absolute one, a block.
            return value + 30 * len(self._strongest), gradient / stretch

        limits, effort = bounds * stretch[:, None], {"ftol": 5e-5, "maxfun": 20}
        found = optimize.minimize(
            objective, start * stretch, jac=True, bounds=limits, options=effort
        )
        found.x /= stretch
        return found

    def model(self, parameters: Array, stripes: tuple[float, ...]) -> NoiseModel:
        read, gain, correlated = (
            self.unit * math.exp(x) * (x > _OFF) for x in parameters[:3].tolist()
        )
        gain, zero = gain / self.intensity_unit, self.zero
        if read >= gain * zero >= 0:
            read, zero = read - gain * zero, 0.0
        # A ring is stood for by a point half way between its axis and its diagonal.
        down = np.minimum(KNOTS * math.cos(np.pi / 8), 0.5)
        width = math.exp(parameters[_WIDTH])
        shape = _gaussian_power(width, down) * _gaussian_power(width, np.sqrt(KNOTS**2 - down**2))
        spectrum = tuple((correlated * shape).tolist()) if correlated else ()
        return NoiseModel(read, gain, zero, spectrum, stripes)

    def _objective(self, parameters: Array) -> tuple[float, Array]:
        """The negative log marginal likelihood, and its gradient."""
        read, gain, correlated, width, _, spread = np.exp(parameters)
        shape, wider, is_uniform = (
            self._correlated_shape(width),
            self._correlated_shape(1.01 * width),
            parameters[_GAIN] == _OFF,
        )
        intensity, groups = (
            (self._intensity[:1], [self._all_moments])
            if is_uniform
            else (self._intensity, self._moments)
        )
        parts = read, gain * intensity, correlated * shape, correlated * (wider - shape) / 0.01
        expected = self._signal + sum(parts[:3])
        # A scene follows its power law only roughly.
        scene_scatter = (SCENE_SCATTER * self._signal / expected) ** 2
        variance, mean = self._scatter + scene_scatter, np.log(expected)
        # A normal log density is linear in these moments, so one product scores every block.
        constant = (mean**2 / variance + np.log(variance)).sum(-1, keepdims=True)
        forms = -0.5 * np.concatenate([1 / variance, -2 * mean / variance, constant], -1)
        offsets = (self._powers - parameters[_TYPICAL]) / spread
        degrees = SCENE_DEGREES
        prior = -(degrees + 1) / 2 * np.log1p(offsets**2 / degrees)
        prior -= math.log(np.exp(prior).sum())

        total, sums = 0.0, np.empty_like(forms)
        for moments, form, out in zip(groups, forms, sums, strict=True):
            fits = moments @ form.T + prior
            fits -= (peak := fits.max(1, keepdims=True))
            posterior = np.exp(np.maximum(fits, -40, dtype=np.float32))
            norm = posterior.sum(1, float, keepdims=True)
            # A block that fits nothing, as at a defect, must not move the answer.
            marginal = peak + np.log(norm)
            either = np.logaddexp(marginal, -OUTLIER_COST * len(shape))
            total += float(either.sum())
            out[...] = posterior.T @ (moments * (np.exp(marginal - either) / norm))
        # The gradient is that of the expected log likelihood under the posterior.
        squares, logs, count = np.split(sums, [len(shape), 2 * len(shape)], -1)
        errors = squares - 2 * mean * logs + mean**2 * count
        scatter_slope = (errors / variance - count) * scene_scatter / variance
        slope = ((logs - mean * count) / variance - scatter_slope) / expected
        weights = count.sum((0, 2)) - count.sum() * np.exp(prior)
        scores = weights * (degrees + 1) * offsets / (degrees + offsets**2)
        gradient = [np.sum(slope * part) for part in parts]
        gradient += [scores.sum() / spread, scores @ offsets]
        # Under a very sharp PSF, a white scene could explain all the noise away.
        finest = np.array([read, gain, parts[2].min(), parts[3][shape.argmin()], 0, 0])
        shortfall = max(math.log(NOISE_FLOOR / finest[:3].sum()), 0) * len(self._strongest)
        push = NOISE_FLOOR_PENALTY * shortfall
        rise = 2 * push * finest / finest[:3].sum()
        return push * shortfall / len(self._strongest) - total, -np.array(gradient) - rise


def _bins(spectrum: Array, stripes: tuple[float, ...]) -> Array:
    """Rows that average a block's power over rings, each halved by how much the blur passes."""
    # The taper spreads the block's mean, and any stripes, over the neighbouring frequencies.
    near_down, near_along = (np.abs(f) * BLOCK < 1.5 for f in (_DOWN, _ALONG))
    usable = ~(near_along & (near_down | bool(stripes[0])) | near_down & bool(stripes[1]))
    rings, bins = np.digitize(np.hypot(_DOWN, _ALONG) * BLOCK, _RINGS), []
    for ring in (usable & (rings == index) for index in np.unique(rings[usable])):
        power = spectrum[ring]
        weak = spectrum <= np.median(power)
        is_uneven = np.mean(spectrum[ring & weak]) < ANISOTROPY_THRESHOLD * np.mean(power)
        bins += [ring & weak, ring & ~weak] if is_uneven else [ring]
    flat = np.reshape(bins, (len(bins), -1))
    return flat / flat.sum(1, keepdims=True)
