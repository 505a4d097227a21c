"""The interface of a prior, and the estimates that the solver gives it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from napari_convinv.compat import renamed
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.operators import crop
from napari_convinv.model.terms import Term
from napari_convinv.options import Options
from napari_convinv.tuning import Fitted, PowerLaw

CORRELATED_DECAY: Fitted[float] = 1.0
"""The spectral decay exponent from which bands count as correlated. Higher: fewer cubes do."""
MIN_SHOT_NOISE_FACTOR: Fitted[float] = 0.5
"""Floor of `PriorContext.shot_noise_factor`. Higher smooths more at low counts."""
SHOT_NOISE_HALVING_RATIO: Fitted[float] = 3.0
"""The ``noise / gradient_rms`` that halves that factor. Higher smooths more at low counts."""
MANY_BANDS_FIT_FACTOR: Fitted[float] = 4.0
"""`Prior.fit_factor` of TV and wavelets. It changes the rate of convergence, not the minimiser."""


class SceneStatistics(NamedTuple):
    """The parameters of a stationary Gaussian model of the scene."""

    decay: float
    """The j-th DCT component across the bands has standard deviation ``(1 + j)^-decay``."""
    gradient_rms: float
    """The root mean square difference between neighbouring pixels."""

    @property
    def roughness(self) -> float:
        """The released name of `gradient_rms`. A named tuple cannot take `renamed`."""
        return self.gradient_rms

    @property
    def correlated(self) -> bool:
        """Whether the bands are correlated enough to be regularised jointly."""
        return self.decay >= CORRELATED_DECAY


def spectral_std(bands: int, decay: float) -> np.ndarray:
    """The standard deviation of each DCT component across the bands, with a mean square of 1."""
    std = (1.0 + np.arange(bands)) ** -decay
    return std / np.sqrt(np.mean(std**2))


@dataclass(frozen=True, eq=False)
class PriorContext:
    """The initial image and estimates for a prior, in the solver's units (values near 1)."""

    fourier: Fourier
    """Transforms on the solver's grid: the frame, plus margins when the boundary is open."""
    frame: tuple[int, ...]
    """The rows and columns that the detector sees, at the top left of the grid."""
    image: np.ndarray
    """The initial image, ``(bands, *grid)``: the pilot's result, or else a Wiener estimate."""
    noise: float
    """The standard deviation of the noise."""
    gradient_rms: float
    """The estimated root mean square difference between neighbouring pixels of the scene."""
    contrast: float
    """The estimated standard deviation of the scene."""
    unit: float
    """The factor from the solver's units to those of the result."""
    statistics: Callable[..., SceneStatistics]
    """Fits, on first use, the spectral decay and a better estimate of `gradient_rms`."""
    wiener_gain: Callable[[], float] = lambda: 1.0
    """Computes the mean Wiener gain: the fraction of the unknowns that the data determines."""
    has_shot_noise: bool = False
    """Whether the likelihood is Poisson, which weights bright pixels less than dark ones."""
    illuminated: np.ndarray | None = None
    """Mask on the grid of the scene's support, given or estimated."""
    gradient_scale: float | None = None
    """The typical gradient magnitude. Set only in an adaptive run on independent bands."""
    background: np.ndarray | None = None
    """The part of `image` that is sky or offset, if any is."""
    sparsity: float = 1.0
    """The RMS gradient over `gradient_scale`: near 2 for a photograph, and 100 for stars."""
    cost_scale: float = 1.0
    """The data term over the negative log likelihood, in units of ``noise^2``."""
    is_coded: bool = False
    """Whether the imager has masks or coarse pixels."""

    roughness = renamed("gradient_rms")
    fixed_share = renamed("wiener_gain")
    counts_photons = renamed("has_shot_noise")
    lit = renamed("illuminated")
    detail = renamed("gradient_scale")
    highlight_allowance = renamed("shot_noise_factor")
    seen = renamed("cropped")

    def weight_for(self, power: float) -> float:
        """``noise^power / (gradient_rms + noise)^(power - 1)``, the form of the default weights.

        The MAP estimate has a power of 2; priors that fit the scene less well do best with less.
        The noise is added because `gradient_rms` misses detail below the noise level.
        """
        return self.noise**power / (self.statistics().gradient_rms + self.noise) ** (power - 1)

    def weight_from(self, formula: PowerLaw) -> float:
        """`weight_for` with a fitted factor and power."""
        return formula.factor * self.weight_for(formula.power)

    @property
    def shot_noise_factor(self) -> float:
        """The factor on the weight of a slice-by-slice prior under a Poisson likelihood.

        That likelihood constrains bright pixels weakly. At low counts only they separate the bands,
        and the full weight would over-smooth them.
        """
        if not self.has_shot_noise or len(self.image) == 1:
            return 1.0
        noise_ratio = self.noise / self.statistics().gradient_rms
        return max(MIN_SHOT_NOISE_FACTOR, 1 / (1 + noise_ratio / SHOT_NOISE_HALVING_RATIO))

    @property
    def is_volume(self) -> bool:
        return len(self.frame) == 3

    @property
    def cropped(self) -> np.ndarray:
        """The initial image, cropped to the frame."""
        return crop(self.image, self.frame)


# The released names.
Scene, Statistics, spreads = PriorContext, SceneStatistics, spectral_std


class Prior(Options, ABC):
    """The settings of a regulariser R, and a factory of its ADMM terms.

    R is homogeneous of degree 1 in the image, so that a weight is always in the data's own units.
    """

    name: ClassVar[str]
    """What `reconstruct`, the command and settings files call it."""
    title: ClassVar[str]
    """What the widget calls it."""
    searchable: ClassVar[bool] = False
    """Whether it is convex and fast, so that a weight rule may search over many weights."""
    solves_volumes: ClassVar[bool] = False
    """Whether its terms take ``(bands, planes, rows, cols)`` too."""
    evens_bands: ClassVar[bool] = False
    """Whether an adaptive run may first normalise independent bands by their gradient scales."""

    @property
    def fit_factor(self) -> float:
        """The factor on the ADMM penalty of the split v = Hx when there are many bands."""
        return 1.0

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        """Refuse, before any work, an image that these settings do not fit."""

    def weight_near_reference(self, nearest: float, context: PriorContext) -> float:
        """The weight to use, given the one whose image is `nearest` to the automatic prior's."""
        return nearest

    def pilot(self, context: PriorContext) -> "Prior | None":
        """A cheaper prior whose result, at its own automatic weight, is this one's warm start."""
        return None

    @abstractmethod
    def guess_weight(self, context: PriorContext) -> float:
        """The default regularisation weight, from the noise level and the scene's statistics."""

    @abstractmethod
    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        """The ADMM terms of ``weight R(x)``, initialised at ``context.image``."""

    def settled_motion(self, context: PriorContext) -> float:
        """The RMS change of the image per iteration at which an adaptive run stops."""
        return 0.0

    def ignores_means(self, context: PriorContext) -> bool:
        """Whether R stays the same when a constant is added to any band."""
        return False

    def footprint(self, bands: int) -> tuple[float, float]:
        """For resource estimates: memory, in images, and time per iteration, in FFT pairs."""
        return 4.0, 1.0

    def expected_steps(self, max_iterations: int) -> float:
        """For resource estimates: a run's time in iterations, including its warm start."""
        return max_iterations

    @property
    def couples_bands(self) -> bool:
        """For resource estimates: whether its curvature is a matrix across the bands."""
        return False
