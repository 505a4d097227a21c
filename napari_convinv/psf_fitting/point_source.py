"""Phase retrieval from one pinhole, star or bead, by maximum likelihood.

    frame[k] = background[k] + sum over s of flux[s] * point_image(values, offsets)[k, s]

The values, each frame's offset and the fluxes are fitted by Levenberg-Marquardt, and each image's
background by variable projection. A search from several starts weighs the pixels by the data. The
last descents weigh them by the model, which is Fisher scoring for shot and read noise.
"""

from collections.abc import Generator, Iterator
from copy import copy
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg, ndimage, optimize

from napari_convinv.errors import ConvinvError
from napari_convinv.psf_fitting.parametrisation import (
    ParameterEstimate,
    Parametrisation,
    parameter_title,
)
from napari_convinv.psf_fitting.point_frames import (
    Noise,
    check_frames,
    cropped_to_source,
    smoothed,
)
from napari_convinv.registration.patches import second_differences
from napari_convinv.steps import Steps, map_yields

Array = np.ndarray
T = TypeVar("T")
Work = Generator[None, None, T]
"""Yields after each evaluation of the PSF."""

OFFSET_STD_PX = 3.0
"""The prior on the source's distance from where the matched filter found it."""
GOOD_FIT, POOR_FIT = 0.002, 0.15
"""The parts of the weighted signal left unexplained that end the search, and that void the fit."""
DETECTION_CHI2 = 200.0
"""The least that a source must explain."""
IMPLAUSIBLE_SIGMAS = 8.0
"""Of a value's prior."""
RESOLVED_PEAK = 0.7
"""A source is resolved if its size leaves less than this of a point's peak."""
_SAME_MINIMUM = 0.2
_RESTARTS, _ITERATIONS, _STEP, _TILE = 12, 25, 0.01, 4


class _State(NamedTuple):
    x: Array
    """The values, then the offsets, each from its start and in units of its prior."""
    fluxes: Array
    bank: Array

    @property
    def signal(self) -> Array:
        return np.einsum("s,ks...->k...", self.fluxes.astype(self.bank.dtype), self.bank)


