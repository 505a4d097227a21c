"""The Gaussian marginal likelihood of a PSF (Whittle's), with the scene integrated out.

The frames' spectra have the covariance ``V = exp(B b) signal + exp(D d) noise``, where `signal` is
that of `SpectralCovariance`. A scene's spectrum is no exact power law, nor is noise always white,
so b and d are nuisance parameters with priors. They are why a smooth MTF is uncertain,
and one with zeros is not.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from napari_convinv.estimation.fixed_patterns import stripe_variances
from napari_convinv.psf_fitting.parametrisation import Parametrisation
from napari_convinv.registration.covariance import SpectralCovariance, batched, mixed, product
from napari_convinv.registration.patches import (
    SMALLEST_FRAME,
    PatchGrid,
    adjoint,
    noise_variances,
    scene_amplitude,
)
from napari_convinv.registration.transform import common_area, without_outliers
from napari_convinv.tuning import Fitted

Array = np.ndarray


class SpectrumPrior(NamedTuple):
    """A Gaussian process for the logarithm of the scene's power, against that of the frequency."""

    slope: float
    """The mean exponent, beyond the number of axes."""
    slope_std: float
    roughness: float
    """The standard deviation of the exponent's random walk, over a factor of e in frequency."""
    anisotropy: float
    """That of the log power in each sector."""
    sector_slope: float
    """That of the exponent in each sector."""


SCENE_SPECTRUM: Fitted[SpectrumPrior] = SpectrumPrior(0.3, 0.2, 0.15, 0.7, 0.05)
NOISE_ROLLOFF_STD: Fitted[float] = 0.3
"""The prior on the roll-off of the noise's log power, from zero to the Nyquist frequency."""
_ROLLOFF_DOF = 6  # Heavy tails, since resampled noise falls a hundredfold.
_SECTORS, _KNOT_STEP, _REFERENCE_FREQUENCY = 8, 0.4, 0.1
_NOISE_STD, _LEVEL_STD, _STRIPE_DISCOUNT = 2.0, 10.0, 100.0
_INFORMATION_SAMPLES, _FEWEST_SAMPLES, _LEAST_INTERIOR = 260, 20, 0.02
_PATCH_SIDE, _WIDEST_PERIODIC = 96, 256
_VOLUME_PATCHES = (32, 48, 48), (16, 32, 32)
_QUICK_PATCH_SIDE, _QUICK_CYCLES = 64, 13
_HIGHEST_FREQUENCY, _MANY_BANDS_FREQUENCY = 0.47, 0.26


class Evaluation(NamedTuple):
    """The model at one value of the parameters. The matrices are ``(N, K, K)``."""

    cost: float
    """The negative log likelihood, with the nuisance parameters' prior."""
    scale: Array
    signal: Array
    noise: Array
    """``(N, K)``."""
    precision: Array
    """W, the inverse of V."""
    root: Array
    """The inverse of V's Cholesky factor, which whitens the spectra."""


class Gradient(NamedTuple):
    """That of the log likelihood."""

    nuisance: Array
    otfs: Array
    """With respect to the real and imaginary parts of `SpectralCovariance.otfs`."""
    bands: Array


def nuisance_cost(nuisance: Array) -> float:
    """The negative log of their prior: normal, but Student's t for the last, the noise roll-off."""
    rolloff = (_ROLLOFF_DOF + 1) / 2 * np.log1p(nuisance[-1] ** 2 / _ROLLOFF_DOF)
    return float(nuisance[:-1] @ nuisance[:-1] / 2 + rolloff)


def nuisance_precision(nuisance: Array) -> Array:
    """That of the Gaussian which has the same gradient here, as in reweighted least squares."""
    rolloff = (_ROLLOFF_DOF + 1) / (_ROLLOFF_DOF + nuisance[-1] ** 2)
    return np.append(np.ones(len(nuisance) - 1), rolloff)


def prepared_frames(frames: Array, bank: Array) -> Array | None:
    """The part that all frames saw, with its outliers inpainted; None if too little is left."""
    measured = [np.isfinite(frame).mean() for frame in frames]
    if min(frames.shape[-2:]) < SMALLEST_FRAME or min(measured, default=0) < 0.5:
        return None
    planes = common_area(without_outliers(frames, bank).reshape(-1, *frames.shape[-2:]))
    values = planes.reshape(*frames.shape[:-2], *planes.shape[1:])
    return values if min(values.shape[-2:]) >= SMALLEST_FRAME and values.any() else None


