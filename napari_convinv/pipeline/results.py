"""What a run hands back: a `State` as it goes, a `ChunkResult` for each chunk, and a `Result`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.diagnostics import Diagnostic, Verdict, warnings_of
from napari_convinv.estimation.choices import Choices
from napari_convinv.model.arrays import checksum
from napari_convinv.model.motion import Calibration
from napari_convinv.preprocess.noise_level import PixelCounts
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
    """``|x - previous x| / |previous x|``. Each iteration of the initial estimate has it too."""
    penalty: float = np.nan
    weight: float = np.nan
    atoms: np.ndarray | None = None
    """The dictionary, for a prior that has one."""
    item: int = 0
    items: int = 1
    """Which of how many chunks is being solved. `iteration` counts on through them."""
    _make_image: Callable[[], np.ndarray] | None = field(default=None, repr=False)
    _made: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @property
    def image(self) -> np.ndarray | None:
        """The estimate, shaped as `Result.image`, made on first use. Every iteration has one."""
        if self._make_image and not self._made:
            self._made.append(self._make_image())
        return self._made[0] if self._made else None


class FitStatistics(NamedTuple):
    """What the verdict needs of a residual, in the data's units. Those before the rim add up."""

    pixels: int
    box_residual: float
    box_noise: float
    """The residual's squared sums over small boxes, and their expectation under the noise."""
    residual: float
    noise: float
    """The residual's sum of squares, and its expectation."""
    residual_sum: float
    offset: float
    """The part of `residual` that is each plane's mean."""
    predicted_sum: float
    predicted: float
    """The sum, and the sum of squares, of the predicted measurements."""
    rim_ratio: float = 0.0
    """The residual's power over the whole frame, over that away from its edges."""
    model_error: float = 0.0
    """The model error that was counted as noise, in noise levels."""
    weight_ratio: float = 1.0
    """The weight, over the one that the run would have chosen."""
    is_early: bool = False
    """Whether it was stopped after only a few iterations."""

    @property
    def excess(self) -> float:
        """How many times the noise the model misses the data by."""
        return max((self.box_residual / (self.box_noise or np.inf)) ** 0.5, self.model_error)


@dataclass(frozen=True, eq=False)
class ChunkResult:
    """All that is kept of a chunk's solve, apart from its image."""

    history: np.ndarray = field(default_factory=lambda: np.empty((0, len(HISTORY))))
    stop_reason: str = "converged"
    seconds: float = 0.0
    weight: float = np.nan
    noise_sigma: np.ndarray = field(default_factory=lambda: np.empty(0))
    atoms: np.ndarray | None = None
    choices: Choices | None = None
    calibration: Calibration | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    """Of its stack and its estimates. Those that `counts` and `fit` give are made after merging."""
    counts: PixelCounts = field(default_factory=PixelCounts)
    fit: FitStatistics | None = None
    is_empty: bool = False
    """Whether it had nothing to solve."""
    flux: tuple[float, ...] = ()
    area: float = 0.0
    """A tile's sum in each band, and that of its blend weights within the support."""
    background: float = 0.0
    tested_psf: bool = False


class Call(NamedTuple):
    """The arguments of a run, beside its settings."""

    measurements: Any
    psf: Any
    chunking: Any


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run."""

    image: np.ndarray = field(repr=False)
    """``(bands, rows, cols)``; or as `axes` has them, with the bands in the place of k."""
    iterations: int
    history: dict[str, np.ndarray] = field(repr=False)
    """One value an iteration of "cost", both residuals, "change" and "penalty"."""
    settings: Settings
    """As they were asked for, with what the files supplied filled in."""
    weight: float
    """The weight that was used, smoothing included."""
    noise_sigma: np.ndarray
    """The noise level of each measurement, given or estimated."""
    diagnostics: tuple[Diagnostic, ...]
    """All that the run has to report, each with a `code`, a `severity`, a `message` and a `fix`."""
    stop_reason: str
    """Either "converged"; "iteration limit", the run's or the prior's own; or "stopped"."""
    seconds: float
    atoms: np.ndarray | None = field(repr=False)
    _inputs: dict[str, Any] = field(repr=False)
    parts: dict[str, "Result"] = field(default_factory=dict, repr=False, kw_only=True)
    """Of several chunks, each one's own result, by labels such as "t=3, c=1". The whole then has
    their iterations end to end, the channels' mean weight, and each channel's noise levels."""
    calibration: Calibration | None = field(default=None, repr=False)
    """Each frame's shift, scale, rotation and gain. None if they were neither fitted nor given, or
    if they differ between the `parts`."""
    choices: Choices | None = field(default=None, repr=False)
    """What an adaptive run of one channel estimated, its noise model included. Else None."""
    background: float = field(default=0.0, kw_only=True)
    """The mean of the background that was used, in the measurements' units. `image` includes it."""
    tested_psf: bool = field(default=False, repr=False, kw_only=True)
    """Whether the PSF was tested against nearby ones, as a default run that ends tries to."""
    _call: Call | None = field(default=None, repr=False, kw_only=True)

    @property
    def verdict(self) -> Verdict:
        """What was checked and holds; or else the first error among the `diagnostics`."""
        return Verdict.of(self.diagnostics, self.tested_psf)

    @property
    def warnings(self) -> list[str]:
        """The messages of the `diagnostics` that warn of the inputs or the settings."""
        return warnings_of(self.diagnostics)

    def checksums(self) -> dict[str, str]:
        """The SHA-256 of the measurements and of the PSF, as they were given."""
        return {name: checksum(array) for name, array in self._inputs.items()}


class Residual(np.ndarray):
    """A residual that knows how it was judged, since that took the PSFs and a noise model.

    Anything computed from it is a plain array.
    """

    diagnostics: tuple[Diagnostic, ...] | None = None
    excess, tested_psf = np.nan, False

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        diagnostics: tuple[Diagnostic, ...],
        excess: float,
        tested_psf: bool = False,
    ) -> "Residual":
        residual = values.view(cls)
        residual.diagnostics, residual.excess, residual.tested_psf = diagnostics, excess, tested_psf
        return residual

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)
