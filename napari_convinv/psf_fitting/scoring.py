"""Fitting a parametrised PSF to the frames of an unknown scene, by Fisher scoring.

The PSF's parameters, the nuisance parameters and a square root of the band covariance C are all
found together. Taking turns would stall, since a common defocus trades against a shift of C.
"""

from copy import copy
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import linalg

from napari_convinv.psf_fitting.likelihood import Evaluation, SceneLikelihood, nuisance_precision
from napari_convinv.psf_fitting.parametrisation import ParameterEstimate, Parametrisation
from napari_convinv.registration.covariance import SpectralCovariance
from napari_convinv.steps import Steps
from napari_convinv.tuning import Fitted

Array = np.ndarray

STANDARD_ERROR_FACTOR: Fitted[float] = 2.5
"""The true errors over Fisher's, on scenes that are neither Gaussian nor stationary."""
# These are in standard deviations of the prior.
_DIFFERENCE_STEP, _STALE_STEP = 0.01, 0.35
_MOST_ITERATIONS, _BACKTRACKS, _TOLERANCE = 25, 4, 0.03
_LARGEST_LOG_CHANGE, _RIDGE, _WEAK = 3.0, 1e-6, 1e-2
# The model error allowed for, as a fraction of the power. It falls as the PSF improves: otherwise
# the lowest frequencies, where H is nearly singular, would trap the fit.
_FIRST_ERROR, _TESTED_ERROR, _LAST_ERROR, _ERROR_FALL = 1e-3, 1e-4, 1e-6, 0.1
_FINALISTS = 3


class _Point(NamedTuple):
    """One value of all the parameters."""

    own: Array
    """The PSF's, about their start and in units of their prior."""
    nuisance: Array
    model: SpectralCovariance
    at: Evaluation
    cost: float
    """The negative log posterior."""


