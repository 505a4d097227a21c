"""What both synthesis priors share: lines 6 and 7 of the paper's Algorithm 2.

The term is ``coupling (1/2 |Dz - Px|^2 + threshold |z|_1)``. In the paper's letters `coupling`
is 1 / beta, `threshold` lambda, `weight` lambda / beta and `penalty` rho / beta. Only s = t + u is
stored, as `state`, which halves the memory: u is s clipped at lambda / rho, and t is the rest.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from napari_convinv import tuning
from napari_convinv.compiled import twin
from napari_convinv.kernels import codes as fast
from napari_convinv.kernels.splits import Split
from napari_convinv.model.band_mixing import mix_bands
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.terms import ResidualNorms, Term, balancing_factor, split_step

Array = np.ndarray
_SMALLEST_COUPLING = 1e-8


class Plan(NamedTuple):
    """The numbers of a synthesis term, in the units of the image that it codes."""

    weight: float
    threshold: float
    code_penalty: float
    """The paper's rho, at first."""
    atom_penalty: float = 0.0
    """The first sigma; 0 takes it from the energy of the codes."""
    update_every: int = 0
    """Steps between updates of the dictionary; 0 keeps it fixed."""
    head_start: int = 0
    """Steps that the codes take alone, before they first pull on the image."""
    stop_after: int | None = None
    mixing: np.ndarray | None = None
    """A matrix across the bands that is applied first, as part of P."""


class SparseCodes(Term):
    """Sparse codes of an image, which take one ADMM step each time the image changes."""

    saved: tuple[str, ...] = (
        *("weight", "penalty", "coupling", "state", "thresholds"),
        *("mixing", "steps", "deadline", "finished"),
    )
    state: np.ndarray
    """s, whose last axis runs over positions."""
    thresholds: np.ndarray
    """Lambda for each row of `state`; the rows go through them again and again."""
    overlap = 1
    """The largest eigenvalue of P^T P, or more."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.weight = plan, plan.weight
        self.coupling = max(plan.weight / plan.threshold, _SMALLEST_COUPLING)
        self.penalty = self.coupling * plan.code_penalty
        self.mixing = np.empty((0, 0)) if plan.mixing is None else plan.mixing
        self.steps, self.deadline = 0, plan.stop_after or np.inf

    @abstractmethod
    def step(self, image: np.ndarray, pull: np.ndarray | None, relaxation: float) -> ResidualNorms:
        """Lines 5 to 7, and the dictionary's step if it is `due`; the cost lacks the coupling.

        Adds ``coupling P^T (Dz - Px)`` to `pull`, for the image step of line 4.
        """

    @property
    def rho(self) -> float:
        """The paper's rho; `penalty` is that over beta."""
        return self.penalty / self.coupling

    @property
    def due(self) -> bool:
        """Whether this step updates the dictionary."""
        every = self.plan.update_every
        return bool(every and self.steps and self.steps % every == 0)

    def mixed(self, image: np.ndarray) -> np.ndarray:
        """The image that is coded."""
        if not self.mixing.size:
            return image
        out = np.empty_like(image)
        mix_bands(self.mixing, image, out)
        return out

    def limits(self) -> np.ndarray:
        """Lambda / rho."""
        return (self.thresholds / self.rho).astype(self.state.dtype)

    def codes(self) -> np.ndarray:
        """The sparse codes t, in the shape of `state`."""
        return unpacked(self.state, self.limits())[0]

    def curvature(self) -> Curvature:
        """The ``t I`` of line 2, over beta: P^T P, or a bound on it. Rho has no part in it."""
        across = self.mixing.T @ self.mixing if self.mixing.size else 1.0
        return Curvature(level=across) * (self.coupling * self.overlap)

    def update(
        self, image: np.ndarray, pull: np.ndarray | None, relaxation: float
    ) -> ResidualNorms:
        """One `step` on the `mixed` image; the first time, after the plan's head start."""
        mixed = self.mixed(image)
        for _ in range(0 if self.steps else self.plan.head_start):
            self.step(mixed, None, relaxation)
        if self.mixing.size and pull is not None:
            own = np.zeros_like(pull)
            norms = self.step(mixed, own, relaxation)
            mix_bands(self.mixing.T, own, pull, add=True)
        else:
            norms = self.step(mixed, pull, relaxation)
        self.finished = self.steps >= self.deadline
        self.steps += 1
        return norms._replace(cost=self.coupling * norms.cost)

    def rescale(self, factor: float) -> None:
        _scale_duals(self.state, self.limits(), 1 / factor)
        self.penalty *= factor

    def reweigh(self, factor: float) -> None:
        if self.weight:
            self.coupling *= factor
        super().reweigh(factor)
        self.deadline = self.steps + (self.plan.stop_after or np.inf)


def balanced(sigma: float, first: float, residuals: ResidualNorms) -> float:
    """The paper's rule for sigma, on relative residuals, and within reach of its `first` value."""
    wanted = sigma * balancing_factor(residuals)
    return wanted if 1 / tuning.SIGMA_RANGE <= wanted / first <= tuning.SIGMA_RANGE else sigma


def unpacked(state: Array, limits: Array) -> tuple[Array, Array]:
    """t and u, from ``state = t + u``."""
    dual = _clipped(state, limits)
    return state - dual, dual


@twin(fast.aim_of_codes)
def aim_of_codes(state: Array, limits: Array, out: Array) -> None:
    """``out = t - u``, towards which line 5 draws z."""
    auxiliary, dual = unpacked(state, limits)
    out[...] = auxiliary - dual


@twin(fast.threshold_codes_and_update_dual)
def threshold_codes_and_update_dual(
    codes: Array, state: Array, limits: Array, rho: float, relaxation: float
) -> Array:
    """Lines 6 and 7: ``t = soft(z + u, lambda / rho)``; ``u = u + z - t``, with z over-relaxed.

    `codes` holds z, and is replaced by t. Returns the fields of `ResidualNorms`.
    """
    xp, split = state.__array_namespace__(), Split(*unpacked(state, limits), rho, relaxation)
    norms = split_step(codes, split, lambda aim: aim - _clipped(aim, limits))
    codes[...], state[...] = split.auxiliary, split.auxiliary + split.dual
    norms[0] = rho * float(xp.sum(limits[:, None] * xp.abs(_by_limit(codes, limits))))
    return norms


@twin(fast.scale_duals)
def _scale_duals(state: Array, limits: Array, factor: float) -> None:
    state += (factor - 1) * _clipped(state, limits)


def _clipped(codes: Array, limits: Array) -> Array:
    xp = codes.__array_namespace__()
    clipped = xp.clip(_by_limit(codes, limits), -limits[:, None], limits[:, None])
    return xp.reshape(clipped, codes.shape)


def _by_limit(codes: Array, limits: Array) -> Array:
    return codes.__array_namespace__().reshape(codes, (-1, limits.shape[0], codes.shape[-1]))