class _Problem:
    """Penalised, weighted least squares on frames that were cropped to the model's window."""

    def __init__(self, frames: Array, model: Parametrisation) -> None:
        self.frames, self.model, self.size = frames, model, len(model.start)
        self._data = np.nan_to_num(frames)
        offsets = np.repeat(np.eye(len(frames), dtype=bool), frames.ndim - 1, 0)
        self.acts_on = np.vstack([np.ones((self.size, len(frames)), bool), offsets])
        """Whether each element of x changes each frame; narrowed by the first derivatives."""
        self._probed = np.arange(len(self.acts_on)) >= self.size
        self.length = len(self.acts_on)
        self.weigh(smoothed(frames), frames)

    def weigh(self, level: Array, residual: Array) -> None:
        weights = Noise.of(residual, level).weights(level)
        self._roots = np.sqrt(weights * np.isfinite(self.frames)).astype("f4")
        norms = np.linalg.norm(self._roots, axis=(-2, -1), keepdims=True)
        self._flat = self._roots / np.where(norms, norms, 1)

    def values(self, x: Array) -> Array:
        return self.model.start + self.model.prior_std * x[: self.size]

    def state(self, x: Array) -> _State:
        return self.with_fluxes(x, self._bank(x))

    def with_fluxes(self, x: Array, bank: Array) -> _State:
        """By non-negative least squares."""
        data = self._whitened(self._data)
        gram, products = 0.0, 0.0
        for k, psfs in enumerate(bank):
            rows = self._whitened(psfs, k).reshape(len(psfs), -1).astype(float)
            gram, products = gram + rows @ rows.T, products + rows @ data[k].ravel()
        root = linalg.cholesky(gram + (1e-10 * np.trace(gram) + 1e-30) * np.eye(bank.shape[1]))
        return _State(x, optimize.nnls(root, linalg.solve(root.T, products))[0], bank)

    def residual(self, state: _State) -> Array:
        return self._whitened(self._data - state.signal)

    def cost(self, state: _State) -> float:
        """Minus twice the log posterior."""
        return float(np.sum(self.residual(state) ** 2) + state.x @ state.x)

    def explained(self, state: _State) -> float:
        return float(np.sum(self._whitened(state.signal) ** 2))

    def unexplained(self, state: _State) -> float:
        """The residual's power beyond its noise, as a part of the signal's."""
        residual = np.where(np.isfinite(self.frames), self.residual(state), np.nan)
        pixels = np.isfinite(residual).sum()
        noise = np.nanmean(second_differences(residual) ** 2) * (pixels + 5 * np.sqrt(pixels))
        excess = max(np.nansum(residual**2) - noise, 0)
        return float(excess / (excess + self.explained(state) + 1e-30))

    def jacobian(self, state: _State, free: Array) -> Work[list[tuple[Array, Array]]]:
        """For each frame, the unknowns that change it and its whitened derivatives by them.

        The fluxes follow x. Those of x that act on different frames share a finite difference
        (Curtis, Powell and Reid).
        """
        signal = state.signal
        columns = [dict(enumerate(psfs, self.length)) for psfs in state.bank]
        for group in self._groups(free):
            x = state.x.copy()
            x[group] += _STEP
            slopes = (state._replace(bank=self._bank(x)).signal - signal) / _STEP
            if not self._probed[group[0]] and state.fluxes.any():
                changed = slopes.reshape(len(slopes), -1).any(1)
                self.acts_on[group[0]], self._probed[group[0]] = changed, changed.any()
                self.acts_on[group[0]] |= not changed.any()
            for index in group:
                for k in np.flatnonzero(self.acts_on[index]):
                    columns[k][index] = slopes[k]
            yield
        return [
            (np.array(list(each)), self._whitened(np.array(list(each.values()), "f4"), k))
            for k, each in enumerate(columns)
        ]

    def curvature(self, jacobian: list[tuple[Array, Array]], bands: int) -> Array:
        """The Fisher information on x, with the fluxes marginalised."""
        total = np.zeros([self.length + bands] * 2)
        for indices, slopes in jacobian:
            rows = slopes.reshape(len(slopes), -1).astype(float)
            total[np.ix_(indices, indices)] += rows @ rows.T
        n = self.length
        return (
            total[:n, :n] - total[:n, n:] @ linalg.pinvh(total[n:, n:], rtol=1e-10) @ total[n:, :n]
        )

    def scores(self, jacobian: list[tuple[Array, Array]], state: _State) -> Array:
        """Each tile's part of the log likelihood's gradient, as ``(x, tiles)``."""
        parts = []
        for (indices, slopes), residual in zip(jacobian, self.residual(state), strict=True):
            tiles = slopes * residual.astype("f4")
            for axis in (-1, -2):
                tiles = np.add.reduceat(tiles, np.arange(0, tiles.shape[axis], _TILE), axis)
            parts.append(part := np.zeros((self.length + len(state.fluxes), tiles[0].size)))
            part[indices] = tiles.reshape(len(tiles), -1)
        return np.hstack(parts)[: self.length]

    def descend(self, state: _State, free: Array, tolerance: float) -> Work[_State]:
        """Levenberg-Marquardt, until a step gains under `tolerance` of the misfit, or 0.5."""
        cost, damping, moved = self.cost(state), 0.0, np.inf
        for _ in range(_ITERATIONS):
            # Derivatives are kept while they hold, since each costs an evaluation of the PSF.
            if is_fresh := moved > 0.15:
                jacobian, moved = (yield from self.jacobian(state, free)), 0.0
                curvature = self.curvature(jacobian, len(state.fluxes)) + np.eye(self.length)
            gradient = (self.scores(jacobian, state).sum(1) - state.x) * free
            for _ in range(6 if is_fresh else 1):
                step = linalg.solve(
                    curvature + damping * np.eye(self.length), gradient, assume_a="pos"
                )
                step /= max(1, np.abs(step).max())
                try:
                    trial = self.state(state.x + step)
                except ConvinvError:
                    trial = state
                yield
                if (gain := cost - self.cost(trial)) > 0:
                    state, cost, damping = trial, cost - gain, damping / 5
                    break
                damping = max(5 * damping, step @ curvature @ step / (step @ step + 1e-30))
            is_done = gain < max(0.5, tolerance * (cost - np.isfinite(self.frames).sum()))
            if is_done and (is_fresh or gain > 0):
                break
            moved += np.abs(step[: self.size]).max(initial=0) if gain > 0 else np.inf
        return state

    def _bank(self, x: Array) -> Array:
        offsets = OFFSET_STD_PX * x[self.size :].reshape(len(self.frames), -1)
        return self.model.point_image(self.values(x), offsets)

    def _whitened(self, images: Array, k: int | slice = slice(None)) -> Array:
        """Over the noise, and with each image's best constant taken out."""
        images, flat = images * self._roots[k], self._flat[k]
        return images - flat * np.einsum("...ij,...ij->...", images, flat)[..., None, None]

    def _groups(self, free: Array) -> list[list[int]]:
        groups: list[list[int]] = []
        for index in np.flatnonzero(free).tolist():
            apart = (g for g in groups if not (self.acts_on[g] & self.acts_on[index]).any())
            if (group := next(apart, None)) is None:
                groups.append([index])
            else:
                group.append(index)
        return groups


