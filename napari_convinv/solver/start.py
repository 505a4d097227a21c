"""Where a prior starts from: a short run of a cheaper one, which also checks the noise level."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_convinv.model.notches import error_in_notches
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

_ROUND, _MOST_ROUNDS = 20, 5
_SETTLED, _SETTLED_IN_A_HURRY = 1e-3, 3e-3
_BOX = 4
# A residual is the model's own error once it is this many times the noise, and falls no faster
# than the number of iterations to this power.
_EXCESS, _STALLED = 2.0, -1 / 3
# An error that shows in the notches gathers at edges, and does more harm than its power suggests.
_NOTCH_MARGIN = 1.5


def piloted(problem: Problem, prior: Prior, hurried: bool = False) -> Generator[Step, None, Scene]:
    """Yield each step of `prior`'s pilots, and return the scene that it starts from."""
    pilot = prior.pilot(problem.scene)
    return problem.scene if pilot is None else (yield from roughly_solved(problem, pilot, hurried))


def roughly_solved(problem: Problem, prior: Prior, hurried: bool) -> Generator[Step, None, Scene]:
    """Run `prior` at its own guess of the weight until the image has nearly settled.

    With real PSFs the model's error often exceeds the noise. When the data shows that, it is
    taken as the noise level from then on, and the run starts again.
    """
    scene = yield from piloted(problem, prior, hurried)
    admm = Admm(problem, prior.terms(scene, prior.guess_weight(scene)), scene.image, Settings())
    previous, residual = np.inf, 0.0
    for count in range(1, _MOST_ROUNDS + 1):
        for _ in range(_ROUND):
            yield (step := admm.step())
        if problem.noise_is_open:
            predicted = problem.observations.predict(problem.transfer, step.image)
            residual = _coarse_residual(problem, predicted)
            level = _single_image_error(problem, predicted) if count == 1 else 0.0
            if residual > max(_EXCESS * scene.noise, previous * count**_STALLED):
                level = residual
            if level:
                problem.raise_noise(level)
                return (yield from roughly_solved(problem, prior, hurried))
            previous = residual / count**_STALLED
        # A large residual needs a second round, to see whether it is still falling.
        may_end = count > 1 or (hurried and residual < _EXCESS * scene.noise)
        if may_end and step.change < (_SETTLED_IN_A_HURRY if hurried else _SETTLED):
            break
    # A later prior may fit less closely than this one, which says nothing of the model.
    problem.noise_is_open = False
    return replace(scene, image=admm.image)


def _single_image_error(problem: Problem, predicted: np.ndarray) -> float:
    """One image of one slice can be fitted whatever its error, so no residual shows that."""
    seen, transfer, noise = problem.observations, problem.transfer, problem.scene.noise
    if transfer.frames > 1 or transfer.bands > 1:
        return 0.0
    level = error_in_notches(np.where(seen.valid, seen.values, predicted)[0], transfer, noise)
    return _NOTCH_MARGIN * level if level > noise else 0.0


def _coarse_residual(problem: Problem, predicted: np.ndarray) -> float:
    """The level of white noise that would match the residual's sums over small boxes."""
    seen = problem.observations
    residual = (seen.values - predicted) * seen.valid
    frames, rows, cols = (n // box for n, box in zip(residual.shape, (1, _BOX, _BOX), strict=True))
    if rows * cols < 16:
        return 0.0
    boxes = residual[:, : rows * _BOX, : cols * _BOX].reshape(frames, rows, _BOX, cols, _BOX)
    return float(np.sqrt(np.mean(boxes.sum((2, 4)) ** 2))) / _BOX
