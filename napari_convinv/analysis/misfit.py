"""The residual y - Hx, and whether it looks like noise: a check that needs no truth."""

from typing import Any, Literal, NamedTuple

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_stack
from napari_convinv.model.psf import as_bank
from napari_convinv.model.simulation import simulate
from napari_convinv.solver.choices.noise import noise_levels

_LAGS = (1, 2, 4)
_MOST_CORRELATION = 0.1
_LEVELS = (0.5, 3.0)
_OUTSIDE_LIGHT = 0.01
_FEWEST_PIXELS = 64
_ADVICE = {
    "noise": "The residual looks like noise: the result explains the measurements.",
    "structure": "The residual is not just noise: the result misses part of the measurements. "
    "Try a sharper setting or more iterations, then check the PSFs and the boundary.",
    "overfit": "The residual is well below the noise: the result has absorbed noise. "
    "Try a smoother setting.",
}


class Verdict(NamedTuple):
    """What `judge_residual` finds."""

    kind: Literal["noise", "structure", "overfit"]
    level: float
    """The residual's root mean square over that of the noise."""
    correlation: float
    """The largest correlation of nearby pixels in any measurement; about 0 for noise."""

    def __str__(self) -> str:
        return (
            f"{_ADVICE[self.kind]} (It is {self.level:.2g} times the noise, and nearby pixels "
            f"correlate by {self.correlation:.2f}.)"
        )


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
    misfit = seen - simulate(scene, bank, None, boundary=boundary)
    if boundary == "open":
        spread, flat = np.abs(bank).sum(-3, keepdims=True), np.ones(scene.shape[1:])
        whole = simulate(flat, spread, None, boundary="periodic")
        misfit[simulate(flat, spread, None) < (1 - _OUTSIDE_LIGHT) * whole] = np.nan
    return misfit


def judge_residual(misfit: Any, measurements: Any) -> Verdict:
    """Compare a residual with white noise of the level found in the measurements.

    Parameters
    ----------
    misfit
        From `residual` or `Reconstruction.residual`.
    measurements
        Their finest detail gives the noise level.

    Returns
    -------
    Verdict
        Overfit under half the noise level. Structure over three times it, or where pixels 1, 2 or 4
        apart correlate by more than 0.1 plus three standard errors. Otherwise noise.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(1, 64, 64))
    >>> sentence = str(judge_residual(noise, 10 + noise))
    """
    misfit = as_stack(misfit, "residual").astype(float)
    seen = as_stack(measurements, "stack of measurements")
    if misfit.shape != seen.shape:
        raise ConvinvError(
            f"The residual is {misfit.shape} and the measurements {seen.shape}: choose the "
            "measurements that the result was made from."
        )
    known = np.isfinite(misfit)
    counts = known.sum((1, 2))
    judged = np.flatnonzero(counts >= _FEWEST_PIXELS)
    if not len(judged):
        raise ConvinvError(
            "Too few pixels are free of light from outside the frame to judge the residual: "
            "use a larger image, or the residual of the run itself."
        )
    misfit[~known] = 0
    noise = np.sum(counts[judged] * noise_levels(seen[judged].astype(float)) ** 2)
    level = float(np.sqrt(np.sum(misfit[judged] ** 2) / max(noise, np.finfo(float).tiny ** 0.5)))
    correlations = np.array([_correlation(misfit[k]) for k in judged])
    by_chance = 3 / np.sqrt(counts[judged])
    kind: Literal["noise", "structure", "overfit"] = "noise"
    if level < _LEVELS[0]:
        kind = "overfit"
    elif level > _LEVELS[1] or np.any(correlations > _MOST_CORRELATION + by_chance):
        kind = "structure"
    return Verdict(kind, level, float(correlations.max()))


def _correlation(image: np.ndarray) -> float:
    """The mean is left in, so that an offset counts as structure."""
    products = [np.sum(view[lag:] * view[:-lag]) for view in (image, image.T) for lag in _LAGS]
    return float(max(products) / (np.sum(image**2) or 1))
