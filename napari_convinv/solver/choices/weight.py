"""Choosing the weight from the measurements alone.

A rule scores trial weights. The search starts at the prior's own guess, doubles or halves it
while the score improves, and ends at the bottom of a parabola through the best and its neighbours.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.detector import crop
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.terms import Regulariser
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings


class _Rule(ABC):
    def __init__(self, problem: Problem, scene: Scene) -> None:
        self.problem, self.scene, self.seen = problem, scene, problem.observations

    def datasets(self) -> list[Observations]:
        """The measurements to fit at each trial weight."""
        return [self.seen]

    @abstractmethod
    def score(self, *images: np.ndarray) -> float:
        """Of the image from each dataset; lower is better."""


class _Reference(_Rule):
    """The distance to the automatic prior's image, which stands in for the posterior mean.

    The expected squared error of any image is its distance to the posterior mean plus a
    constant. Unlike the other rules, this also sees errors that leave Hx unchanged.
    """

    def score(self, *images: np.ndarray) -> float:
        seen = crop(images[0], self.scene.frame), self.scene.seen
        trial, best = map(self.problem.feasible.project, seen)
        return float(np.mean((trial - best) ** 2, dtype=float))


class _Sure(_Rule):
    """Stein's unbiased estimate of ``|Hx - H truth|^2``; a second, nudged fit gives its trace."""

    def datasets(self) -> list[Observations]:
        values = self.seen.values
        signs = np.random.default_rng(0).choice(np.array([-1, 1], values.dtype), values.shape)
        self._nudge = tuning.NUDGE * self.scene.noise * signs
        return [self.seen, replace(self.seen, values=values + self._nudge)]

    def score(self, *images: np.ndarray) -> float:
        plain, nudged = map(self.seen.predict, images)
        response = 2 / tuning.NUDGE**2 * self._nudge * (nudged - plain)
        if self.scene.counts_photons:
            response *= self.seen.values / self.seen.values.mean()
        return _mean((self.seen.values - plain) ** 2 + response, self.seen.detector.valid)


class _CrossValidation(_Rule):
    """The error at pixels that the fit does not see."""

    def datasets(self) -> list[Observations]:
        valid = self.seen.detector.valid
        self._held = valid & (np.random.default_rng(0).random(valid.shape) < tuning.HELD_OUT)
        return [replace(self.seen, detector=replace(self.seen.detector, valid=valid & ~self._held))]

    def score(self, *images: np.ndarray) -> float:
        return _mean((self.seen.values - self.seen.predict(images[0])) ** 2, self._held)


class _Discrepancy(_Rule):
    """How far the residual is from being as large as the noise."""

    def score(self, *images: np.ndarray) -> float:
        residual = _mean(
            (self.seen.values - self.seen.predict(images[0])) ** 2, self.seen.detector.valid
        )
        return (residual - self.scene.noise**2) ** 2


def _mean(values: np.ndarray, where: np.ndarray) -> float:
    return float(np.sum(values, where=where, dtype=float) / max(where.sum(), 1))


_RULES: dict[str, type[_Rule]] = {
    "reference": _Reference,
    "sure": _Sure,
    "cross-validation": _CrossValidation,
    "discrepancy": _Discrepancy,
}


def searches(prior: Prior, rule: str) -> bool:
    """Whether weights are tried out. The reference rule leaves slow priors with their guess."""
    return rule != "noise" and (rule != "reference" or prior.searchable)


def search_weight(
    problem: Problem, prior: Prior, scene: Scene, name: str
) -> Generator[Step, None, float]:
    """Yield each step of a search by the named rule, from the automatic prior's `scene`."""
    guess, rule = prior.guess_weight(scene), _RULES[name](problem, scene)
    datasets, settings = rule.datasets(), Settings(adapt_penalty=False)
    scores: dict[float, float] = {}
    untried, stride = [0.0], 1.0
    while untried:
        images = []
        for seen in datasets:
            terms = Regulariser.of(prior.terms(scene, guess * 2.0 ** untried[0]))
            if terms.leading.adaptive:
                terms.leading.rescale(tuning.TRIAL_PENALTY)
            trial = replace(problem, observations=seen)
            admm = Admm(trial, terms, scene, settings, tuning.TRIAL_FIT_PENALTY)
            for _ in range(tuning.TRIAL_ITERATIONS):
                yield admm.step()
            images.append(admm.image)
            del admm, terms
        scores[untried[0]] = rule.score(*images)
        best = min(scores, key=scores.__getitem__)
        if abs(best) >= tuning.FARTHEST_TRIAL:
            return guess * 2.0**best
        if abs(best) >= tuning.FAR_TRIAL and best - stride in scores and best + stride in scores:
            stride = 0.5
        untried = [near for near in (best - stride, best + stride) if near not in scores]
    below, here, above = (scores[best + offset] for offset in (-stride, 0, stride))
    bend = below - 2 * here + above
    return guess * 2.0 ** (best + (stride * (below - above) / (2 * bend) if bend > 0 else 0))
