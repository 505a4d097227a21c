"""The one ADMM loop: minimise f(Hx) + sum_i g_i(A_i x).

Each iteration (the paper's Algorithms 1 and 2) is

    x   <- the exact minimiser of the data term plus sum_i rho_i / 2 |A_i x - z_i + u_i|^2
    z_i <- prox of g_i / rho_i at A_i x + u_i, over-relaxed
    u_i <- u_i + A_i x - z_i

The first line is `ImageUpdate`, and the other two are each `Term`'s own.
"""

import math
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.errors import ConvinvError
from napari_convinv.model.constraints import Constraints
from napari_convinv.model.fidelity import DirectFit, Observations, SplitFit
from napari_convinv.model.terms import Sums, Term
from napari_convinv.model.transfer import Curvature, ImageUpdate
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.settings import Settings

_BALANCE_RATIO = 10.0
_BALANCE_FACTOR = 2.0
_BALANCE_EVERY = 10
# A penalty moves at most this many times, so that the usual proof of convergence holds.
_BALANCE_MOVES = 40
_RESIDUAL_SLACK = 20.0
# The constraints' penalty, as a share of the prior's. A support holds far more pixels than
# non-negativity does, and converges faster when stiffer.
_CONSTRAINT_SHARE, _SUPPORT_SHARE = 0.3, 1.5


@dataclass(frozen=True, eq=False)
class Step:
    """One iteration's outcome. Its image stays unchanged for as long as the step is held."""

    image: np.ndarray
    cost: float
    primal_residual: float
    dual_residual: float
    change: float

    def has_converged(self, tolerance: float) -> bool:
        """The paper's rule, backed by the residuals: a large penalty alone cannot satisfy it."""
        residual = max(self.primal_residual, self.dual_residual)
        return self.change < tolerance and residual < _RESIDUAL_SLACK * tolerance


