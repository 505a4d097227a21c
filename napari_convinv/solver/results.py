"""What a run hands back: a `State` as it goes, and a `Result` at the end."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from napari_convinv.solver.settings import Settings

HISTORY = ("cost", "primal_residual", "dual_residual", "change", "penalty")
"""The numbers of each `State` that `Result.history` keeps."""


@dataclass(frozen=True, eq=False)
class State:
    """A run at one moment. It stays valid however far the run goes on."""

    stage: str
    """What the solver is doing, as a phrase for the user."""
    iteration: int = 0
    """Counted from 1; 0 during set-up and the choice of weight."""
    cost: float = np.nan
    """``1/2 |y - Hx|^2 + weight R(x)``."""
    primal_residual: float = np.nan
    """``|Tx - t| / |Tx|`` over all splits."""
    dual_residual: float = np.nan
    """``|t - previous t| / |u|`` over all splits."""
    change: float = np.nan
    """``|x - previous x| / |previous x|``."""
    penalty: float = np.nan
    weight: float = np.nan
    atoms: np.ndarray | None = None
    """The dictionary, for a prior that has one."""
    _picture: Callable[[], np.ndarray] | None = field(default=None, repr=False)
    _made: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def image(self) -> np.ndarray | None:
        """The estimate, ``(bands, rows, cols)``, made on first use. Every iteration has one."""
        # Not a cached_property: in Python 3.11 that holds a lock, which a forked child would keep.
        if self._picture and not self._made:
            self._made.append(self._picture())
        return self._made[0] if self._made else None


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run."""

    image: np.ndarray = field(repr=False)
    """``(bands, rows, cols)``."""
    iterations: int
    history: dict[str, np.ndarray] = field(repr=False)
    """One value an iteration of "cost", both residuals, "change" and "penalty"."""
    settings: Settings
    """As they were asked for."""
    weight: float
    """The weight that was used, smoothing included."""
    noise_sigma: np.ndarray
    """The noise level of each measurement, given or estimated."""
    warnings: list[str]
    stop_reason: str
    """Either "converged"; "iteration limit", the run's or the prior's own; or "stopped"."""
    seconds: float
    atoms: np.ndarray | None = field(repr=False)
    _inputs: dict[str, np.ndarray] = field(repr=False)

    def checksums(self) -> dict[str, str]:
        """The SHA-256 of the measurements and of the PSF, as they were given."""
        return {name: checksum(array) for name, array in self._inputs.items()}


def checksum(array: np.ndarray) -> str:
    """The SHA-256 of an array's type, shape and values."""
    digest = hashlib.sha256(f"{array.dtype.name} {array.shape}".encode())
    digest.update(np.ascontiguousarray(array).data)
    return f"sha256:{digest.hexdigest()}"
