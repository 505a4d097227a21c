"""Noise that follows the pixel grid: offsets of whole rows or columns, and a codec's squares."""

import math

import numpy as np

from napari_convinv import tuning

Array = np.ndarray
_SMALLEST_SIDE = 32
_SQUARE = 8
_MOST_LINES = 2000
# The median magnitude of the sum of two unit normals, over the root of their number.
_MEDIAN_OF_SUM = 1.349


def stripe_variances(planes: Array) -> tuple[float, ...]:
    """Of whole rows and of whole columns: what their two halves share at the finest detail."""
    found = []
    for lines in _both_ways(planes):
        detail = np.diff(lines[..., :: max(1, lines.shape[2] // 128)], 4, axis=1) / math.sqrt(70)
        left, right = (np.median(half, axis=2) for half in np.array_split(detail, 2, axis=2))
        together, apart = (np.median(np.abs(left + s * right)) / _MEDIAN_OF_SUM for s in (1, -1))
        is_clear = together > tuning.STRIPE_DOUBT * apart > 0
        found.append(float(together**2 - apart**2) if is_clear else 0.0)
    return tuple(found) or (0.0, 0.0)


def codec_variance(planes: Array) -> float:
    """The error of JPEG and its kin, which is independent from one square of pixels to the next.

    It shows as a jump at every eighth pixel, though the finest detail has been wiped clean.
    """
    if not (ways := _both_ways(planes)):
        return 0.0
    scores, variances = np.transpose([_rims(lines, 3) for lines in ways])
    variance, finest = variances.mean(), np.mean([_rims(lines, 7)[1] for lines in ways])
    # A grating would show along one axis only, and a blurred chequerboard not at the finest scale.
    is_clear = scores.sum() > tuning.CODEC_DOUBT and scores.min() > tuning.CODEC_AXIS_DOUBT
    most = min(tuning.CODEC_FINEST * finest, (tuning.ROUGHEST_CODEC * np.ptp(planes)) ** 2)
    return tuning.CODEC_SHARE * float(variance) if is_clear and 0 < variance < most else 0.0


def _rims(lines: Array, order: int) -> tuple[float, float]:
    """By how many standard errors jumps gather at every eighth row, and half their variance."""
    jumps = (np.diff(lines[..., :512], order, axis=1) / math.comb(order - 1, order // 2)) ** 2
    rows, cols = (size // _SQUARE for size in jumps.shape[1:])
    cells = jumps[:, : rows * _SQUARE, : cols * _SQUARE].reshape(-1, _SQUARE, cols, _SQUARE)
    cells = cells.mean(3).swapaxes(1, 2).reshape(-1, _SQUARE)
    cells = np.roll(cells, -np.sqrt(cells).mean(0).argmax(), 1)
    rim, inner = cells[:, 0], cells[:, 3:6].mean(1)
    # No square has more than one vote, so that a few straight edges do not pass for them.
    votes = (rim - inner) / (rim + inner + 1e-30)
    return votes.sum() / (np.linalg.norm(votes) or 1), np.mean(rim - inner) / 2


def _both_ways(planes: Array) -> list[Array]:
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        return []
    some = planes[:: -(-len(planes) * planes.shape[1] // _MOST_LINES)]
    return [some, some.swapaxes(1, 2)]
