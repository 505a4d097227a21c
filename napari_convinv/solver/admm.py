"""The one ADMM loop: minimise f(Ax) + sum_i g_i(T_i x). It is the paper's Algorithms 1 and 2.

    line 2  factorise Psi = H^T H + sum_i rho_i T_i^T T_i        `Convolution.factorise`
    line 4  x   = argmin f(Hx) + sum_i rho_i / 2 |T_i x - t_i + u_i|^2    `image_step`
    line 5  t_i = prox of g_i / rho_i at T_i x + u_i             `terms.prior_step`
    line 6  u_i = u_i + T_i x - t_i                              `terms.dual_step`

Lines 5 and 6 are each `Term`'s `update`, which `split_steps` calls. A dictionary's term takes lines
5 to 7 of Algorithm 2 there instead. `Admm.step` is repeated until `stop_reason`.

The paper has one term, and f(Ax) = 1/2 |y - Hx|^2 with a periodic boundary. Any other forward model
or noise is a `DataTerm` with a split of its own, and the `Constraints` are one more term. The loop
knows none of them.
"""

import math
import weakref
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.errors import ConvinvError
from napari_convinv.kernels import splits
from napari_convinv.model.constraints import Constraints
from napari_convinv.model.convolution import Curvature, NormalEquations
from napari_convinv.model.fidelity import DataTerm, data_term
from napari_convinv.model.operators import crop
from napari_convinv.model.terms import Regulariser, ResidualNorms, Term, balancing_factor
from napari_convinv.priors.base import PriorContext
from napari_convinv.solver.penalties import (
    coded_data_penalty,
    constraint_penalty,
    data_penalty,
    matched_data_penalty,
)
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings
from napari_convinv.tuning import Fitted

Array = np.ndarray

BALANCE_EVERY: Fitted[int] = 10
"""Iterations between residual balancing. More factorises less, and leaves a bad penalty later."""
BALANCE_MOVES: Fitted[int] = 40
"""The most changes of a penalty: a bound, so that the usual proof of convergence holds."""
RESIDUAL_TOLERANCE: Fitted[float] = 20.0
"""The residuals' tolerance, over that of the change. More stops sooner, and is fooled sooner."""
STALL_THRESHOLD: Fitted[float] = 0.3
"""The prior's own dual residual is under 0.05 at convergence, and over 1 if a penalty stalls it."""
# Attributes that a snapshot holds under another key.
_KEYS = {"rhs": "pull", "residual": "misfit"}


def image_step(
    image: Array,
    rhs: Array,
    fit: DataTerm,
    psi: NormalEquations,
    frame: tuple[int, ...],
    out: Array,
) -> tuple[float, float]:
    """Line 4, the paper's "Image update", written as a step from `image` into `out`:

        out = image + Psi^-1 (H^T (y - H image) + sum_i rho_i T_i^T (t_i - u_i - T_i image))

    `fit` holds y - H image, and is kept up to date; a split puts its v - u in the place of y.
    The sum is `rhs`, which is cleared. A dictionary's part of it is ``P^T (Dz - P image) / beta``.
    Returns the step's length over the image's, and its root mean square, both on the frame.
    """
    spectra = psi.fourier.forward(rhs, psi.workspace)
    psi.solve(spectra, fit.residual, fit.keep)
    moved, size = _apply_step(psi.fourier.inverse(spectra, out, spend=True), image, rhs, frame)
    return math.sqrt(moved / (size or 1)), math.sqrt(moved / (len(image) * math.prod(frame)))


def split_steps(
    image: Array, rhs: Array, fit: DataTerm, terms: list[Term], relaxation: float
) -> list[ResidualNorms]:
    """Lines 5 and 6 from `image`: first of the data's split, then of each term's."""
    return [fit.update(image, relaxation), *(term.update(image, rhs, relaxation) for term in terms)]


@dataclass(frozen=True, eq=False)
class Step:
    """One iteration's outcome. Its image stays unchanged for as long as the step is held."""

    image: Array
    cost: float
    primal_residual: float
    dual_residual: float
    prior_residual: float
    """The leading term's own dual residual. In the sum, one of high penalty hardly counts."""
    change: float
    rms_change: float
    """The root mean square of the image's step, on the frame."""
    ends_a_schedule: bool
    """Whether a term with a fixed number of steps has taken them."""


