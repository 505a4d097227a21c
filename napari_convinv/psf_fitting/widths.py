"""A given PSF's width along each axis, and the simple blurs that stand in for an unknown one."""

import itertools

import numpy as np

from napari_convinv.model.resampling import stretch_psfs
from napari_convinv.optics.simple_blurs import SIMPLE_BLURS
from napari_convinv.psf_fitting.parametrisation import Parameter, ParameterEstimate, Parametrisation
from napari_convinv.tuning import Fitted

Array = np.ndarray

WIDTH_Z_SCORES: Fitted[tuple[float, float, float]] = (1.1, 3.0, 2.0)
"""The standard errors that a change of width, of aspect and of depth needs."""
LEAST_WIDTH_ERROR: Fitted[float] = 0.06
"""Added in quadrature for that test, since a scene's own sharpness passes for the PSF's."""
_LOG_WIDTH_STD, _LOG_ASPECT_STD = 0.4, 0.2
_SCAN = 0.13 * np.arange(-4, 5)


class Widths(Parametrisation):
    """The logarithms of the lateral width, of the aspect and, in 3D, of the axial width."""

    def __init__(self, bank: Array) -> None:
        self._bank, count = bank, bank.ndim - 2
        self.names, self.start = ("log_width", "log_aspect", "log_depth")[:count], np.zeros(count)
        self.prior_std = np.array([_LOG_WIDTH_STD, _LOG_ASPECT_STD, _LOG_WIDTH_STD][:count])
        self._to_axes = np.array([[0, 0, 1], [1, 1, 0], [1, -1, 0]])[-count:, :count]

    def factors(self, values: Array) -> Array:
        """By which each axis is stretched."""
        return np.exp(self._to_axes @ values)

    def candidates(self) -> list[Array]:
        return [np.eye(len(self.start))[0] * width for width in _SCAN]

    def bank(self, values: Array) -> Array:
        return stretch_psfs(self._bank, self.factors(values))

    def is_determined(self, estimate: ParameterEstimate) -> bool:
        """Whether the lateral width is; the other parameters are held unless significant."""
        return not estimate.doubt and estimate.covariance[0, 0] < (0.6 * _LOG_WIDTH_STD) ** 2

    def significant(self, estimate: ParameterEstimate, point_source: bool = False) -> Array:
        """Backward elimination: a parameter that fails its test is held, and the rest follow."""
        values, covariance = estimate.values, estimate.covariance
        for index in reversed(range(len(values))):
            error = np.hypot(
                covariance[index, index] ** 0.5, 0 if point_source else LEAST_WIDTH_ERROR
            )
            if abs(values[index]) < WIDTH_Z_SCORES[index] * error:
                slopes = covariance[index] / covariance[index, index]
                values = values - slopes * values[index]
                covariance = covariance - np.outer(slopes, covariance[index])
        return np.where(np.abs(values) > 1e-9, values, 0.0)

    def report(self, values: Array, covariance: Array) -> dict[str, Parameter]:
        errors = np.sqrt(np.diag(self._to_axes @ covariance @ self._to_axes.T))
        pairs = zip("zyx"[-len(values) :], self.factors(values), errors, strict=True)
        return {f"{a}_scale": Parameter(float(f), float(f * error)) for a, f, error in pairs}


class UnknownBlur(Parametrisation):
    """One of `KINDS`, by its log FWHM in pixels; a streak's angle, or a volume's log depth."""

    KINDS = ("gaussian", "moffat", "airy", "defocus-disc", "streak")

    def __init__(self, kind: str, shape: tuple[int, ...]) -> None:
        self.kind, self._shape = kind, shape
        second = ("axial_fwhm_px",) if len(shape) == 3 else ("angle_rad",) * (kind == "streak")
        self.names = ("fwhm_px", *second)
        self.start = np.array([np.log(3), np.log(3) * (len(shape) == 3)])[: len(self.names)]
        self.prior_std = np.ones(len(self.names))

    def candidates(self) -> list[Array]:
        is_compact = self.kind in ("defocus-disc", "streak")
        widest = max(self._shape[-2:]) / (1 if is_compact else 2.5)
        widths = np.arange(np.log(1.5), np.log(widest), 0.1 if is_compact else 0.3)
        angles = np.arange(-8, 8) * np.pi / 16
        rest = [angles] if self.kind == "streak" else [[each] for each in self.start[1:]]
        return [np.array(each) for each in itertools.product(widths, *rest)]

    def bank(self, values: Array) -> Array:
        width, offsets = np.exp(values[0]), [np.arange(n) - n // 2 for n in self._shape]
        places = offsets[-1] + 1j * offsets[-2][:, None]
        if self.kind == "streak":
            places = places * np.exp(-1j * values[1])
            beyond = np.maximum(np.abs(places.real) - width / 2, 0)
            psf = np.exp(-(places.imag**2 + beyond**2) / 0.5)
        elif self.kind == "moffat":
            psf = (1 + (2**0.4 - 1) * np.abs(2 * places / width) ** 2) ** -2.5
        else:
            psf = SIMPLE_BLURS[self.kind](np.abs(places), width, 1.0)
        if len(offsets) == 3:
            psf = np.multiply.outer(0.5 ** ((2 * offsets[0] / np.exp(values[1])) ** 2), psf)
        return (psf / psf.sum())[None, None]

    def report(self, values: Array, covariance: Array) -> dict[str, Parameter]:
        found = super().report(values, covariance)
        for name, (value, error) in found.items():
            if name.endswith("_px"):
                found[name] = Parameter(float(np.exp(value)), float(np.exp(value) * error))
        return found
