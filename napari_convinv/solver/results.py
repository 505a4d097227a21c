"""What a run hands back: a `State` as it goes, and a `Result` at the end."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from napari_convinv.model.motion import Calibration
from napari_convinv.solver.choices.kept import Choices
from napari_convinv.solver.choices.verdict import UNJUDGED, Verdict
from napari_convinv.solver.settings import Settings

HISTORY = ("cost", "primal_residual", "dual_residual", "change", "penalty")
"""The numbers of each `State` that `Result.history` keeps."""
_SLAB = 2**24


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
    item: int = 0
    items: int = 1
    """Which of how many channels and times is being solved. `iteration` counts on through them."""
    _picture: Callable[[], np.ndarray] | None = field(default=None, repr=False)
    _made: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def image(self) -> np.ndarray | None:
        """The estimate, shaped as `Result.image`, made on first use. Every iteration has one."""
        if self._picture and not self._made:
            self._made.append(self._picture())
        return self._made[0] if self._made else None


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run."""

    image: np.ndarray = field(repr=False)
    """``(bands, rows, cols)``; or as `axes` has them, with the bands in the place of k."""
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
    parts: dict[str, "Result"] = field(default_factory=dict, repr=False, kw_only=True)
    """Of several channels or times, each one's own result, by labels such as "t=3, c=1". The whole
    then has their iterations end to end, their mean weight, and each channel's noise levels."""
    calibration: Calibration | None = field(default=None, repr=False)
    """How each frame had moved and flickered; None if that was neither fitted nor given."""
    verdict: Verdict = field(default=UNJUDGED, repr=False)
    """One sentence on whether the model explains the data, and if not, why and what to do."""
    choices: Choices | None = field(default=None, repr=False)
    """What an adaptive run found: its model of the noise among others. None for any other run."""

    def checksums(self) -> dict[str, str]:
        """The SHA-256 of the measurements and of the PSF, as they were given."""
        return {name: checksum(array) for name, array in self._inputs.items()}


def checksum(array: np.ndarray) -> str:
    """The SHA-256 of an array's type, shape and values."""
    digest = hashlib.sha256(f"{array.dtype.name} {array.shape}".encode())
    # A lazy array is read a slab at a time.
    slabs = (
        range(0, len(array), 1 + len(array) * _SLAB // (array.size or 1))
        if array.ndim
        else range(0)
    )
    for part in (array[top : top + slabs.step] for top in slabs) if slabs else [array]:
        digest.update(np.ascontiguousarray(part).data)
    return f"sha256:{digest.hexdigest()}"
