"""Noise that follows the pixel grid: offsets of whole rows or columns, and JPEG's blocks.

Both functions take planes ``(count, rows, cols)`` with no missing pixels.
"""

import math

import numpy as np

from napari_convinv.tuning import Fitted, acceptance

Array = np.ndarray

STRIPE_THRESHOLD: Fitted[float] = 2.7
"""The amplitude that a line's halves share, over that of their difference. More finds fewer."""
JPEG_THRESHOLD: Fitted[float] = 7.5
JPEG_AXIS_THRESHOLD: Fitted[float] = 0.9375
"""In standard errors, along both axes and along the weaker. More takes fewer gratings for JPEG."""
JPEG_FINEST: Fitted[float] = 2.5
MOST_JPEG_ERROR: Fitted[float] = 0.04
"""Bounds on the error: over the variance of the finest jumps, and as a fraction of the range."""
JPEG_FRACTION: Fitted[float] = 0.6
"""How much of the jumps' variance counts as noise. More is smoother."""
_SMALLEST_SIDE = 32
_JPEG_BLOCK = 8
_MOST_LINES = 2000
# The median magnitude of the sum of two unit normals, over the root of their number.
_MEDIAN_OF_SUM = 1.349


def stripe_variances(planes: Array) -> tuple[float, ...]:
    """The variance of row and of column offsets: the covariance of the two halves of each line."""
    found = []
    for lines in _both_ways(planes):
        detail = np.diff(lines[..., :: max(1, lines.shape[2] // 128)], 4, axis=1) / math.sqrt(70)
        left, right = (np.median(half, axis=2) for half in np.array_split(detail, 2, axis=2))
        together, apart = (np.median(np.abs(left + s * right)) / _MEDIAN_OF_SUM for s in (1, -1))
        share = acceptance(together / apart, STRIPE_THRESHOLD) if apart else 0.0
        found.append(share * max(float(together**2 - apart**2), 0.0))
    return tuple(found) or (0.0, 0.0)


def jpeg_variance(planes: Array) -> float:
    """The quantisation error of JPEG and its kin, from their blocking artefacts.

    It shows as a jump at every eighth pixel, though the finest detail has been wiped clean.
    """
    if not (ways := _both_ways(planes)):
        return 0.0
    scores, variances = np.transpose([_block_edges(lines, 3) for lines in ways])
    variance, finest = variances.mean(), np.mean([_block_edges(lines, 7)[1] for lines in ways])
    # A grating would show along one axis only, and a blurred chequerboard not at the finest scale.
    share = acceptance(scores.sum(), JPEG_THRESHOLD) * acceptance(scores.min(), JPEG_AXIS_THRESHOLD)
    most = min(JPEG_FINEST * finest, (MOST_JPEG_ERROR * np.ptp(planes)) ** 2)
    return float(JPEG_FRACTION * share * variance) if 0 < variance < most else 0.0


def _block_edges(lines: Array, order: int) -> tuple[float, float]:
    """By how many standard errors jumps gather at every eighth row, and half their variance."""
    jumps = (np.diff(lines[..., :512], order, axis=1) / math.comb(order - 1, order // 2)) ** 2
    rows, cols = (size // _JPEG_BLOCK for size in jumps.shape[1:])
    cells = jumps[:, : rows * _JPEG_BLOCK, : cols * _JPEG_BLOCK].reshape(
        -1, _JPEG_BLOCK, cols, _JPEG_BLOCK
    )
    cells = cells.mean(3).swapaxes(1, 2).reshape(-1, _JPEG_BLOCK)
    cells = np.roll(cells, -np.sqrt(cells).mean(0).argmax(), 1)
    rim, inner = cells[:, 0], cells[:, 3:6].mean(1)
    # No block has more than one vote, so that a few straight edges do not pass for them.
    votes = (rim - inner) / (rim + inner + 1e-30)
    return votes.sum() / (np.linalg.norm(votes) or 1), np.mean(rim - inner) / 2


def _both_ways(planes: Array) -> list[Array]:
    if min(planes.shape[1:]) < _SMALLEST_SIDE:
        return []
    some = planes[:: -(-len(planes) * planes.shape[1] // _MOST_LINES)]
    return [some, some.swapaxes(1, 2)]
