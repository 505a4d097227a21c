"""The one ADMM loop: minimise f(Hx) + sum_i g_i(T_i x). It is the paper's Algorithms 1 and 2.

    line 2  factorise Psi = H^T H + sum_i rho_i T_i^T T_i        `Convolution.factorise`
    line 4  x   = argmin f(Hx) + sum_i rho_i / 2 |T_i x - t_i + u_i|^2    `image_step`
    line 5  t_i = prox of g_i / rho_i at T_i x + u_i             `terms.prior_step`
    line 6  u_i = u_i + T_i x - t_i                              `terms.dual_step`

Lines 5 and 6 are each `Term`'s `update`, which `split_steps` calls. A dictionary's term takes lines
5 to 7 of Algorithm 2 there instead. `Reconstruction` repeats `Admm.step` until `stop_reason`.

The paper has one term, and f(Hx) = 1/2 |y - Hx|^2 with wrap-around: that is `DirectFit`. Margins,
missing pixels or other noise make v = Hx one more split, `SplitFit`; `Constraints` are another.
"""

import math
import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_convinv import tuning
from napari_convinv.compiled import twin
from napari_convinv.errors import ConvinvError
from napari_convinv.kernels import splits
from napari_convinv.model.constraints import Constraints
from napari_convinv.model.convolution import Curvature, NormalEquations
from napari_convinv.model.detector import crop
from napari_convinv.model.fidelity import DirectFit, SplitFit
from napari_convinv.model.terms import Regulariser, ResidualNorms, Term, balancing_factor
from napari_convinv.priors.base import Scene
from napari_convinv.solver.choices import penalties
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

Array = np.ndarray
Fit = DirectFit | SplitFit


def image_step(
    image: Array, pull: Array, fit: Fit, psi: NormalEquations, frame: tuple[int, ...], out: Array
) -> tuple[float, float]:
    """Line 4, the paper's "Image update", written as a step from `image` into `out`:

        out = image + Psi^-1 (H^T (y - H image) + sum_i rho_i T_i^T (t_i - u_i - T_i image))

    `fit` holds y - H image, and is kept up to date; a `SplitFit` puts its v - u in the place of y.
    The sum is `pull`, which is cleared. A dictionary's part of it is ``P^T (Dz - P image) / beta``.
    Returns the step's length over the image's, and its root mean square, both on the frame.
    """
    spectra = psi.fourier.forward(pull, psi.workspace)
    psi.solve(spectra, fit.misfit, fit.keep)
    moved, size = _advance(psi.fourier.inverse(spectra, out, spend=True), image, pull, frame)
    return math.sqrt(moved / (size or 1)), math.sqrt(moved / (len(image) * math.prod(frame)))


def split_steps(
    image: Array, pull: Array, fit: Fit, terms: list[Term], relaxation: float
) -> list[ResidualNorms]:
    """Lines 5 and 6 from `image`: first of the data's split, then of each term's."""
    return [fit.update(relaxation), *(term.update(image, pull, relaxation) for term in terms)]


@dataclass(frozen=True, eq=False)
class Step:
    """One iteration's outcome. Its image stays unchanged for as long as the step is held."""

    image: Array
    cost: float
    primal_residual: float
    dual_residual: float
    prior_residual: float
    """The leading term's own dual residual. In the sum, a stiff term's hardly counts."""
    change: float
    motion: float
    """The root mean square of the image's step, on the frame."""
    ends_a_schedule: bool
    """Whether a term with a fixed number of steps has taken them."""


