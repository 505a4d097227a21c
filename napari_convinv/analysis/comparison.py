"""An estimate against the truth: where it is wrong, and by how much."""

from typing import Any

import numpy as np

from napari_convinv import metrics
from napari_convinv.analysis.bands import paired
from napari_convinv.steps import Steps, finish


def difference_map(truth: Any, estimate: Any) -> np.ndarray:
    """The absolute difference in each band.

    Parameters
    ----------
    truth, estimate
        Arrays of one shape.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> float(difference_map(np.ones((2, 8, 8)), np.zeros((2, 8, 8))).max())
    1.0
    """
    truth, estimate = paired(truth, estimate)
    kind = np.result_type(truth.dtype, estimate.dtype, np.float32)
    difference = np.subtract(np.asarray(truth), np.asarray(estimate), dtype=kind)
    return np.abs(difference, out=difference)


def angle_map(truth: Any, estimate: Any) -> np.ndarray:
    """The angle in degrees between the two spectra at each pixel.

    Parameters
    ----------
    truth, estimate
        ``(bands, rows, cols)``.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> angle_map(np.ones((2, 8, 8)), np.ones((2, 8, 8))).shape
    (8, 8)
    """
    return metrics.spectral_angles(*paired(truth, estimate))


def score_table(truth: Any, estimate: Any) -> dict[str, np.ndarray]:
    """Under "psnr", "ssim" and "sam": the overall score, then one for each band.

    A spectral angle needs all the bands, so a band's "sam" is the angle between its two images.

    Parameters
    ----------
    truth, estimate
        ``(bands, rows, cols)``. Every band is scored against the whole truth's maximum.

    Returns
    -------
    dict

    Examples
    --------
    >>> len(score_table(np.ones((2, 16, 16)), np.full((2, 16, 16), 0.9))["psnr"])
    3
    """
    return finish(score_steps(truth, estimate))


def score_steps(truth: Any, estimate: Any) -> Steps[dict[str, np.ndarray]]:
    """`score_table` as a generator of the fraction done."""
    truth, estimate = (np.asarray(cube) for cube in paired(truth, estimate))
    peak, ssim, angles = metrics.peak_of(truth), [], []
    for first, second in zip(truth, estimate, strict=True):
        ssim.append(metrics.band_ssim(first, second, peak)[0])
        angles.append(metrics.sam(first.reshape(-1, 1, 1), second.reshape(-1, 1, 1)))
        yield len(ssim) / len(truth)
    present = np.compress(np.isfinite(truth).any((1, 2)), ssim)
    return {
        "psnr": np.r_[metrics.psnr(truth, estimate), metrics.band_psnr(truth, estimate)],
        "ssim": np.r_[present.mean() if present.size else np.nan, ssim],
        "sam": np.r_[metrics.sam(truth, estimate), angles],
    }
