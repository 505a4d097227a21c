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
    scores, variances = [], []
    for lines in _both_ways(planes):
        jumps = np.diff(lines[..., :512], 3, axis=1) ** 2 / 4
        rows, cols = (size // _SQUARE for size in jumps.shape[1:])
        cells = jumps[:, : rows * _SQUARE, : cols * _SQUARE].reshape(-1, _SQUARE, cols, _SQUARE)
        cells = cells.mean(3).swapaxes(1, 2).reshape(-1, _SQUARE)
        rim = int(np.sqrt(cells).mean(0).argmax())
        inner = np.roll(cells, -rim, 1)[:, 3:6].mean(1)
        excess = cells[:, rim] - inner
        # No square has more than one vote, so that a few straight edges do not pass for them.
        votes = excess / (cells[:, rim] + inner + 1e-30)
        scores.append(votes.sum() / (np.linalg.norm(votes) or 1))
        variances.append(excess.mean() / 2)
    # A grating would show along one axis only.
    is_clear = sum(scores) > tuning.CODEC_DOUBT and min(scores) > tuning.CODEC_DOUBT / 8
    return tuning.CODEC_SHARE * max(float(np.mean(variances)), 0.0) if is_clear else 0.0


def _both_ways(planes: Array) -> list[Array]:
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        return []
    some = planes[:: -(-len(planes) * planes.shape[1] // _MOST_LINES)]
    return [some, some.swapaxes(1, 2)]
