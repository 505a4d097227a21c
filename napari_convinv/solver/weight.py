"""Choosing the weight from the measurements alone.

A rule scores trial weights. The search starts at the prior's own guess, doubles or halves it
while the score improves, and ends at the bottom of a parabola through the best and its neighbours.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_convinv.model.fidelity import Observations
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.solver.start import roughly_solved

_ITERATIONS = 30
_FARTHEST = 7
# This many doublings from its guess, a prior fits the scene badly and the score is lopsided.
_FAR = 2
_HELD_OUT = 0.08
_NUDGE = 0.2
# A lower penalty than usual hurries the broad shapes, on which a trial's error mostly depends.
_TRIAL_PENALTY = 0.35
# A trial starts from a good image, and under the usual soft split v = Hx a small weight would
# win by never leaving it. A stiff one holds the unmeasured pixels there instead.
_TRIAL_FIT_PENALTY = 0.5


class _Rule(ABC):
    def __init__(self, problem: Problem, scene: Scene) -> None:
        self.problem, self.scene, self.seen = problem, scene, problem.observations

    def datasets(self) -> list[Observations]:
        """The measurements to fit at each trial weight."""
        return [self.seen]

    def predicted(self, image: np.ndarray) -> np.ndarray:
        return self.seen.predict(self.problem.transfer, image)

    @abstractmethod
    def score(self, *images: np.ndarray) -> float:
        """Of the image from each dataset; lower is better."""


class _Reference(_Rule):
    """The distance to the automatic prior's image, which stands in for the posterior mean.

    The expected squared error of any image is its distance to the posterior mean plus a
    constant. Unlike the other rules, this also sees errors that leave Hx unchanged.
    """

    def score(self, *images: np.ndarray) -> float:
        trial, best = (self.problem.feasible.project(x) for x in (images[0], self.scene.image))
        return float(np.mean((trial - best) ** 2, dtype=float))


class _Sure(_Rule):
    """Stein's unbiased estimate of ``|Hx - H truth|^2``; a second, nudged fit gives its trace."""

    def datasets(self) -> list[Observations]:
        values = self.seen.values
        signs = np.random.default_rng(0).choice(np.array([-1, 1], values.dtype), values.shape)
        self._nudge = _NUDGE * self.scene.noise * signs
        return [self.seen, replace(self.seen, values=values + self._nudge)]

    def score(self, *images: np.ndarray) -> float:
        plain, nudged = map(self.predicted, images)
        response = 2 / _NUDGE**2 * self._nudge * (nudged - plain)
        if self.seen.poisson_level:
            response *= self.seen.values / self.seen.values.mean()
        return _mean((self.seen.values - plain) ** 2 + response, self.seen.valid)


class _CrossValidation(_Rule):
    """The error at pixels that the fit does not see."""

    def datasets(self) -> list[Observations]:
        valid = self.seen.valid
        self._held = valid & (np.random.default_rng(0).random(valid.shape) < _HELD_OUT)
        return [replace(self.seen, valid=valid & ~self._held)]

    def score(self, *images: np.ndarray) -> float:
        return _mean((self.seen.values - self.predicted(images[0])) ** 2, self._held)


class _Discrepancy(_Rule):
    """How far the residual is from being as large as the noise."""

    def score(self, *images: np.ndarray) -> float:
        residual = _mean((self.seen.values - self.predicted(images[0])) ** 2, self.seen.valid)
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


def choose_weight(
    problem: Problem, prior: Prior, scene: Scene, name: str
) -> Generator[Step, None, float]:
    """Yield each step of the search by the named rule, and return the weight."""
    if not searches(prior, name):
        return prior.guess_weight(scene)
    scene = yield from roughly_solved(problem, Automatic(), hurried=True)
    guess, rule = prior.guess_weight(scene), _RULES[name](problem, scene)
    datasets, settings = rule.datasets(), Settings(adapt_penalty=False)
    scores: dict[float, float] = {}
    untried, stride = [0.0], 1.0
    while untried:
        images = []
        for seen in datasets:
            terms = prior.terms(scene, guess * 2.0 ** untried[0])
            if terms[0].adaptive:
                terms[0].rescale(_TRIAL_PENALTY)
            admm = Admm(problem, terms, scene.image, settings, seen, _TRIAL_FIT_PENALTY)
            for _ in range(_ITERATIONS):
                yield admm.step()
            images.append(admm.image)
            del admm, terms
        scores[untried[0]] = rule.score(*images)
        best = min(scores, key=scores.__getitem__)
        if abs(best) >= _FARTHEST:
            return guess * 2.0**best
        if abs(best) >= _FAR and best - stride in scores and best + stride in scores:
            stride = 0.5
        untried = [near for near in (best - stride, best + stride) if near not in scores]
    below, here, above = (scores[best + offset] for offset in (-stride, 0, stride))
    bend = below - 2 * here + above
    return guess * 2.0 ** (best + (stride * (below - above) / (2 * bend) if bend > 0 else 0))