class Admm:
    """A run in progress, for the prior's `terms` started at `image`."""

    def __init__(
        self,
        problem: Problem,
        terms: list[Term],
        image: np.ndarray,
        settings: Settings,
        observations: Observations | None = None,
        fit_penalty: float | None = None,
    ) -> None:
        self.problem, self.settings, self.terms = problem, settings, list(terms)
        self.image, self.iterations = image, 0
        seen, feasible = observations or problem.observations, problem.feasible
        fourier = problem.transfer.fourier
        stiffness = self._curvature().typical
        plain = seen.maps is None and not seen.poisson_level and feasible.frame == fourier.grid
        self.fit: DirectFit | SplitFit
        if plain and seen.valid.all():
            self.fit = DirectFit(seen, problem.transfer, image)
        else:
            share = _measured_share(seen.valid, problem.lit, image[0].size)
            factor = min(settings.prior.fit_factor, max(1, len(image) / 4))
            penalty = fit_penalty or _fit_penalty(stiffness, share, factor)
            self.fit = SplitFit(seen, problem.transfer, image, penalty)
        loose_means = feasible.means is not None and not problem.fixed_means
        if feasible.nonnegative or feasible.support is not None or loose_means:
            share = _CONSTRAINT_SHARE if feasible.support is None else _SUPPORT_SHARE
            self.terms.append(Constraints(feasible, image, share * stiffness))
        self.moves = np.zeros(len(self.terms), int)
        self.pull = np.zeros_like(image)
        self._spectra = fourier.empty(len(image))
        self._update: tuple[list[float], ImageUpdate] | None = None
        self._buffers: list[tuple[np.ndarray, weakref.ref[Step]]] = []
        self.sums = self._update_terms()

    def step(self) -> Step:
        """Take one iteration."""
        fourier = self.problem.transfer.fourier
        fourier.forward(self.pull, self._spectra)
        self._image_update()(self._spectra, self.fit.misfit, self.fit.keep)
        image = fourier.inverse(self._spectra, self._free_buffer())
        arguments = (image, self.image, self.pull, self.problem.feasible.frame)
        moved, size = np.sum(in_parallel(_advance, len(image), *arguments, size=image.size), axis=0)
        self.image, self.iterations = image, self.iterations + 1
        if self.settings.adapt_penalty and self.iterations % _BALANCE_EVERY == 0:
            self._balance()
        self.sums = sums = self._update_terms()
        cost = float(sums[:, 0].sum())
        if not math.isfinite(cost + size):
            raise ConvinvError(
                "The iteration diverged: set penalty to 'auto', lower relaxation, use float64, "
                "or check what a plug-in denoiser returns."
            )
        weighted = np.array([part.penalty for part in self._parts()]) @ sums
        overall = Sums(*weighted)
        step = Step(image, cost, overall.primal, overall.dual, math.sqrt(moved / (size or 1)))
        self._buffers.append((image, weakref.ref(step)))
        return step

    @property
    def finished(self) -> bool:
        """Whether a term with its own schedule has come to its end."""
        return any(term.finished for term in self.terms)

    def reweigh(self, factor: float) -> None:
        """Multiply the prior's weight, and go on from here."""
        self.pull[:] = 0
        for term in self.terms:
            term.reweigh(factor)
        for term in self.terms:
            term.update(self.image, self.pull, 1.0)

    def snapshot(self) -> dict[str, np.ndarray]:
        """Copies of all that the next iterations depend on."""
        return {key: np.array(getattr(owner, name)) for key, owner, name in self._saved()}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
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

    def _image_update(self) -> ImageUpdate:
        """The solve for the current penalties, factorised again only when they have changed."""
        problem, curvature = self.problem, self._curvature()
        key = np.r_[self.fit.penalty, *map(np.ravel, vars(curvature).values())].tolist()
        if self._update is None or self._update[0] != key:
            self._update = None
            limits = (self.fit.penalty, problem.blind_below, problem.fixed_means)
            self._update = (key, ImageUpdate(problem.transfer, curvature, *limits))
        return self._update[1]

    def _update_terms(self) -> np.ndarray:
        """Each part's step; its `Sums` make one row."""
        relaxation = self.settings.relaxation if self.iterations else 1.0
        fit = self.fit.update(relaxation)
        others = [term.update(self.image, self.pull, relaxation) for term in self.terms]
        return np.array([fit, *others], float)

    def _balance(self) -> None:
        """The paper's rule for rho, on residuals made relative so that no unit matters."""
        for index, part in enumerate(self.terms):
            sums = Sums(*self.sums[index + 1])
            if not (part.adaptive and sums.force) or self.moves[index] >= _BALANCE_MOVES:
                continue
            if sums.primal > _BALANCE_RATIO * sums.dual:
                part.rescale(_BALANCE_FACTOR)
            elif sums.dual > _BALANCE_RATIO * sums.primal and part.may_soften:
                part.rescale(1 / _BALANCE_FACTOR)
            else:
                continue
            self.moves[index] += 1

    def _free_buffer(self) -> np.ndarray:
        """The array of an earlier step that nobody holds any more, or else a new one."""
        self._buffers = self._buffers[-4:]
        for index, (buffer, step) in enumerate(self._buffers):
            if step() is None and buffer is not self.image:
                return self._buffers.pop(index)[0]
        return np.empty_like(self.image)


def other_run() -> ConvinvError:
    """The refusal of a snapshot that does not fit."""
    return ConvinvError("This snapshot is of other inputs or settings: use those, or start again.")


def _measured_share(valid: np.ndarray, lit: np.ndarray | None, pixels: int) -> float:
    """How much of the grid is measured. Pixels that are not `lit` hardly count."""
    share = valid.sum() / (len(valid) * pixels)
    if lit is None or lit.all():
        return share
    inside = valid[:, lit[: valid.shape[1], : valid.shape[2]]]
    return max(share, 0.95 * inside.sum() / (len(valid) * lit.sum()))


def _fit_penalty(stiffness: float, measured_share: float, factor: float) -> float:
    """The penalty of v = Hx. It slows the unmeasured pixels, so the more of them, the lower."""
    odds = measured_share / (1.02 - measured_share)
    return min(max(15 * stiffness, 0.35 * math.sqrt(stiffness)) * odds * factor, 0.5)


@kernel
def _advance(
    start: int,
    stop: int,
    step: np.ndarray,
    image: np.ndarray,
    pull: np.ndarray,
    frame: tuple[int, int],
) -> np.ndarray:
    """Add `image` to `step` and clear `pull`; return both their sums of squares on the frame."""
    sums = np.zeros(2)
    zero = step.dtype.type(0)
    for band in range(start, stop):
        for i in range(step.shape[1]):
            new, old, cleared = step[band, i], image[band, i], pull[band, i]
            moved = size = zero
            for j in range(frame[1] if i < frame[0] else 0):
                moved += new[j] * new[j]
                size += old[j] * old[j]
            for j in range(len(new)):
                new[j] += old[j]
                cleared[j] = zero
            sums[0] += moved
            sums[1] += size
    return sums
