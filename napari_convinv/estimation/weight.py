"""Choosing the regularisation weight from the measurements alone.

A rule scores trial weights. The search starts at the prior's own guess, doubles or halves it
while the score improves, and ends at the minimum of a parabola through the best and its neighbours.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_convinv.model.fidelity import Observations
from napari_convinv.model.operators import crop
from napari_convinv.model.terms import Regulariser
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted

TRIAL_ITERATIONS: Fitted[int] = 30
"""More gives truer scores, and a slower search."""
FAR_TRIAL: Fitted[int] = 3
FARTHEST_TRIAL: Fitted[int] = 7
"""In doublings from the guess: where half steps begin, and where the search ends."""
TRIAL_PENALTY: Fitted[float] = 0.35
"""Of the usual penalty. With more, fine detail converges sooner, and coarse structure later."""
TRIAL_DATA_PENALTY: Fitted[float] = 0.5
"""That of v = Hx. It is high, or a small weight would win by never leaving the good start."""
HELD_OUT: Fitted[float] = 0.08
"""The fraction of pixels. More gives a steadier score, of a fit that is less like the real one."""
PROBE_SIZE: Fitted[float] = 0.2
"""Monte Carlo SURE's perturbation, in noise levels. More has less rounding error, and more bias."""


class _Rule(ABC):
    def __init__(self, problem: Problem, context: PriorContext) -> None:
        self.problem, self.context, self.observations = problem, context, problem.observations

    def datasets(self) -> list[Observations]:
        """The measurements to fit at each trial weight."""
        return [self.observations]

    @abstractmethod
    def score(self, *images: np.ndarray) -> float:
        """Of the image from each dataset; lower is better."""


class _Reference(_Rule):
    """The distance to the automatic prior's image, which stands in for the posterior mean.

    The expected squared error of any image is its distance to the posterior mean plus a
    constant. Unlike the other rules, this also sees errors that leave Hx unchanged.
    """

    def score(self, *images: np.ndarray) -> float:
        pair = crop(images[0], self.context.frame), self.context.cropped
        trial, best = map(self.problem.feasible.project, pair)
        return float(np.mean((trial - best) ** 2, dtype=float))


class _Sure(_Rule):
    """Monte Carlo SURE for ``|Hx - H truth|^2``: a second, perturbed fit gives the divergence."""

    def datasets(self) -> list[Observations]:
        values = self.observations.values
        signs = np.random.default_rng(0).choice(np.array([-1, 1], values.dtype), values.shape)
        self._probe = PROBE_SIZE * self.context.noise * signs
        return [self.observations, replace(self.observations, values=values + self._probe)]

    def score(self, *images: np.ndarray) -> float:
        plain, perturbed = map(self.observations.model.apply, images)
        response = 2 / PROBE_SIZE**2 * self._probe * (perturbed - plain)
        if self.context.has_shot_noise:
            response *= self.observations.values / self.observations.values.mean()
        return _mean((self.observations.values - plain) ** 2 + response, self.observations.valid)


class _CrossValidation(_Rule):
    """The prediction error at held-out pixels."""

    def datasets(self) -> list[Observations]:
        valid = self.observations.valid
        self._held = valid & (np.random.default_rng(0).random(valid.shape) < HELD_OUT)
        return [replace(self.observations, valid=valid & ~self._held)]

    def score(self, *images: np.ndarray) -> float:
        return _mean(
            (self.observations.values - self.observations.model.apply(images[0])) ** 2, self._held
        )


class _Discrepancy(_Rule):
    """Morozov's discrepancy principle: the residual should be as large as the noise."""

    def score(self, *images: np.ndarray) -> float:
        residual = _mean(
            (self.observations.values - self.observations.model.apply(images[0])) ** 2,
            self.observations.valid,
        )
        return (residual - self.context.noise**2) ** 2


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
    problem: Problem, prior: Prior, context: PriorContext, name: str
) -> Generator[Step, None, float]:
    """Yield each step of a search by the named rule, from the automatic prior's `context`."""
    guess, rule = prior.guess_weight(context), _RULES[name](problem, context)
    datasets, settings = rule.datasets(), Settings(adapt_penalty=False)
    scores: dict[float, float] = {}
    untried, stride = [0.0], 1.0
    while untried:
        images = []
        for observations in datasets:
            terms = Regulariser.of(prior.terms(context, guess * 2.0 ** untried[0]))
            if terms.leading.adaptive:
                terms.leading.rescale(TRIAL_PENALTY)
            trial = replace(problem, observations=observations)
            admm = Admm(
                trial, terms, context, settings, None if context.is_coded else TRIAL_DATA_PENALTY
            )
            for _ in range(TRIAL_ITERATIONS):
                yield admm.step()
            images.append(admm.image)
            del admm, terms
        scores[untried[0]] = rule.score(*images)
        best = min(scores, key=scores.__getitem__)
        if abs(best) >= FARTHEST_TRIAL:
            return guess * 2.0**best
        if abs(best) >= FAR_TRIAL and best - stride in scores and best + stride in scores:
            stride = 0.5
        untried = [near for near in (best - stride, best + stride) if near not in scores]
    below, here, above = (scores[best + offset] for offset in (-stride, 0, stride))
    curvature = below - 2 * here + above
    return guess * 2.0 ** (
        best + (stride * (below - above) / (2 * curvature) if curvature > 0 else 0)
    )
