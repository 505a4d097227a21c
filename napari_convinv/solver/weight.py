"""Choosing the weight from the measurements alone.

Each rule scores a weight by how well its image predicts the measurements. The search starts at
the prior's own guess and doubles or halves it, each trial going on from the one before.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_convinv.priors.base import Prior, Scene
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

_FIRST_ITERATIONS, _ITERATIONS = 24, 12
_FARTHEST = 7
_HELD_OUT = 0.08
_PROBE = 0.2


class _Rule(ABC):
    def __init__(self, problem: Problem, prior: Prior, scene: Scene, weight: float) -> None:
        self.problem, self.seen, self.noise = problem, problem.observations, scene.noise
        self.random = np.random.default_rng(0)
        settings = Settings(prior=prior, adapt_penalty=False)
        self.runs = [
            Admm(problem, prior.terms(scene, weight), scene.image, settings, observations)
            for observations in self.datasets()
        ]

    def datasets(self) -> list:
        """The measurements to fit, one run for each."""
        return [self.seen]

    def predictions(self) -> list[np.ndarray]:
        return [self.seen.predict(self.problem.transfer, run.image) for run in self.runs]

    def mean(self, values: np.ndarray, where: np.ndarray) -> float:
        return float(np.mean(values, where=where, dtype=float))

    @abstractmethod
    def score(self) -> float:
        """Lower is better."""


class _Sure(_Rule):
    """Stein's unbiased estimate of ``|Hx - H truth|^2``; a second, nudged run gives its trace."""

    def datasets(self) -> list:
        values = self.seen.values
        signs = self.random.choice(np.array([-1, 1], values.dtype), values.shape)
        self.nudge = _PROBE * self.noise * signs
        return [self.seen, replace(self.seen, values=values + self.nudge)]

    def score(self) -> float:
        plain, nudged = self.predictions()
        response = 2 / _PROBE**2 * self.nudge * (nudged - plain)
        if self.seen.poisson_level:
            response *= self.seen.values / self.seen.poisson_level
        return self.mean((self.seen.values - plain) ** 2 + response, self.seen.valid)


class _CrossValidation(_Rule):
    """The error at pixels that the fit does not see."""

    def datasets(self) -> list:
        valid = self.seen.valid
        self.held = valid & (self.random.random(valid.shape) < _HELD_OUT)
        return [replace(self.seen, valid=valid & ~self.held)]

    def score(self) -> float:
        return self.mean((self.seen.values - self.predictions()[0]) ** 2, self.held)


class _Discrepancy(_Rule):
    """How far the residual is from being as large as the noise."""

    def score(self) -> float:
        residual = self.mean((self.seen.values - self.predictions()[0]) ** 2, self.seen.valid)
        return (residual - self.noise**2) ** 2


_RULES: dict[str, type[_Rule]] = {
    "sure": _Sure,
    "cross-validation": _CrossValidation,
    "discrepancy": _Discrepancy,
}


def choose_weight(
    problem: Problem, prior: Prior, scene: Scene, settings: Settings
) -> Generator[Step, None, float]:
    """Yield each step of the search, and return the weight."""
    guess, name = prior.guess_weight(scene), settings.weight_rule
    if name not in _RULES:
        return guess
    rule = _RULES[name](problem, prior, scene, guess)
    scores: dict[int, float] = {}
    at = target = 0
    while True:
        for run in rule.runs:
            if target != at:
                run.reweigh(2.0 ** (target - at))
        for _ in range(_ITERATIONS if scores else _FIRST_ITERATIONS):
            yield [run.step() for run in rule.runs][0]
        at, scores[target] = target, rule.score()
        best = min(scores, key=scores.__getitem__)
        untried = [near for near in (best + 1, best - 1) if near not in scores]
        if abs(best) == _FARTHEST:
            return guess * 2.0**best
        if not untried:
            below, here, above = (scores[best + offset] for offset in (-1, 0, 1))
            bend = below - 2 * here + above
            return guess * 2.0 ** (best + ((below - above) / (2 * bend) if bend > 0 else 0))
        target = untried[0]