class SceneFit:
    """The posterior of one `Parametrisation` under one `SceneLikelihood`."""

    def __init__(self, likelihood: SceneLikelihood, family: Parametrisation) -> None:
        self._likelihood, self._family = likelihood, family
        self._prior = np.linalg.inv(family.prior_correlation)
        self._error = _FIRST_ERROR if likelihood.frame_count > 1 else _LAST_ERROR
        self.cost = np.inf
        """The negative log posterior at the mode, once that is found."""

    def steps(self, iterations: int = _MOST_ITERATIONS) -> Steps[ParameterEstimate]:
        """Fit the scene's statistics at the start, try the candidates, and refine the best."""
        family, start = self._family, (yield from self._at_start())
        best: list[_Point] = []
        for own in ((values - family.start) / family.prior_std for values in family.candidates()):
            if own.any():
                yield 0.0
                # A wrong start distorts the nuisance parameters, so each begins from their prior.
                best.append(self._step(self._step(self._at(own, None, start.model.bands), []), []))
                best = sorted(best, key=attrgetter("cost"))[:_FINALISTS]
        finalists = (self._step(self._step(each, []), []) for each in best)
        point = min([start, *finalists], key=attrgetter("cost"))
        changes: list[Array] = []
        gain = start.cost - point.cost
        differenced_at, tolerance = point.own, _TOLERANCE * len(point.own) ** 1.5
        for count in range(iterations):
            if np.abs(point.own - differenced_at)[family.frame_of < 0].max() > _STALE_STEP:
                changes, differenced_at = [], point.own
            changes = yield from self._differences(point, changes, 1 - 0.8**count)
            before, point = point.cost, self._step(point, changes)
            gain += before - point.cost
            if self._error > _LAST_ERROR:
                self._error = max(self._error * _ERROR_FALL, _LAST_ERROR)
                point = self._evaluated(point.own, point.nuisance, point.model)
            elif before - point.cost < tolerance:
                break
        std, self.cost = family.prior_std, point.cost
        marginal = np.linalg.inv(self._newton(point, changes)[1])[: len(std), : len(std)]
        information = (np.linalg.inv(marginal) - self._prior) / STANDARD_ERROR_FACTOR**2
        covariance = np.linalg.inv(information + self._prior)
        values = family.start + family.prior_std * point.own
        doubt = family.doubt(self._likelihood.frame_count, point.model.bands)
        doubt = self._likelihood.doubt(point.at) or doubt
        return ParameterEstimate(values, covariance * np.outer(std, std), gain, doubt)

    def score_test(self) -> Steps[float]:
        """Rao's statistic against the start, for each parameter: about 1 if the start is right."""
        self._error = _TESTED_ERROR
        start = yield from self._at_start()
        score, information = self._newton(start, (yield from self._differences(start, [], 0.0)))
        count, covariance = len(start.own), np.linalg.inv(information)
        step = covariance[:count] @ score
        return float(step @ np.linalg.solve(covariance[:count, :count], step) / count)

    def _at_start(self) -> Steps[_Point]:
        point = self._at(0 * self._family.start)
        for _ in range(3 if len(point.model.bands) == 1 else 5):
            yield 0.0
            point = self._step(self._with_bands_updated(point), [])
        return point

    def _otfs(self, own: Array) -> Array:
        values = self._family.start + self._family.prior_std * own
        return self._likelihood.weighted_otfs(self._family, values)

    def _at(self, own: Array, nuisance: Array | None = None, bands: Array | None = None) -> _Point:
        model = SpectralCovariance(self._otfs(own), self._likelihood.patches, bands)
        if nuisance is None:
            nuisance = self._likelihood.first_nuisance(model)
        return self._evaluated(own, nuisance, model)

    def _evaluated(self, own: Array, nuisance: Array, model: SpectralCovariance) -> _Point:
        at = self._likelihood.evaluate(model, nuisance, self._error)
        return _Point(own, nuisance, model, at, at.cost + float(own @ self._prior @ own) / 2)

    def _with_bands_updated(self, point: _Point) -> _Point:
        """The fixed-point update shrinks C's small eigenvalues sooner than scoring does."""
        if len(point.model.bands) == 1:
            return point
        model, at = copy(point.model), point.at
        model.update_bands(self._likelihood.outer(at), at.precision, at.scale, 2 * _RIDGE)
        return self._evaluated(point.own, point.nuisance, model)

    def _differences(self, point: _Point, known: list[Array], done: float) -> Steps[list[Array]]:
        """The OTFs' derivatives. Those for single frames share one difference, made anew."""
        frames, changes, by_frame = self._family.frame_of, [], None
        for index, frame in enumerate(frames):
            change = by_frame if frame >= 0 else known[index] if known else None
            if change is None:
                yield done
                moved = frames >= 0 if frame >= 0 else np.arange(len(frames)) == index
                change = self._otfs(point.own + _DIFFERENCE_STEP * moved) - point.model.otfs
                change = (change / _DIFFERENCE_STEP).astype(np.complex64)
            by_frame = change if frame >= 0 else by_frame
            changes.append(change)
        return changes

    def _newton(self, point: _Point, changes: list[Array]) -> tuple[Array, Array]:
        """The log posterior's gradient and information. With no `changes`, the PSF is held."""
        likelihood, model, count = self._likelihood, point.model, len(changes)
        gradient, prior = likelihood.gradient(model, point.at, bool(changes)), self._prior[:count]
        sampled = np.zeros((len(likelihood.sampled), count, *model.otfs.shape[-2:]), np.complex64)
        weights = nuisance_precision(point.nuisance)
        score = np.r_[-prior @ point.own, gradient.nuisance - weights * point.nuisance]
        for index, (change, frame) in enumerate(zip(changes, self._family.frame_of, strict=False)):
            rows = np.s_[..., slice(frame, frame + 1) if frame >= 0 else slice(None), :]
            score[index] += np.vdot(gradient.otfs[rows], change[rows]).real
            sampled[:, index][rows] = model.patches.at_frequencies(change[rows], likelihood.sampled)
        root, free = _band_root(model.bands, bool(changes))
        information = likelihood.information(model, point.at, sampled, bool(free.any()))
        prior = linalg.block_diag(prior[:, :count], np.diag(weights))
        if not free.any():
            return score, information + prior
        identity, kept = np.eye(len(root)), free.ravel()
        jacobian = np.einsum("ai,bj->abij", identity, root)
        jacobian = (jacobian + jacobian.swapaxes(0, 1)).reshape(root.size, -1)[:, kept]
        transform = linalg.block_diag(np.eye(len(score)), jacobian)
        # In C's weak components the curvature is that of the squaring (Burer and Monteiro).
        values, vectors = np.linalg.eigh(gradient.bands)
        weak = np.linalg.inv(identity + model.bands / (_WEAK * np.trace(model.bands)))
        squaring = np.kron(2 * vectors * np.abs(values) @ vectors.T + identity, weak)
        prior = linalg.block_diag(prior, squaring[np.ix_(kept, kept)])
        score = np.r_[score, gradient.bands.ravel() @ jacobian]
        return score, transform.T @ information @ transform + prior

    def _step(self, point: _Point, changes: list[Array]) -> _Point:
        """One scoring step, with backtracking."""
        score, information = self._newton(point, changes)
        step, count = np.linalg.solve(information, score), len(changes)
        log_change = self._likelihood.log_change(step[count:][: len(point.nuisance)])
        step /= max(1, np.abs(step[:count]).max(initial=0), log_change / _LARGEST_LOG_CHANGE)
        root, free = _band_root(point.model.bands, bool(changes))
        for _ in range(_BACKTRACKS):
            own, nuisance, entries = np.split(step, [count, count + len(point.nuisance)])
            if changes:
                moved = root.copy()
                moved[free] += entries
                bands = moved @ moved.T + _RIDGE * np.eye(len(root))
                trial = self._at(point.own + own, point.nuisance + nuisance, bands)
            else:
                trial = self._evaluated(point.own, point.nuisance + nuisance, point.model)
            if trial.cost < point.cost:
                return trial
            step /= 3
        return point


def _band_root(bands: Array, is_fitted: bool) -> tuple[Array, Array]:
    """The square root of C less its ridge, and which of its entries are fitted."""
    values, vectors = np.linalg.eigh(bands)
    root = vectors * np.sqrt(np.maximum(values - _RIDGE, 0)) @ vectors.T
    return root, (bands != 0) & is_fitted & (len(bands) > 1)