class Admm:
    """A run in progress, for a prior's `terms` started at ``scene.image``."""

    def __init__(
        self,
        problem: Problem,
        prior: Regulariser,
        scene: Scene,
        settings: Settings,
        fit_penalty: float | None = None,
    ) -> None:
        self.problem, self.prior, self.settings = problem, prior, settings
        self.image, self.iterations = scene.image, 0
        self.terms = [prior.leading, *prior.others]
        seen, feasible = problem.observations, problem.feasible
        curvature = self._curvature()
        self.fit: Fit
        if seen.are_even and seen.detector.sees_everything:
            self.fit = DirectFit(seen, self.image)
        else:
            self._fit_penalty = partial(penalties.fit_penalty, seen.detector, scene, settings.prior)
            penalty = fit_penalty or self._fit_penalty(curvature.typical)
            self.fit = SplitFit(seen, self.image, penalty)
        if feasible.needs_a_split:
            penalty = penalties.constraint_penalty(curvature, feasible, self.image)
            self.terms.append(Constraints(feasible, self.image, penalty))
        self.moves = np.zeros(len(self.terms), int)
        """How often each term's penalty has been balanced."""
        self.pull = np.zeros_like(self.image)
        self._psi: tuple[list, NormalEquations] | None = None
        self._buffers: list[tuple[Array, weakref.ref[Step]]] = []
        # Line 1: each term has set t = Tx and u = 0, so the first step to take is theirs.
        self.sums = np.array(split_steps(self.image, self.pull, self.fit, self.terms, 1.0))
        """A row of `ResidualNorms` for the fit, and for each term."""

    def step(self, stiffen: float = 1.0) -> Step:
        """Lines 4 to 7 of Algorithm 1, with every penalty multiplied by `stiffen` after line 4."""
        image, fit, pull, settings = self._free_buffer(), self.fit, self.pull, self.settings
        change, motion = image_step(self.image, pull, fit, self._factorised(), self._frame, image)
        self.image, self.iterations = image, self.iterations + 1
        if settings.adapt_penalty and self.iterations % tuning.BALANCE_EVERY == 0:
            self._balance()
        for term in self.terms if stiffen != 1 else ():
            term.rescale(stiffen)
        self.sums = np.array(split_steps(image, pull, fit, self.terms, settings.relaxation))
        if stiffen != 1 and isinstance(fit, SplitFit):
            fit.set_penalty(self._fit_penalty(self._curvature().typical))

        cost = sum(ResidualNorms(*row).cost for row in self.sums)
        if not math.isfinite(cost + change):
            raise ConvinvError(
                "The iteration diverged: set penalty to 'auto', lower relaxation, use float64, "
                "or check what a plug-in denoiser returns."
            )
        norms = ResidualNorms(*[part.penalty for part in self._parts()] @ self.sums)
        own = ResidualNorms(*self.sums[1]).relative_dual
        residuals = norms.relative_primal, norms.relative_dual, own
        step = Step(image, cost, *residuals, change, motion, self.finished)
        self._buffers.append((image, weakref.ref(step)))
        return step

    @property
    def finished(self) -> bool:
        """Whether a term with its own schedule has come to its end."""
        return any(term.finished for term in self.terms)

    @property
    def _frame(self) -> tuple[int, ...]:
        return self.problem.feasible.frame

    def reweigh(self, factor: float) -> None:
        """Multiply the prior's weight, and go on from here."""
        self.pull[:] = 0
        for term in self.terms:
            term.reweigh(factor)
            term.update(self.image, self.pull, 1.0)

    def snapshot(self) -> dict[str, Array]:
        """Copies of all that the next iterations depend on."""
        return {key: np.array(getattr(owner, name)) for key, owner, name in self._saved()}

    def restore(self, snapshot: dict[str, Array]) -> None:
        """Go back to a `snapshot` of the same problem."""
        for key, owner, name in self._saved():
            value, own = snapshot.get(key), np.asarray(getattr(owner, name))
            if value is None or value.shape != own.shape:
                raise other_run()
            setattr(owner, name, np.array(value) if value.ndim else value.item())
        for term in self.terms:
            term.restored()

    def _saved(self) -> list[tuple[str, Any, str]]:
        entries = [(name, self, name) for name in ("image", "pull", "iterations", "moves", "sums")]
        parts = enumerate(self._parts())
        return entries + [(f"{i}.{name}", part, name) for i, part in parts for name in part.saved]

    def _parts(self) -> list[Any]:
        return [self.fit, *self.terms]

    def _curvature(self) -> Curvature:
        return sum((term.curvature() for term in self.terms), Curvature())

    def _factorised(self) -> NormalEquations:
        """Line 2, done again only when a penalty has changed."""
        problem, curvature = self.problem, self._curvature()
        key = [self.fit.penalty, *curvature.numbers()]
        if self._psi is None or self._psi[0] != key:
            self._psi = None
            limits = (self.fit.penalty, problem.blind_below, problem.feasible.fixes_zero_frequency)
            operator = problem.observations.operator
            self._psi = (key, NormalEquations(operator, curvature, *limits, self.fit.slack))
        return self._psi[1]

    def _balance(self) -> None:
        for index, (term, row) in enumerate(zip(self.terms, self.sums[1:], strict=True)):
            norms = ResidualNorms(*row)
            may_move = term.adaptive and self.moves[index] < tuning.BALANCE_MOVES
            factor = balancing_factor(norms) if may_move and norms.dual_scale else 1
            if factor > 1 or (factor < 1 and term.may_soften):
                term.rescale(factor)
                self.moves[index] += 1

    def _free_buffer(self) -> Array:
        """The array of an earlier step that nobody holds any more, or else a new one."""
        self._buffers = self._buffers[-4:]
        for index, (buffer, step) in enumerate(self._buffers):
            if step() is None and buffer is not self.image:
                return self._buffers.pop(index)[0]
        return np.empty_like(self.image)


def other_run() -> ConvinvError:
    """The refusal of a snapshot that does not fit."""
    return ConvinvError("This snapshot is of other inputs or settings: use those, or start again.")


@twin(splits.advance)
def _advance(step: Array, image: Array, pull: Array, frame: tuple[int, ...]) -> Array:
    """Add `image` to `step` and clear `pull`; return both their sums of squares on the frame."""
    xp = image.__array_namespace__()
    squares = np.array([float(xp.sum(crop(part, frame) ** 2)) for part in (step, image)])
    step += image
    pull[...] = 0
    return squares
