"""The protocol behind every prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from napari_convinv import tuning
from napari_convinv.model.detector import crop
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.terms import Term
from napari_convinv.options import Options


class Statistics(NamedTuple):
    """The fitted model of the scene."""

    decay: float
    roughness: float
    """The root mean square step between neighbouring pixels."""

    @property
    def correlated(self) -> bool:
        """Whether the bands are alike enough to be treated together."""
        return self.decay >= tuning.CORRELATED_DECAY


def spreads(bands: int, decay: float) -> np.ndarray:
    """The spread of each cosine across the bands, with a mean square of 1."""
    spread = (1.0 + np.arange(bands)) ** -decay
    return spread / np.sqrt(np.mean(spread**2))


@dataclass(frozen=True, eq=False)
class Scene:
    """What a prior may know. All of it is in the solver's units, where values are near 1."""

    fourier: Fourier
    """Transforms on the solver's grid: the frame, plus margins when the boundary is open."""
    frame: tuple[int, ...]
    """The rows and columns that the detector sees, at the top left of the grid."""
    image: np.ndarray
    """The start, ``(bands, *grid)``: the pilot's result, or else a Wiener estimate."""
    noise: float
    """The standard deviation of the noise."""
    roughness: float
    """The estimated root mean square difference between neighbouring pixels of the scene."""
    contrast: float
    """The estimated standard deviation of the scene."""
    unit: float
    """What 1 is worth in the units of the result."""
    statistics: Callable[[], Statistics]
    """Fits, on first use, how alike the bands are and a better roughness."""
    fixed_share: Callable[[], float] = lambda: 1.0
    """Works out the share of the scene's values that the data fixes, rather than a prior."""
    counts_photons: bool = False
    """Whether the fit is Poisson's, which trusts bright pixels less than dark ones."""
    lit: np.ndarray | None = None
    """Where on the grid the scene is known to be lit, or else seems to be."""
    detail: float | None = None
    """The slope at a typical pixel, in an adaptive run whose bands are independent."""
    noise_is_provisional: bool = False
    """Whether `noise` is a first estimate, which the model's own error may yet replace."""

    def weight_for(self, power: float) -> float:
        """``noise^power / roughness^(power - 1)``, the form of every guess at a weight.

        Bayes' rule gives a power of 2; priors that fit the scene less well do best with less.
        Detail fainter than the noise is missed by the fit, so the noise is added to it.
        """
        return self.noise**power / (self.statistics().roughness + self.noise) ** (power - 1)

    def weight_from(self, formula: tuning.Formula) -> float:
        """`weight_for` with a fitted factor and power."""
        return formula.factor * self.weight_for(formula.power)

    @property
    def highlight_allowance(self) -> float:
        """The share of its weight that a slice-by-slice prior keeps under a Poisson fit.

        That fit holds highlights loosely. In faint light they are all that tells the bands
        apart, and the usual weight would flatten them.
        """
        if not self.counts_photons or len(self.image) == 1:
            return 1.0
        noisiness = self.noise / self.statistics().roughness
        return max(tuning.LEAST_ALLOWANCE, 1 / (1 + noisiness / tuning.HIGHLIGHT_NOISINESS))

    @property
    def is_volume(self) -> bool:
        return len(self.frame) == 3

    @property
    def seen(self) -> np.ndarray:
        """The start, on the frame only."""
        return crop(self.image, self.frame)


class Prior(Options, ABC):
    """The settings of a regulariser R, and the terms that carry it out.

    R scales as the image does, so that a weight is always in the data's own units.
    """

    name: ClassVar[str]
    """What `reconstruct`, the command and settings files call it."""
    title: ClassVar[str]
    """What the widget calls it."""
    searchable: ClassVar[bool] = False
    """Whether it is convex and quick, so that a rule may try many weights on it."""
    solves_volumes: ClassVar[bool] = False
    """Whether its terms take ``(bands, planes, rows, cols)`` too."""
    evens_bands: ClassVar[bool] = False
    """Whether an adaptive run may first scale independent bands to a like brightness."""

    @property
    def fit_factor(self) -> float:
        """With many bands, it settles sooner if the penalty of v = Hx is this much higher."""
        return 1.0

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        """Refuse, before any work, an image that these settings do not fit."""

    def weight_near_reference(self, nearest: float, scene: Scene) -> float:
        """The weight to use, given the one whose image is `nearest` to the automatic prior's."""
        return nearest

    def pilot(self, scene: Scene) -> "Prior | None":
        """A cheaper prior whose result, at its own automatic weight, is this one's start."""
        return None

    @abstractmethod
    def guess_weight(self, scene: Scene) -> float:
        """A good weight, from the noise and the scene's statistics alone."""

    @abstractmethod
    def terms(self, scene: Scene, weight: float) -> list[Term]:
        """The terms of ``weight R(x)``, started at ``scene.image``."""

    def settled_motion(self, scene: Scene) -> float:
        """In an adaptive run, it has converged once a step has this root mean square or less."""
        return 0.0

    def ignores_means(self, scene: Scene) -> bool:
        """Whether R stays the same when a constant is added to any band."""
        return False

    def footprint(self, bands: int) -> tuple[float, float]:
        """For estimates: the memory held, in images, and the time a step, in FFT pairs."""
        return 4.0, 1.0

    def expected_steps(self, max_iterations: int) -> float:
        """For estimates: how many steps' time a whole run takes, its start included."""
        return max_iterations

    @property
    def couples_bands(self) -> bool:
        """For estimates: whether its curvature is a matrix across the bands."""
        return False
