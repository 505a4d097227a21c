"""Where a prior starts from: a short run of a cheaper one, which also checks the noise level."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_convinv.priors.base import Prior, Scene
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

_ROUND, _MOST_ROUNDS = 20, 5
_SETTLED = 1e-3
_BOX = 4
# A residual is the model's own error once it is this many times the noise and falls no faster.
_EXCESS, _STALLED = 2.0, 0.8


def piloted(problem: Problem, prior: Prior) -> Generator[Step, None, Scene]:
    """Yield each step of `prior`'s pilots, and return the scene that it starts from."""
    pilot = prior.pilot(problem.scene)
    return problem.scene if pilot is None else (yield from roughly_solved(problem, pilot))


def roughly_solved(problem: Problem, prior: Prior) -> Generator[Step, None, Scene]:
    """Run `prior` at its own guess of the weight until the image has nearly settled.

    With real PSFs the model's error often exceeds the noise. When the residual shows that, it
    is taken as the noise level from then on, and the run starts again.
    """
    scene = yield from piloted(problem, prior)
    admm = Admm(problem, prior.terms(scene, prior.guess_weight(scene)), scene.image, Settings())
    previous = np.inf
    for count in range(1, _MOST_ROUNDS + 1):
        for _ in range(_ROUND):
            yield (step := admm.step())
        level = _coarse_residual(problem, step.image) if problem.noise_is_open else 0.0
        if level > _EXCESS * scene.noise and level > _STALLED * previous:
            problem.raise_noise(level)
            return (yield from roughly_solved(problem, prior))
        if count > 1 and step.change < _SETTLED:
            break
        previous = level
    return replace(scene, image=admm.image)


def _coarse_residual(problem: Problem, image: np.ndarray) -> float:
    """The level of white noise that would match the residual's sums over small boxes."""
    seen = problem.observations
    residual = (seen.values - seen.predict(problem.transfer, image)) * seen.valid
    frames, rows, cols = (n // box for n, box in zip(residual.shape, (1, _BOX, _BOX), strict=True))
    if rows * cols < 16:
        return 0.0
    boxes = residual[:, : rows * _BOX, : cols * _BOX].reshape(frames, rows, _BOX, cols, _BOX)
    return float(np.sqrt(np.mean(boxes.sum((2, 4)) ** 2))) / _BOX