def fit_point_source(frames: Array, model: Parametrisation) -> Steps[ParameterEstimate]:
    """Fit `model` to the frames of one unresolved source.

    `frames` is ``(K, rows, cols)`` or ``(1, planes, rows, cols)``, of any size, in any unit and on
    any background, with NaN where a pixel is left out.
    """
    frames, bank = np.asarray(frames, float), model.bank(model.start)
    check_frames(frames, bank)
    crops = yield from map_yields(cropped_to_source(frames, bank), lambda done: 0.05 * done)
    # The number of evaluations is not known, so the fraction nears 1 as they go on.
    done, usual = count(1), 20 * (len(model.start) + 3)
    work = _estimate(_Problem(crops, model))
    estimate = yield from map_yields(work, lambda _: 1 - 0.95 / (1 + next(done) / usual) ** 2)
    yield 1.0
    return estimate


def _estimate(problem: _Problem) -> Work[ParameterEstimate]:
    size, index = problem.size, np.arange(problem.length)
    everything, offsets = index >= 0, index >= size
    start = yield from problem.descend(problem.state(np.zeros(problem.length)), offsets, 0.01)
    state = yield from _search(problem, start, offsets | (index < size - problem.model.refinements))
    for _ in range(2):
        problem.weigh(state.signal, problem.frames - state.signal)
        state = yield from problem.descend(problem.state(state.x), everything, 0.002)
    jacobian = yield from problem.jacobian(state, everything)
    information, unit = problem.curvature(jacobian, len(state.fluxes)), np.eye(problem.length)
    inflation = _inflation(information + unit, problem.scores(jacobian, state), size)
    covariance = linalg.inv(information / inflation + unit)[:size, :size]
    start = yield from problem.descend(problem.state(start.x), offsets, 0.01)
    start_chi2, chi2 = (np.sum(problem.residual(each) ** 2) for each in (start, state))
    doubt = _doubt(problem, state, inflation)
    if not doubt and np.diag(covariance).min() > 0.25:
        doubt = "the source is too faint to separate the parameters"
    return ParameterEstimate(
        problem.values(state.x),
        covariance * np.outer(problem.model.prior_std, problem.model.prior_std),
        float(start_chi2 - chi2) / (2 * inflation),
        doubt,
    )