class Admm:
    """A run in progress, for a prior's `terms` started at ``context.image``."""

    def __init__(
        self,
        problem: Problem,
        prior: Regulariser,
        context: PriorContext,
        settings: Settings,
        fit_penalty: float | None = None,
    ) -> None:
        self.problem, self.prior, self.settings = problem, prior, settings
        self.image, self.iterations, self._context = context.image, 0, context
        self.terms = [prior.leading, *prior.others]
        self.fit = data_term(problem.observations, self.image, fit_penalty or self._data_penalty())
        if problem.feasible.needs_a_split:
            penalty = constraint_penalty(self._curvature(), prior.leading, problem.feasible)
            self.terms.append(Constraints(problem.feasible, self.image, penalty))
        self.moves = np.zeros(len(self.terms), int)
        """How often each term's penalty has been balanced."""
        self.rhs = np.zeros_like(self.image)
        self._psi: tuple[list, NormalEquations] | None = None
        self._buffers: list[tuple[Array, weakref.ref[Step]]] = []
        # Line 1: each term has set t = Tx and u = 0, so the first step to take is theirs.
        self.sums = np.array(split_steps(self.image, self.rhs, self.fit, self.terms, 1.0))
        """A row of `ResidualNorms` for the fit, and for each term."""

    def step(self, penalty_factor: float = 1.0) -> Step:
        """Lines 4 to 7 of Algorithm 1. Every penalty is multiplied by the factor after line 4."""
        image, fit, rhs, settings = self._free_buffer(), self.fit, self.rhs, self.settings
        change, rms_change = image_step(
            self.image, rhs, fit, self._factorised(), self._frame, image
        )
        self.image, self.iterations = image, self.iterations + 1
        if settings.adapt_penalty and self.iterations % BALANCE_EVERY == 0:
            self._balance()
        for term in self.terms if penalty_factor != 1 else ():
            term.rescale(penalty_factor)
        self.sums = np.array(split_steps(image, rhs, fit, self.terms, settings.relaxation))
        if penalty_factor != 1:
            fit.set_penalty(self._data_penalty())

        cost = sum(ResidualNorms(*row).cost for row in self.sums)
        if not math.isfinite(cost + change):
            raise ConvinvError(
                "The iteration diverged: set penalty to 'auto', lower relaxation, use float64, "
                "or check what a plug-and-play denoiser returns."
            )
        norms = ResidualNorms(*[part.penalty for part in self._parts()] @ self.sums)
        own = ResidualNorms(*self.sums[1]).relative_dual
        residuals = norms.relative_primal, norms.relative_dual, own
        step = Step(image, cost, *residuals, change, rms_change, self.finished)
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
        self.rhs[:] = 0
        for term in self.terms:
            term.reweigh(factor)
            term.update(self.image, self.rhs, 1.0)

    def snapshot(self) -> dict[str, Array]:
        """Copies of all that the next iterations depend on."""
        return {key: np.array(getattr(owner, name)) for key, owner, name in self._saved()}

    def matches(self, snapshot: dict[str, Array]) -> bool:
        """Whether `snapshot` is of the same terms, on the same grid."""
        shapes = ((key, np.shape(getattr(owner, name))) for key, owner, name in self._saved())
        return all(key in snapshot and snapshot[key].shape == shape for key, shape in shapes)

    def restore(self, snapshot: dict[str, Array]) -> None:
        """Go back to a `snapshot` of the same problem."""
        if not self.matches(snapshot):
            raise foreign_snapshot()
        for key, owner, name in self._saved():
            value = snapshot[key]
            setattr(owner, name, np.array(value) if value.ndim else value.item())
        for term in self.terms:
            term.restored()

    def _saved(self) -> list[tuple[str, Any, str]]:
        """Each key of a snapshot, with the object and the attribute that it holds."""
        own = ("image", "rhs", "iterations", "moves", "sums")
        entries: list[tuple[str, Any, str]] = [(_KEYS.get(name, name), self, name) for name in own]
        for path in self.fit.saved:
            inner, _, name = path.rpartition(".")
            owner = attrgetter(inner)(self.fit) if inner else self.fit
            entries.append((f"0.{_KEYS.get(path, path)}", owner, name))
        terms = enumerate(self.terms, 1)
        return entries + [(f"{i}.{name}", term, name) for i, term in terms for name in term.saved]

    def _data_penalty(self) -> float:
        if not self.problem.observations.needs_a_split:
            return 1.0
        if self.problem.observations.model.is_coded and not self.prior.leading.constraint_ratio:
            arguments = self.problem.observations, self.prior.leading, self._curvature().typical
            return coded_data_penalty(*arguments)
        if ratio := self.prior.leading.constraint_ratio:
            constraint = ratio * self.prior.leading.penalty
            return matched_data_penalty(self.problem.observations, self._context, constraint)
        known = self.problem.observations, self._context, self.settings.prior
        return data_penalty(*known, self._curvature().typical)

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
            limits = (
                self.fit.penalty,
                problem.null_threshold,
                problem.feasible.fixes_zero_frequency,
            )
            psi = NormalEquations(self.fit.convolution, curvature, *limits, self.fit.variance)
            self._psi = key, psi
        return self._psi[1]

    def _balance(self) -> None:
        for index, (term, row) in enumerate(zip(self.terms, self.sums[1:], strict=True)):
            norms = ResidualNorms(*row)
            may_move = term.adaptive and self.moves[index] < BALANCE_MOVES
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


def stop_reason(step: Step, tolerance: float, settled: float, is_last: bool) -> str | None:
    """Why a run ends after this `step`; None to go on. A `tolerance` of 0 runs every iteration.

    The paper's test of the relative change is backed by the primal and dual residuals. A prior that
    has no minimiser to reach says which step length is `settled` at the default tolerance. A large
    penalty alone can satisfy neither.
    """
    residual = max(step.primal_residual, step.dual_residual)
    is_close = step.change < tolerance and residual < RESIDUAL_TOLERANCE * tolerance
    is_still = step.rms_change < settled * tolerance / Settings.tolerance
    if (is_close or is_still) and step.prior_residual < STALL_THRESHOLD:
        return "converged"
    return "iteration limit" if is_last or (tolerance and step.ends_a_schedule) else None


def foreign_snapshot() -> ConvinvError:
    """The refusal of a snapshot that does not fit."""
    return ConvinvError("This snapshot is of other inputs or settings: use those, or start again.")


@twin(splits.apply_step)
def _apply_step(step: Array, image: Array, rhs: Array, frame: tuple[int, ...]) -> Array:
    """Add `image` to `step` and clear `rhs`; return both their sums of squares on the frame."""
    xp = image.__array_namespace__()
    squares = np.array([float(xp.sum(crop(part, frame) ** 2)) for part in (step, image)])
    step += image
    rhs[...] = 0
    return squares
