"""The ADMM term of both synthesis priors, with lines 6 and 7 of the paper's Algorithm 2.

The term is ``coupling (1/2 |Dz - Px|^2 + threshold |z|_1)``, split as t = z with scaled dual u. In
the paper's letters `coupling` is 1 / beta, `threshold` lambda, `weight` lambda / beta and `penalty`
rho / beta. Only s = t + u is stored, as `state`, which halves the memory: u is s clipped at lambda
/ rho, and t = s - u is its soft threshold.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import sparse_coding as fast
from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.operators import mix_bands
from napari_convinv.model.terms import ResidualNorms, Term, balancing_factor, split_step
from napari_convinv.tuning import Fitted

SIGMA_RANGE: Fitted[float] = 64.0
"""The factor by which sigma may move from its initial value. Higher adapts it further; a bound
keeps ADMM's proof of convergence valid.
"""

Array = np.ndarray
_MIN_COUPLING = 1e-8


class CodingParameters(NamedTuple):
    """The parameters of a synthesis term, in the units of the image that it codes."""

    weight: float
    threshold: float
    code_penalty: float
    """The initial rho, the ADMM penalty of the codes."""
    atom_penalty: float = 0.0
    """The initial sigma, that of the dictionary; 0 takes it from the energy of the codes."""
    update_every: int = 0
    """Steps between updates of the dictionary; 0 keeps it fixed."""
    warmup_steps: int = 0
    """Coding iterations before the first update of the image."""
    stop_after: int | None = None
    mixing: np.ndarray | None = None
    """A whitening matrix across the bands, applied first as part of P."""


class SparseCodes(Term):
    """Basis pursuit denoising of an image, by one ADMM iteration per update of that image."""

    saved: tuple[str, ...] = (
        *("weight", "penalty", "coupling", "state", "thresholds"),
        *("mixing", "steps", "deadline", "finished"),
    )
    state: np.ndarray
    """s, whose last axis runs over positions."""
    thresholds: np.ndarray
    """Lambda for each row of `state`, repeated cyclically."""
    overlap = 1
    """An upper bound on the largest eigenvalue of P^T P."""

    def __init__(self, plan: CodingParameters) -> None:
        self.plan, self.weight = plan, plan.weight
        self.coupling = max(plan.weight / plan.threshold, _MIN_COUPLING)
        self.penalty = self.coupling * plan.code_penalty
        self.mixing = np.empty((0, 0)) if plan.mixing is None else plan.mixing
        self.steps, self.deadline = 0, plan.stop_after or np.inf

    @abstractmethod
    def step(self, image: np.ndarray, rhs: np.ndarray | None, relaxation: float) -> ResidualNorms:
        """Lines 5 to 7, and the dictionary's step if it is `due`; the cost lacks the coupling.

        Adds ``coupling P^T (Dz - Px)`` to `rhs`, for the image step of line 4.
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
        """The image that is coded: ``mixing @ image`` across the bands."""
        if not self.mixing.size:
            return image
        out = np.empty_like(image)
        mix_bands(self.mixing, image, out)
        return out

    def limits(self) -> np.ndarray:
        """The soft thresholds, lambda / rho."""
        return (self.thresholds / self.rho).astype(self.state.dtype)

    def codes(self) -> np.ndarray:
        """The sparse codes t, in the shape of `state`."""
        return unpack_state(self.state, self.limits())[0]

    def curvature(self) -> Curvature:
        """The ``t I`` of line 2, over beta: P^T P, or a bound on it. Rho has no part in it."""
        band_gram = self.mixing.T @ self.mixing if self.mixing.size else 1.0
        return Curvature(level=band_gram) * (self.coupling * self.overlap)

    def update(self, image: np.ndarray, rhs: np.ndarray | None, relaxation: float) -> ResidualNorms:
        """One `step` on the `mixed` image; the first time, after the plan's warm-up steps."""
        mixed = self.mixed(image)
        for _ in range(0 if self.steps else self.plan.warmup_steps):
            self.step(mixed, None, relaxation)
        if self.mixing.size and rhs is not None:
            mixed_rhs = np.zeros_like(rhs)
            norms = self.step(mixed, mixed_rhs, relaxation)
            mix_bands(self.mixing.T, mixed_rhs, rhs, add=True)
        else:
            norms = self.step(mixed, rhs, relaxation)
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


def balance_sigma(sigma: float, initial: float, residuals: ResidualNorms) -> float:
    """Residual balancing of sigma, kept within `SIGMA_RANGE` of its `initial` value."""
    proposed = sigma * balancing_factor(residuals)
    return proposed if 1 / SIGMA_RANGE <= proposed / initial <= SIGMA_RANGE else sigma


def unpack_state(state: Array, limits: Array) -> tuple[Array, Array]:
    """t and u, from ``state = t + u``."""
    dual = _clipped(state, limits)
    return state - dual, dual


@twin(fast.code_target)
def code_target(state: Array, limits: Array, out: Array) -> None:
    """``out = t - u``, the centre of the quadratic penalty on z in line 5."""
    auxiliary, dual = unpack_state(state, limits)
    out[...] = auxiliary - dual


@twin(fast.threshold_codes_and_update_dual)
def threshold_codes_and_update_dual(
    codes: Array, state: Array, limits: Array, rho: float, relaxation: float
) -> Array:
    """Lines 6 and 7: ``t = soft(z + u, lambda / rho)``; ``u = u + z - t``, with z over-relaxed.

    `codes` holds z, and is replaced by t. Returns the fields of `ResidualNorms`.
    """
    xp, split = state.__array_namespace__(), Split(*unpack_state(state, limits), rho, relaxation)
    norms = split_step(codes, split, lambda v: v - _clipped(v, limits))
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
