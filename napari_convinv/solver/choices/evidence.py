"""Read noise, shot noise and the noise's spectrum, together, by their marginal likelihood.

Each small block of the measurements has the power spectrum

    scene_b * blurred power law  +  read  +  gain * light_b  +  colour * bump

The noise's numbers are the same in every block. The scene's power and slope are not: they are
integrated out, under a broad distribution that is fitted too. So noise is told from scene in two
ways at once: it does not follow the PSF's spectrum, and it does not come and go. A bright star is
one block among hundreds.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, optimize, special

from napari_convinv import tuning
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.noise_model import KNOTS, NoiseModel

Array = np.ndarray
BLOCK = 16
_MOST_BLOCKS, _FEWEST_BLOCKS = 400, 9
# A scene's power is tried at these logarithms of its ratio to the finest noise.
_POWERS = np.arange(-5, 24, 0.8)
_TAPER = np.sin(np.pi * (np.arange(BLOCK) + 0.5) / BLOCK) ** 2
_WINDOW = np.outer(_TAPER, _TAPER) / np.sum(_TAPER**2)
_DOWN, _ALONG = np.meshgrid(*[fft.fftfreq(BLOCK)] * 2, indexing="ij")
# The parameters, all as logarithms: three variances, the bump's width, and the middle and the
# spread of the distribution of the scene's log power, which is Student's.
_READ, _GAIN, _COLOUR, _WIDTH, _TYPICAL, _SPREAD = range(6)
_OFF = -30.0
"""The logarithm of a variance that is left out."""
# The taper makes this many neighbouring frequencies alike, and each has a mirror image.
_ALIKE = 4.4
# Added to each bin's count of independent frequencies, which keeps a small bin's scatter bounded.
_EXTRA_COUNT = 0.3
# In cycles a block: rings one frequency wide, with all the lowest in the first.
_RINGS = (2.9, 3.9, 4.9, 5.9, 6.9, 7.9, 9.1)


class Blocks(NamedTuple):
    """A sample of blocks."""

    power: Array
    """``(blocks, BLOCK, BLOCK)``; white noise of variance 1 has a mean power of 1."""
    light: Array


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
    light = np.tensordot(blocks, _WINDOW**2, 2)
    power = np.abs(fft.fft2((blocks - light[:, None, None]) * _WINDOW)) ** 2
    # A constant block was clipped or padded, or saw no photon.
    varies = np.ptp(blocks, axis=(1, 2)) > 0
    return Blocks(power[varies], light[varies]) if varies.sum() >= _FEWEST_BLOCKS else None


def blurred_laws(power: Array, fourier: Fourier) -> Array:
    """A block's expected spectrum for each slope of the scene; `power` is that of H."""
    laplacian = fourier.laplacian() + (2 * np.pi / tuning.SCENE_PERIOD) ** 2
    lags = np.arange(1 - BLOCK, BLOCK)
    overlap = np.correlate(_TAPER, _TAPER, "full") / np.sum(_TAPER**2)
    cycles = np.outer(fft.fftfreq(BLOCK), lags)
    down, along = (np.exp(2j * np.pi * np.outer(lags, f)) for f in fourier.frequencies()[-2:])
    down[:, 1 : (fourier.grid[-2] + 1) // 2] *= 2
    window = np.exp(-2j * np.pi * cycles) * overlap
    laws = []
    for slope in tuning.SCENE_SLOPES:
        plane = (power / laplacian**slope).reshape(-1, *fourier.shape[-2:]).mean(0)
        covariance = (down @ plane.T @ along.T).real
        laws.append((window @ covariance @ window.T).real)
    return np.maximum(laws, 1e-14 * np.max(laws))


def fit_noise(
    blocks: Blocks, laws: Array, stripes: tuple[float, ...], has_shot: bool
) -> NoiseModel:
    """White noise, and whichever other parts the data clearly shows or it is said to have."""
    evidence = _Evidence(blocks, laws, stripes)
    best = evidence.fit(evidence.first_guess())
    richer = evidence.fit(evidence.adding(_GAIN, best.x))
    matters = richer.x[_GAIN] - richer.x[_READ] > math.log(tuning.LEAST_SHOT)
    if has_shot or (matters and best.fun - richer.fun > tuning.SHOT_DOUBT):
        best = richer
    richer = evidence.fit(evidence.adding(_COLOUR, best.x))
    # The wider the bump, the more it looks like a blurred texture.
    doubt = tuning.COLOUR_DOUBT.at(math.exp(richer.x[_WIDTH])) * len(blocks.light)
    if best.fun - richer.fun > doubt:
        best = richer
    return evidence.model(best.x, stripes)


def _passed(width: float, cycles: Array) -> Array:
    """The power that a sampled Gaussian of this width passes along one axis."""
    taps = np.arange(-3, 4)
    kernel = np.exp(-(taps**2) / (2 * width**2))
    return (np.cos(2 * np.pi * np.outer(cycles, taps)) @ kernel / kernel.sum()) ** 2


class _Evidence:
    """Each block's log power in a few bins of frequency is taken to be normal."""

    def __init__(self, blocks: Blocks, laws: Array, stripes: tuple[float, ...]) -> None:
        self._bins = bins = _bins(laws[1], stripes)
        count = (bins > 0).sum(1) / _ALIKE + _EXTRA_COUNT
        self._scatter = special.polygamma(1, count) + tuning.NOISE_SCATTER**2
        power = blocks.power.reshape(len(blocks.light), -1) @ bins.T
        # The quietest blocks of each bin are mostly noise.
        share = tuning.QUIET_SHARE
        quiet = np.quantile(power, share, axis=0) / special.gammaincinv(count, share) * count
        self.unit = float(quiet.min())
        self._quiet = np.log(quiet / self.unit)
        logs = np.log(power / self.unit + 1e-4) - special.digamma(count) + np.log(count)
        self.zero = float(np.quantile(blocks.light, tuning.DARKEST_SHARE))
        light = np.maximum(blocks.light - self.zero, 0)
        self.light_unit = float(light.mean()) or 1.0
        # Blocks within a factor of e^0.5, or under a twentieth of the mean, share their spectra.
        levels = np.round(np.log(light / self.light_unit + 0.05) * 2)
        _, classes, sizes = np.unique(levels, return_inverse=True, return_counts=True)
        self._light = (np.bincount(classes, light) / sizes / self.light_unit)[:, None, None]
        moments = np.hstack([logs**2, logs, np.ones((len(logs), 1))])
        self._moments = [moments[classes == index] for index in range(len(sizes))]
        self._all_moments = moments
        shapes = laws.reshape(len(laws), -1) @ bins.T
        shapes /= shapes.max(1, keepdims=True)
        self._signal = (np.exp(_POWERS)[:, None, None] * shapes).reshape(-1, len(bins))
        self._powers = np.repeat(_POWERS, len(laws))
        self._strongest = logs[:, shapes[1].argmax()]

    def first_guess(self) -> Array:
        typical, spread = np.median(self._strongest), np.std(self._strongest) + 0.5
        return np.array([0, _OFF, _OFF, math.log(0.6), typical, math.log(spread)])

    def adding(self, part: int, numbers: Array) -> Array:
        """Where to start a fit with one more `part`."""
        start = numbers.copy()
        if part == _GAIN:
            start[_READ], start[_GAIN] = numbers[_READ] - 0.3, numbers[_READ] - 1
            return start
        shapes = {w: np.log(self._bump(w)) for w in np.linspace(*tuning.COLOUR_WIDTHS, 5)}
        levels = {w: np.min(self._quiet - shape) for w, shape in shapes.items()}
        width = max(shapes, key=lambda w: levels[w] + shapes[w].mean())
        start[:_COLOUR] = np.maximum(numbers[:_COLOUR] - 1, _OFF)
        start[_COLOUR], start[_WIDTH] = levels[width], math.log(width)
        return start

    def _bump(self, width: float) -> Array:
        passed = _passed(width, _ALONG[0])
        return self._bins @ np.outer(passed, passed).ravel()

    def fit(self, start: Array) -> optimize.OptimizeResult:
        bounds = [(_OFF, _OFF) if value == _OFF else (-9, 14) for value in start[:3]]
        bounds += [tuple(np.log(tuning.COLOUR_WIDTHS)), (-5, 24), (-0.5, 2)]
        # The optimiser's first step has length 1, so the sharpest parameters are stretched.
        stretch = np.array([4, 3, 3, 12, 1, 2])

        def misfit(stretched: Array) -> tuple[float, Array]:
            value, gradient = self._misfit(stretched / stretch)
            # The offset makes its relative tolerance an absolute one, a block.
            return value + 30 * len(self._strongest), gradient / stretch

        limits, effort = bounds * stretch[:, None], {"ftol": 5e-5, "maxfun": 20}
        found = optimize.minimize(misfit, start * stretch, jac=True, bounds=limits, options=effort)
        found.x /= stretch
        return found

    def model(self, numbers: Array, stripes: tuple[float, ...]) -> NoiseModel:
        read, gain, colour = (self.unit * math.exp(x) * (x > _OFF) for x in numbers[:3].tolist())
        gain, zero = gain / self.light_unit, self.zero
        if read >= gain * zero >= 0:
            read, zero = read - gain * zero, 0.0
        # A ring is stood for by a point half way between its axis and its diagonal.
        down = np.minimum(KNOTS * math.cos(np.pi / 8), 0.5)
        width = math.exp(numbers[_WIDTH])
        bump = _passed(width, down) * _passed(width, np.sqrt(KNOTS**2 - down**2))
        spectrum = tuple((colour * bump).tolist()) if colour else ()
        return NoiseModel(read, gain, zero, spectrum, stripes)

    def _misfit(self, numbers: Array) -> tuple[float, Array]:
        """The negative log marginal likelihood, and its gradient."""
        read, gain, colour, width, _, spread = np.exp(numbers)
        bump, wider, is_even = self._bump(width), self._bump(1.01 * width), numbers[_GAIN] == _OFF
        light, groups = (
            (self._light[:1], [self._all_moments]) if is_even else (self._light, self._moments)
        )
        parts = read, gain * light, colour * bump, colour * (wider - bump) / 0.01
        expected = self._signal + sum(parts[:3])
        # A scene follows its power law only roughly.
        loose = (tuning.SCENE_SCATTER * self._signal / expected) ** 2
        variance, mean = self._scatter + loose, np.log(expected)
        # A normal log density is linear in these moments, so one product scores every block.
        constant = (mean**2 / variance + np.log(variance)).sum(-1, keepdims=True)
        forms = -0.5 * np.concatenate([1 / variance, -2 * mean / variance, constant], -1)
        offsets = (self._powers - numbers[_TYPICAL]) / spread
        tails = tuning.SCENE_TAILS
        prior = -(tails + 1) / 2 * np.log1p(offsets**2 / tails)
        prior -= math.log(np.exp(prior).sum())

        total, sums = 0.0, np.empty_like(forms)
        for moments, form, out in zip(groups, forms, sums, strict=True):
            fits = moments @ form.T + prior
            fits -= (peak := fits.max(1, keepdims=True))
            posterior = np.exp(np.maximum(fits, -40, dtype=np.float32))
            norm = posterior.sum(1, float, keepdims=True)
            # A block that fits nothing, as at a defect, must not move the answer.
            evidence = peak + np.log(norm)
            either = np.logaddexp(evidence, -tuning.OUTLIER_COST * len(bump))
            total += float(either.sum())
            out[...] = posterior.T @ (moments * (np.exp(evidence - either) / norm))
        # The gradient is that of the expected log likelihood under the posterior.
        squares, logs, count = np.split(sums, [len(bump), 2 * len(bump)], -1)
        errors = squares - 2 * mean * logs + mean**2 * count
        looser = (errors / variance - count) * loose / variance
        slope = ((logs - mean * count) / variance - looser) / expected
        weights = count.sum((0, 2)) - count.sum() * np.exp(prior)
        pulls = weights * (tails + 1) * offsets / (tails + offsets**2)
        gradient = [np.sum(slope * part) for part in parts]
        gradient += [pulls.sum() / spread, pulls @ offsets]
        # Under a very sharp PSF, a white scene could explain all the noise away.
        finest = np.array([read, gain, parts[2].min(), parts[3][bump.argmin()], 0, 0])
        shortfall = max(math.log(tuning.LEAST_NOISE / finest[:3].sum()), 0) * len(self._strongest)
        push = tuning.LEAST_NOISE_STIFFNESS * shortfall
        rise = 2 * push * finest / finest[:3].sum()
        return push * shortfall / len(self._strongest) - total, -np.array(gradient) - rise


def _bins(law: Array, stripes: tuple[float, ...]) -> Array:
    """Rows that average a block's power over rings, each halved by how much the blur passes."""
    # The taper spreads the block's mean, and any stripes, over the neighbouring frequencies.
    near_down, near_along = (np.abs(f) * BLOCK < 1.5 for f in (_DOWN, _ALONG))
    usable = ~(near_along & (near_down | bool(stripes[0])) | near_down & bool(stripes[1]))
    rings, bins = np.digitize(np.hypot(_DOWN, _ALONG) * BLOCK, _RINGS), []
    for ring in (usable & (rings == index) for index in np.unique(rings[usable])):
        passed = law[ring]
        weak = law <= np.median(passed)
        is_uneven = np.mean(law[ring & weak]) < tuning.UNEVEN_RING * np.mean(passed)
        bins += [ring & weak, ring & ~weak] if is_uneven else [ring]
    flat = np.reshape(bins, (len(bins), -1))
    return flat / flat.sum(1, keepdims=True)
