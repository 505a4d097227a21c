"""A given PSF's width along each axis.

A scene can be softer than usual, which passes for a wider PSF, but it can hardly be sharper. And a
PSF that is too wide costs far more than one that is too narrow. So the tests here are one-sided.
"""

import itertools
from typing import NamedTuple

import numpy as np

from napari_convinv.model.resampling import stretch_psfs
from napari_convinv.psf_fitting.likelihood import SceneLikelihood
from napari_convinv.psf_fitting.parametrisation import Parameter, ParameterEstimate, Parametrisation
from napari_convinv.psf_fitting.scoring import SceneFit
from napari_convinv.registration.patches import second_differences
from napari_convinv.steps import Steps, map_yields
from napari_convinv.tuning import Fitted

Array = np.ndarray


class WidthTest(NamedTuple):
    """All but the last are in standard errors."""

    narrower: float
    wider: float
    """What a change needs."""
    aspect: float
    downward_bias: float
    """A changed width is set this much below its estimate."""
    scene_error: float
    """The most that the scene's softness adds in quadrature to the error of a log width.

    It is doubled in a volume.
    """


WIDTH_TEST: Fitted[WidthTest] = WidthTest(1.0, 1.8, 2.8, 0.5, 0.1)
ANISOTROPY_ERROR: Fitted[float] = 0.1
"""The error of the log aspect, for each unit of `SceneLikelihood.anisotropy`."""
_LOG_WIDTH_STD, _LOG_ASPECT_STD, _MOST_ERROR = 0.4, 0.2, 0.25
# The scan's reach; and its step for a smooth MTF, and for one whose lobes must line up.
_SCANNED, _COARSE_STEP, _FINE_STEP = 0.53, 0.26, 0.044
_LEAST_LOBE, _SHARED_NOISE = 0.02, 0.5
_ALIASED = 1.6  # The squared difference over the square; that of a white spectrum is 2.