def fitting_patches(
    frame: tuple[int, ...], bank: Array, periodic: bool, quick: bool = False
) -> PatchGrid:
    """Half-overlapping patches that are wide enough for `bank`; or a small periodic frame whole."""
    is_large = bank.shape[0] * bank.shape[1] > 16 or (quick and bank.shape[1] > 1)
    periodic &= len(frame) == 2 and max(frame) <= _WIDEST_PERIODIC
    side = np.clip(min(bank.shape[-2:]), _PATCH_SIDE, 128 if is_large else 192)
    side = _QUICK_PATCH_SIDE if quick and not is_large and side == _PATCH_SIDE else side
    periodic &= not quick or is_large
    size = np.minimum(
        frame, frame if periodic else _VOLUME_PATCHES[quick] if len(frame) == 3 else side
    )
    counts = np.minimum(np.ceil(2 * (frame - size) / size).astype(int) + 1, 8)
    highest: Array | float = _HIGHEST_FREQUENCY
    if is_large:
        highest = _QUICK_CYCLES / size if quick else _MANY_BANDS_FREQUENCY
    return PatchGrid(frame, size, counts, np.maximum((highest * size).astype(int), 1), periodic)


class SceneLikelihood:
    """For complete frames ``(K, *frame)`` of about unit contrast.

    The frames were shrunk by `scales`, and still have the shifts and gains of `motion`. The
    nuisance parameters are in units of their prior's scale.
    """

    def __init__(
        self,
        frames: Array,
        patches: PatchGrid,
        scales: Array | None = None,
        motion: tuple[Array, Array] | None = None,
    ) -> None:
        self.patches, spectra = patches, patches.spectra(frames).astype(complex)
        self.frame_count = len(frames)
        self._scales = np.ones(len(frames)) if scales is None else scales
        self._factors: Array = scene_amplitude(axes := patches.grid.axes)
        if motion is not None:
            shifts, gains = motion
            phases = np.array([reduce(np.add.outer, map(np.multiply, axes, by)) for by in shifts])
            ramps = gains[:, None, None] * np.exp(-2j * np.pi * phases)
            self._factors = (self._factors * ramps)[:, None]
        # No patch counts for much more than a typical one, so that one bright star cannot decide.
        energies = np.mean(np.abs(spectra) ** 2, (0, 2))
        weights = 1 / (energies + np.quantile(energies, 0.75) + 1e-30)
        self._sample = (spectra * (weights / weights.sum())[:, None]).mT @ spectra.conj()
        lengths = 1 + np.ptp(patches.centres, axis=0) / patches.size
        self._count = 1.0 if patches.periodic else float(np.prod(lengths - 0.5))
        """The number of independent samples at each frequency."""
        self._power = np.einsum("nkk->n", self._sample).real[:, None] / len(frames)
        # Offsets of whole rows or columns put their power on the axes, which are then discounted.
        on_axes = np.abs(patches.cycles[:, -2:]).min(1) <= 1
        striped = any(stripe_variances(frames.reshape(-1, *frames.shape[-2:])))
        self._floor = _STRIPE_DISCOUNT * self._power * (on_axes & striped)[:, None]
        self._interior = 1.0 if patches.periodic else _interior_fraction(frames, patches.size)
        self._noise = noise_variances(frames.reshape(len(frames), -1, frames.shape[-1])) + 1e-10
        places = np.linspace(0, 1, _INFORMATION_SAMPLES, False) ** 2
        self.sampled = np.unique((places * len(spectra)).astype(int))
        """The frequencies of `information`: all of the lowest, and fewer and fewer of the rest."""
        cycles = patches.frequencies / (2 * np.pi)
        self._mean, self._scene_basis = _scene_basis(cycles)
        # Among several frames, a roll-off would soak up the PSF's error and be slow to let it go.
        rolloff = NOISE_ROLLOFF_STD * (1 - 4 * np.sum(cycles[:, -2:] ** 2, 1)) * (len(frames) == 1)
        self._noise_basis = np.c_[np.full(len(cycles), _NOISE_STD), rolloff]

    def weighted_otfs(self, family: Parametrisation, values: Array) -> Array:
        """``sqrt(P) H``, as `SpectralCovariance` takes it."""
        otfs = family.otfs(values, self.patches.grid, self._scales) * self._factors
        return np.ascontiguousarray(np.moveaxis(otfs, (0, 1), (-2, -1)), complex)

    def first_nuisance(self, model: SpectralCovariance) -> Array:
        """The prior's mean, at the level that gives the lowest frequencies their power."""
        nuisance = np.zeros(self._scene_basis.shape[1] + self._noise_basis.shape[1])
        found, expected = (np.einsum("nkk->n", x).real for x in (self._sample, model.signal))
        ratios = found / (expected * np.exp(self._mean) + 1e-30)
        nuisance[0] = np.log(ratios[: max(len(found) // 50, 8)].mean() + 1e-30) / _LEVEL_STD
        return nuisance

    def log_change(self, step: Array) -> float:
        """The most that a `step` of the nuisance parameters changes a log power."""
        scene, noise = np.split(step, [self._scene_basis.shape[1]])
        return float(np.abs([self._scene_basis @ scene, self._noise_basis @ noise]).max())

    def anisotropy(self) -> float:
        """The spread of the log power between directions, where blur hardly touches it."""
        cycles = self.patches.frequencies / (2 * np.pi)
        radius, sectors = np.linalg.norm(cycles, axis=1), _lateral_sectors(cycles)
        low = radius < max(_REFERENCE_FREQUENCY, np.sort(radius)[: 8 * _SECTORS][-1])
        logs = np.log(self._power[low, 0] * radius[low] ** 2 + 1e-30)
        return float(np.std([logs[sectors[low] == each].mean() for each in set(sectors[low])]))

    def doubt(self, at: Evaluation) -> str:
        """Why these frames cannot tell any PSF, or ""."""
        is_signal = np.einsum("nkk->n", at.signal).real > at.noise.sum(1)
        if self._count * is_signal.sum() < _FEWEST_SAMPLES:
            return "too little of the scene stands above the noise"
        # There the taper changes within a PSF's width, which fills in the MTF's zeros.
        return "the scene's detail is all at the frame's edge" * (self._interior < _LEAST_INTERIOR)

    def evaluate(self, model: SpectralCovariance, nuisance: Array, error: float) -> Evaluation:
        """The fraction `error` of the frames' power is taken to be model error, like noise."""
        scene, noise = np.split(nuisance, [self._scene_basis.shape[1]])
        scale = np.exp(self._mean + self._scene_basis @ scene)
        signal = model.signal * scale[:, None, None]
        noise = np.outer(np.exp(self._noise_basis @ noise), self._noise)
        if noise.shape[1] == 1:
            root = (signal.real + (noise + self._floor + error * self._power)[..., None]) ** -0.5
        else:
            total = signal.copy()
            total[:, *np.diag_indices(noise.shape[1])] += noise + self._floor + error * self._power
            root = batched(lambda each: np.linalg.inv(np.linalg.cholesky(each)), total)
        precision = product(adjoint(root), root)
        log_determinant = -2 * np.log(np.einsum("nkk->nk", root).real).sum()
        misfit = np.vdot(self._sample, precision).real
        cost = self._count * (log_determinant + misfit) + nuisance_cost(nuisance)
        return Evaluation(float(cost), scale, signal, noise, precision, root)

    def outer(self, at: Evaluation) -> Array:
        """The mean of ``W z z^H W`` over the patches."""
        return product(product(at.precision, self._sample), at.precision)

    def gradient(self, model: SpectralCovariance, at: Evaluation, in_full: bool) -> Gradient:
        """Unless `in_full`, that in the nuisance parameters alone."""
        residual = self._count * (self.outer(at) - at.precision)
        scene = np.einsum("nij,nji->n", at.signal, residual).real @ self._scene_basis
        noise = np.einsum("nkk,nk->n", residual.real, at.noise) @ self._noise_basis
        if not in_full:
            return Gradient(np.r_[scene, noise], np.empty(0), np.empty(0))
        through = product(
            self.patches.leakage_adjoint(residual * at.scale[:, None, None]), model.otfs
        )
        left, right = (x.reshape(-1, len(model.bands)) for x in (model.otfs, through))
        bands = (adjoint(left) @ right).real
        return Gradient(np.r_[scene, noise], 2 * mixed(through, model.bands), (bands + bands.T) / 2)

    def information(
        self, model: SpectralCovariance, at: Evaluation, changes: Array, with_bands: bool
    ) -> Array:
        """Fisher's information, ``sum tr(W dV_i W dV_j)``, with no leakage in the derivatives.

        Its parameters are the PSF's, whose OTFs have the derivatives `changes` at the frequencies
        `sampled`; then the nuisance parameters; and `with_bands`, the entries of C.
        """
        index, (count, own) = self.sampled, changes.shape[:2]
        weights, root = self._count * np.diff(index, append=len(at.scale)), at.root[index]
        noise = product(root * at.noise[index, None], adjoint(root))
        root = root * np.sqrt(at.scale[index])[:, None, None]
        otfs = product(root, self.patches.at_frequencies(model.otfs, index)).astype(np.complex64)
        right = adjoint(mixed(otfs, model.bands))
        half = product(product(root.astype(np.complex64)[:, None], changes), right[:, None])
        parts = [half + adjoint(half), product(otfs, right)[:, None], noise[:, None]]
        whitened = np.concatenate(parts, 1, dtype=np.complex64)
        flat = whitened.reshape(count, own + 2, -1).view(np.float32)
        traces = flat @ flat.mT * weights[:, None, None]
        bases = self._scene_basis[index], self._noise_basis[index]

        def summed(values: Array) -> Array:
            """From ``(frequencies, own + 2, n)`` to ``(parameters, n)``."""
            by_basis = (basis.T @ values[:, own + i] for i, basis in enumerate(bases))
            return np.vstack([values[:, :own].sum(0), *by_basis])

        columns = (traces[..., own + i, None] * basis[:, None] for i, basis in enumerate(bases))
        information = summed(np.concatenate([traces[..., :own], *columns], 2))
        if not with_bands:
            return information
        on_bands = batched(lambda h, x: (adjoint(h) @ x @ h).real, otfs[:, None], whitened)
        cross = summed(on_bands.reshape(count, own + 2, -1) * weights[:, None, None])
        gram = (adjoint(otfs) @ otfs).reshape(count, -1).astype(complex)
        pairs = ((gram.T * weights) @ gram.conj()).real.reshape(2 * model.bands.shape)
        return np.block(
            [[information, cross], [cross.T, pairs.swapaxes(1, 2).reshape(len(cross.T), -1)]]
        )


def _interior_fraction(frames: Array, size: Array) -> float:
    """How much of the gradients' energy the patches' tapers let through."""
    plane = frames.reshape(-1, *frames.shape[-2:]).mean(0)
    energy = np.sum(np.square(np.gradient(plane)), 0)
    depths = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 1 for n in plane.shape)
    down, across = (
        np.sin(np.pi * np.minimum(d / n, 0.5)) ** 4 for d, n in zip(depths, size[-2:], strict=True)
    )
    return float(down @ energy @ across / (energy.sum() + 1e-30))


def _lateral_sectors(cycles: Array) -> Array:
    angles = np.arctan2(cycles[:, -2], cycles[:, -1]) / np.pi
    return np.floor(angles * _SECTORS + 0.5).astype(int) % _SECTORS


def _scene_basis(cycles: Array) -> tuple[Array, Array]:
    """The mean of the scene's log power over `scene_amplitude`'s, and a basis for the rest."""
    prior, radius = SCENE_SPECTRUM, np.linalg.norm(cycles, axis=1)
    x = np.log(radius / _REFERENCE_FREQUENCY)
    knots = np.arange(np.ceil(x.min() / _KNOT_STEP), x.max() / _KNOT_STEP) * _KNOT_STEP
    hinges = np.maximum(np.where(knots < 0, -1, 1) * (x[:, None] - knots), 0)
    sectors = _lateral_sectors(cycles)
    if cycles.shape[1] == 3:
        elevation = np.minimum((4 * np.abs(cycles[:, 0]) / radius).astype(int), 3)
        sectors = np.where(elevation, _SECTORS - 1 + elevation, sectors)
    members = np.eye(sectors.max() + 1)[sectors]
    columns = (
        np.full(len(x), _LEVEL_STD),
        prior.slope_std * x,
        prior.roughness * _KNOT_STEP**0.5 * hinges,
        prior.anisotropy * members,
        prior.sector_slope * members * x[:, None],
    )
    return -(prior.slope + cycles.shape[1] - 2) * x, np.column_stack(columns)
