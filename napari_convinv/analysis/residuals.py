"""The residual y - Hx of any image, and the verdict on it: a check that needs no truth."""

from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np

from napari_convinv.diagnostics import Verdict, first_error
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.model.arrays import as_real, as_stack
from napari_convinv.model.psf import as_bank
from napari_convinv.model.simulation import simulate
from napari_convinv.pipeline.diagnose import EXCESS_THRESHOLD, judged_residual
from napari_convinv.pipeline.results import Residual

_LAGS = (1, 2, 4)
_OUTSIDE_LIGHT = 0.01
_FEWEST_PIXELS = 64


class _Figures(NamedTuple):
    kind: Literal["noise", "structure", "overfit"]
    """It is "noise" exactly if the `verdict` trusts the result."""
    level: float
    """The residual's size, in noise levels."""
    correlation: float
    """The largest correlation of nearby pixels in any measurement; about 0 for white noise."""


class ResidualCheck(_Figures):
    """What `judge_residual` finds: the `verdict`, and three figures that describe the residual."""

    verdict: Verdict

    def __str__(self) -> str:
        if self.verdict.trusted:
            level = f"{self.level:.2g} times the noise level"
            return f"{self.verdict} The residual looks like noise, at {level}."
        is_large = self.level > EXCESS_THRESHOLD
        return "The residual is not just noise. " * is_large + str(self.verdict)


def residual(
    measurements: Any, psf: Any, image: Any, boundary: Literal["open", "periodic"] = "open"
) -> np.ndarray:
    """The measurements less the blurred `image`.

    With an open boundary, pixels that get over 1% of their light from outside the frame are NaN,
    since `image` does not hold that light. `Reconstruction.residual` counts it.

    Parameters
    ----------
    measurements, psf, boundary
        As for `reconstruct`.
    image
        Any estimate of the scene.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> residual(np.eye(8), np.ones((1, 1)), np.eye(8)).shape
    (1, 8, 8)
    """
    seen, scene = as_stack(measurements, "stack of measurements"), as_stack(image, "result")
    if seen.shape[1:] != scene.shape[1:]:
        raise ConvinvError(
            f"The measurements are {seen.shape[1:]} pixels and the result {scene.shape[1:]}: "
            "choose the result that was made from these measurements."
        )
    bank = as_bank(psf, measurements=len(seen), bands=len(scene))
    values = seen - simulate(scene, bank, None, boundary=boundary)
    if boundary == "open":
        spread, flat = np.abs(bank).sum(-3, keepdims=True), np.ones(scene.shape[1:])
        whole = simulate(flat, spread, None, boundary="periodic")
        values[simulate(flat, spread, None) < (1 - _OUTSIDE_LIGHT) * whole] = np.nan
    with suppress(NoSignalError):
        return judged_residual(values, seen, bank, boundary)
    return values


def judge_residual(misfit: Any, measurements: Any) -> ResidualCheck:
    """The verdict on a residual: a chi-square test of its sums over 4 x 4 boxes.

    Parameters
    ----------
    misfit
        The residual. One from `Reconstruction.residual` gets that run's own verdict. One from
        `residual` is tested against the noise model that a run would fit. Any other array has no
        PSFs to fit that by, and is tested against white noise.
    measurements
        What the result was made from.

    Returns
    -------
    ResidualCheck

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(1, 64, 64))
    >>> judge_residual(noise, 10 + noise).kind
    'noise'
    """
    is_judged = isinstance(misfit, Residual) and misfit.diagnostics is not None
    values, seen = _planes(misfit, "residual"), _planes(measurements, "stack of measurements")
    if values.shape != seen.shape:
        raise ConvinvError(
            f"The residual is {values.shape} and the measurements {seen.shape}: choose the "
            "measurements that the result was made from."
        )
    judged = np.flatnonzero(np.isfinite(values).sum((1, 2)) >= _FEWEST_PIXELS)
    if not len(judged):
        raise ConvinvError(
            "Too few pixels are free of light from outside the frame to judge the residual: "
            "use a larger image, or the residual of the run itself."
        )
    found = misfit if is_judged else judged_residual(values, seen)
    error = first_error(found.diagnostics or ())
    kind: Any = "noise" if error is None else "overfit" if error.code == "overfit" else "structure"
    correlation = max(_correlation(np.nan_to_num(values[k].astype(float))) for k in judged)
    check = ResidualCheck(kind, found.excess, correlation)
    check.verdict = Verdict.of(found.diagnostics or (), found.tested_psf)
    return check


def _planes(images: Any, name: str) -> np.ndarray:
    array = as_real(images, name)
    return array.reshape(-1, *array.shape[-2:]) if array.ndim > 3 else as_stack(array, name)


def _correlation(image: np.ndarray) -> float:
    """The mean is left in, so that an offset counts as structure."""
    products = [np.sum(view[lag:] * view[:-lag]) for view in (image, image.T) for lag in _LAGS]
    return float(max(products) / (np.sum(image**2) or 1))
