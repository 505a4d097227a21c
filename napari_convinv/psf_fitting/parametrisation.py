"""A family of PSFs with a few parameters, and a maximum-likelihood estimate of those."""

import itertools
import math
import re
from abc import ABC, abstractmethod
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from napari_convinv.numerals import length_unit
from napari_convinv.optics.pupil import FrequencyGrid
from napari_convinv.registration.patches import sample_otfs
from napari_convinv.tuning import Fitted

Array = np.ndarray


CHANGE_THRESHOLD: Fitted[float] = 2.0
"""The root mean square change, in standard errors, that a fit needs."""
DETERMINED_FRACTION: Fitted[float] = 0.3
"""The standard error, over the prior's, below which the data determines a parameter."""
_TITLES = {
    r"^(channel \d+) ": r"\1, ",
    r"\b([zyx]) scale": r"width factor in \1",
    r"\blog (width|depth|aspect)": r"PSF \1",
    r"\bspherical$": "spherical aberration",
    r"\bzernike\b": "Zernike",
    r"\bfwhm\b": "FWHM",
    r"\brms\b": "RMS",
}


class Parameter(NamedTuple):
    """One fitted quantity."""

    value: float
    standard_error: float


def parameter_title(name: str) -> str:
    """A parameter's name as it stands in a sentence, without its unit."""
    words = re.sub(r"_(waves|px|rad|m)$", "", name).replace("_", " ")
    for pattern, title in _TITLES.items():
        words = re.sub(pattern, title, words)
    return words


def parameter_line(name: str, parameter: Parameter) -> str:
    """A parameter with its standard error and its unit, rounded to the precision of that error.

    Examples
    --------
    >>> parameter_line("oblique_astigmatism_waves", Parameter(0.0312, 0.0104))
    'Oblique astigmatism: 0.031 ± 0.010 waves'
    >>> parameter_line("plane_2_offset_m", Parameter(-1.234e-4, 2.5e-5))
    'Plane 2 offset: -123 ± 25 µm'
    """
    suffix = name.rpartition("_")[2]
    unit, factor = {"waves": (" waves", 1.0), "px": (" px", 1.0)}.get(suffix, ("", 1.0))
    if suffix == "rad":
        unit, factor = " degrees", 180 / math.pi
    elif suffix == "m":
        metres, symbol = length_unit(max(filter(math.isfinite, map(abs, parameter)), default=0.0))
        unit, factor = f" {symbol}", 1 / metres
    value, error = (each * factor for each in parameter)
    # Two significant figures of the error.
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 6) if 0 < error < math.inf else 3
    title = parameter_title(name)
    return f"{title[0].upper()}{title[1:]}: {value:z.{decimals}f} ± {error:.{decimals}f}{unit}"


class Parametrisation(ABC):
    """PSF banks near a start. The parameters have a Gaussian prior about their start."""

    names: tuple[str, ...]
    """With their units, such as "vertical_coma_waves"."""
    start: Array
    prior_std: Array
    """The error that an instrument may plausibly have. Derivatives take steps of 1% of it."""
    refinements: int = 0
    """How many of the last parameters are too slight to matter in a search among local minima."""

    @property
    def frame_of(self) -> Array:
        """For each parameter, the only frame that it affects; or -1."""
        return np.full(len(self.start), -1)

    @property
    def prior_correlation(self) -> Array:
        return np.eye(len(self.start))

    def doubt(self, frames: int, bands: Array) -> str:
        """Why so many frames of a scene with this band covariance cannot tell the values, or ""."""
        return ""

    def is_determined(self, estimate: "ParameterEstimate") -> bool:
        """Whether the data says much more than the prior does, of some of the parameters."""
        variances = np.diag(estimate.covariance) / self.prior_std**2
        return not estimate.doubt and bool(np.quantile(variances, 0.25) < DETERMINED_FRACTION**2)

    def significant(self, estimate: "ParameterEstimate", point_source: bool = False) -> Array:
        """The estimate's values if they pass Wald's test, and else the start.

        Those of which the data says next to nothing keep their start.
        """
        change = (estimate.values - self.start) / self.prior_std
        covariance = estimate.covariance / np.outer(self.prior_std, self.prior_std)
        known = (np.diag(covariance) < 0.5) | point_source
        change, covariance = change[known], covariance[np.ix_(known, known)]
        statistic = change @ np.linalg.pinv(covariance, hermitian=True) @ change
        is_clear = statistic > CHANGE_THRESHOLD**2 * len(change)
        return np.where(known & is_clear, estimate.values, self.start)

    def report(self, values: Array, covariance: Array) -> dict[str, Parameter]:
        """The parameters as a user reads them."""
        pairs = zip(values.tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True)
        return dict(zip(self.names, itertools.starmap(Parameter, pairs), strict=True))

    def candidates(self) -> list[Array]:
        """Values from which a search may begin, where the likelihood has several maxima."""
        return [self.start]

    def otfs(self, values: Array, grid: FrequencyGrid, scales: Array) -> Array:
        """``(K, S, *grid)``, for frames that were shrunk by their `scales`."""
        return scaled_otfs(self.bank(values), grid.axes, scales)

    @abstractmethod
    def bank(self, values: Array) -> Array:
        """``(K, S, *window)``, in 2D or 3D, with the origin at ``size // 2``."""

    def instrument(self, values: Array) -> Any:
        """The `Design` or the `Microscope` with these values; None if there is none."""
        return None

    def point_image(self, values: Array, offsets: Array) -> Array:
        """`bank` as a calibration source shows it, ``offsets[k]`` pixels from frame k's origin."""
        frames = zip(self.bank(values), offsets, strict=True)
        return np.array([_shifted(psfs.astype("f4"), offset) for psfs, offset in frames])


def _shifted(psfs: Array, offset: Array) -> Array:
    """Band-limited interpolation by the DCT, which does not wrap light around the window."""
    for size, by in zip(psfs.shape[1:], offset, strict=True):
        places = np.arange(size)
        waves = np.cos(np.pi / size * np.outer(places + 0.5 - by, places)).astype("f4")
        psfs = np.tensordot(psfs, fft.dct(waves, 3) / size, (1, 1))
    return psfs


def scaled_otfs(bank: Array, axes: list[Array], scales: Array) -> Array:
    """``H(v / scale)`` for each frame, and zero beyond the band that its pixels hold."""
    otfs = []
    for psfs, scale in zip(bank, scales, strict=True):
        own = [axis / scale for axis in axes]
        inside = reduce(np.multiply.outer, (np.abs(axis) <= 0.5 for axis in own))
        otfs.append(sample_otfs(psfs[None], own)[0] * inside)
    return np.array(otfs)


class ParameterEstimate(NamedTuple):
    """The mode of the posterior, and its Laplace approximation."""

    values: Array
    covariance: Array
    log_likelihood_ratio: float
    """To the start."""
    doubt: str = ""
    """Why the data does not determine the values, as a clause; empty if it does."""