class Widths(Parametrisation):
    """The logarithms of the lateral width; in 3D of the axial one; and perhaps of the aspect."""

    def __init__(
        self,
        bank: Array,
        with_aspect: bool = True,
        near: Array | None = None,
        growth: float | None = None,
    ) -> None:
        """A search also begins `near` some values. With a `growth`, the window has one size."""
        self._growth = growth
        self._bank, self._near, self._is_volume = bank, near, bank.ndim == 5
        kept = np.flatnonzero([True, self._is_volume, with_aspect])
        self.names = tuple(("log_width", "log_depth", "log_aspect")[i] for i in kept)
        self.prior_std = np.array([_LOG_WIDTH_STD, _LOG_WIDTH_STD, _LOG_ASPECT_STD])[kept]
        self.start = np.zeros(len(kept))
        self._to_axes = np.array([[0, 1, 0], [1, 0, 1], [1, 0, -1]])[2 - bank.ndim :, kept]

    def factors(self, values: Array) -> Array:
        """By which each axis is stretched."""
        return np.exp(self._to_axes @ values)

    def candidates(self) -> list[Array]:
        step = _FINE_STEP if _has_lobes(self._bank) else _COARSE_STEP
        scan = step * np.arange(-(_SCANNED // step), _SCANNED / step)
        units = np.eye(len(self.start))
        if self._near is None:
            return [units[0] * width for width in scan]
        pairs = itertools.product(scan, scan[np.abs(scan) < _SCANNED / 1.7])
        return [self._near, *(units[0] * width + units[-1] * aspect for width, aspect in pairs)]

    def bank(self, values: Array) -> Array:
        return stretch_psfs(self._bank, self.factors(values), self._growth)

    def doubt(self, frames: int, bands: Array) -> str:
        """A PSF whose spectrum hardly falls towards the Nyquist frequency has no width to scale."""
        squares = [np.sum(np.diff(self._bank, axis=axis) ** 2) for axis in (-2, -1)]
        is_aliased = min(squares) > _ALIASED * np.sum(self._bank**2)
        return "the initial PSF has too much fine structure to be rescaled" * bool(is_aliased)

    def is_determined(self, estimate: ParameterEstimate) -> bool:
        """Whether the lateral width is. The others are held unless they are significant."""
        return not estimate.doubt and estimate.covariance[0, 0] < _MOST_ERROR**2

    def significant(self, estimate: ParameterEstimate, point_source: bool = False) -> Array:
        if point_source:
            return super().significant(estimate)
        values, errors = estimate.values.copy(), np.sqrt(np.diag(estimate.covariance))
        # The zeros of an MTF give a small error, and no scene imitates them.
        softness = WIDTH_TEST.scene_error * (1 + self._is_volume)
        z_scores = values / np.minimum(np.hypot(errors, softness), 3 * errors + 0.02)
        is_clear = (z_scores < -WIDTH_TEST.narrower) | (z_scores > WIDTH_TEST.wider)
        if "log_aspect" in self.names:
            is_clear[0], is_clear[-1], errors[-1] = True, True, 0.0
        return np.where(is_clear, values - WIDTH_TEST.downward_bias * errors, 0.0)

    def report(self, values: Array, covariance: Array) -> dict[str, Parameter]:
        errors = np.sqrt(np.diag(self._to_axes @ covariance @ self._to_axes.T))
        pairs = zip("zyx"[-len(errors) :], self.factors(values), errors, strict=True)
        return {f"{a}_scale": Parameter(float(f), float(f * error)) for a, f, error in pairs}


def _has_lobes(bank: Array) -> bool:
    """Whether the MTF of a lone image's PSF rises again along the rows or the columns."""
    if bank.ndim > 4 or bank.shape[:2] != (1, 1):
        return False
    mtfs = (np.abs(np.fft.rfft(bank[0, 0].sum(axis), 4 * max(bank.shape))) for axis in (0, 1))
    return any(np.max(mtf - np.minimum.accumulate(mtf)) > _LEAST_LOBE * mtf[0] for mtf in mtfs)


def informative_views(frames: Array, bank: Array) -> tuple[Array, slice]:
    """The frames and the bands on which to fit widths.

    Bands that do not mix are represented by the middle one. Blank frames are left out; so are those
    that share their noise with another, such as a grey image's colours, as that would seem detail.
    """
    lit = np.asarray(bank.reshape(*bank.shape[:2], -1).any(2))
    if lit.sum(1).max() > 1:
        return np.arange(len(frames)), slice(None)
    band = int(np.argmax(lit[len(lit) // 2]))
    kept: list[int] = []
    details = np.nan_to_num(second_differences(frames[..., :128, :128])).reshape(len(frames), -1)
    details /= np.linalg.norm(details, axis=1, keepdims=True) + 1e-30
    for view in np.flatnonzero(lit[:, band]).tolist():
        is_new = (details[kept] @ details[view]).max(initial=0) < _SHARED_NOISE
        if is_new and np.isfinite(frames[view]).mean() > 0.5:
            kept.append(view)
    return np.array(kept, int), slice(band, band + 1)


def fit_widths(likelihood: SceneLikelihood, bank: Array) -> Steps[tuple[Widths, ParameterEstimate]]:
    """Fit equal lateral widths, and then unequal ones, which are kept if they are significant."""
    equal = Widths(bank, with_aspect=False)
    first = yield from map_yields(SceneFit(likelihood, equal).steps(), lambda done: done / 2)
    unequal = Widths(bank, near=np.append(first.values, 0.0))
    second = yield from map_yields(SceneFit(likelihood, unequal).steps(), lambda x: (1 + x) / 2)
    error = np.hypot(second.covariance[-1, -1] ** 0.5, ANISOTROPY_ERROR * likelihood.anisotropy())
    is_unequal = abs(second.values[-1]) > WIDTH_TEST.aspect * max(error, 0.02)
    return (unequal, second) if is_unequal else (equal, first)