def _doubt(problem: _Problem, fit: _State, inflation: float) -> str:
    """Why the frames do not show one point. The data sets the weights, as the fit may be wrong."""
    problem.weigh(smoothed(problem.frames), problem.frames - fit.signal)
    sigmas = np.abs(fit.x[: problem.size])
    if problem.explained(fit) < DETECTION_CHI2:
        return "no point source stands clear of the noise"
    if (part := problem.unexplained(fit)) > POOR_FIT:
        return (
            f"one point leaves {part:.0%} of the signal unexplained, so the scene is extended or "
            "the instrument does not match its model"
        )
    if _is_resolved(problem, problem.with_fluxes(fit.x, fit.bank), 10 * inflation):
        return "a larger source explains the frames better than an aberration does"
    if sigmas.max() > IMPLAUSIBLE_SIGMAS:
        return (
            "one point would need an implausible "
            f"{parameter_title(problem.model.names[sigmas.argmax()])}"
        )
    return ""


def _search(problem: _Problem, start: _State, free: Array) -> Work[_State]:
    """The best of several descents. It ends at a good fit, or at one that was found three times."""
    best = yield from _descend_with_twins(problem, start, free)
    found = 1
    for values in _restarts(problem.size):
        judge = copy(problem)
        judge.weigh(best.signal, problem.frames - best.signal)
        if judge.unexplained(judge.with_fluxes(best.x, best.bank)) < GOOD_FIT or found == 3:
            break
        x = np.where(free, np.r_[values, start.x[problem.size :]], 0)
        try:
            trial = yield from _descend_with_twins(problem, problem.state(x), free)
        except ConvinvError:
            continue
        if np.abs(trial.x - best.x)[: problem.size].max() < _SAME_MINIMUM:
            found += 1
        elif problem.cost(trial) < problem.cost(best):
            found = 1
        best = min(best, trial, key=problem.cost)
    return best


def _descend_with_twins(problem: _Problem, start: _State, free: Array) -> Work[_State]:
    """Descend, then try each frame's own values with the other sign, as defocus nearly allows."""
    state = yield from problem.descend(start, free, 0.02)
    local = free & (problem.acts_on.sum(1) == 1) & (len(problem.frames) > 1)
    mirrored = local & (np.arange(problem.length) < problem.size)
    if not mirrored.any():
        return state
    twin = problem.state(np.where(mirrored, -state.x, state.x))
    twin = yield from problem.descend(twin, local, 0.02)
    costs = [[np.sum(frame**2) for frame in problem.residual(each)] for each in (twin, state)]
    is_better = np.less(costs[0], costs[1])
    taken = local & problem.acts_on[:, is_better].any(1)
    if np.abs(twin.x - state.x)[taken].max(initial=0) < _SAME_MINIMUM:
        return state
    mixed = yield from problem.descend(problem.state(np.where(taken, twin.x, state.x)), free, 0.02)
    return min(state, mixed, key=problem.cost)


def _is_resolved(problem: _Problem, fit: _State, margin: float) -> bool:
    """Whether a Gaussian source, with none or half of the fit's change, beats `fit` by `margin`."""
    for part in (0, 0.5):
        x = np.r_[part * fit.x[: problem.size], fit.x[problem.size :]]
        point = problem.state(x).signal[:, None]

        def blurred(log_sigma: float, x: Array = x, point: Array = point) -> _State:
            bank = ndimage.gaussian_filter(point, np.exp(log_sigma), axes=(-2, -1))
            return problem.with_fluxes(x, bank)

        found = optimize.minimize_scalar(
            lambda each: problem.cost(blurred(each)), bounds=(-1, 3), options={"xatol": 0.005}
        )
        is_wide = blurred(found.x).bank.max() < RESOLVED_PEAK * point.max()
        if is_wide and found.fun < problem.cost(fit) - margin:
            return True
    return False


def _restarts(size: int) -> Iterator[Array]:
    """Antithetic draws from the prior, so that every term is tried with either sign."""
    for draw in np.random.default_rng(0).standard_normal((_RESTARTS // 2, size)):
        yield from (draw, -draw)


def _inflation(curvature: Array, scores: Array, size: int) -> float:
    """The cluster-robust (sandwich) variance of the values over their nominal one; at least 1."""
    inverse = linalg.inv(curvature)
    robust = np.sum((inverse[:size] @ scores) ** 2, 1)
    return max(1.0, float(np.mean(robust / np.diag(inverse)[:size])))
