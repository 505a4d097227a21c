"""The combinations of band means that the PSFs hide, and a choice among them."""

import numpy as np
from scipy.linalg import null_space


def unseen_means(sums: np.ndarray, faint: float) -> np.ndarray:
    """As orthonormal columns, what the PSFs' K x S `sums` pass less than `faint` of."""
    return null_space(sums, rcond=faint)


def levelling(darkest: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """What to add to each band, along `unseen`, to bring the bands' `darkest` values together.

    When the prior ignores the means too, every such shift that keeps the image non-negative costs
    the same. The solver stops at the rim of that set, and its middle is the better guess.
    """
    shifts = -unseen @ (unseen.T @ darkest)
    falling = shifts < -darkest
    return shifts * np.min(darkest[falling] / -shifts[falling], initial=1)


def loose_means_warnings(unseen: np.ndarray) -> list[str]:
    """What to tell the user of the `unseen` means that no setting fixes."""
    bands, rank = len(unseen), len(unseen) - unseen.shape[1]
    if rank == bands:
        return []
    return [
        f"The measurements fix only {rank} combination{'s' * (rank != 1)} of the {bands} band "
        "means, so a band may be too bright or too dark by a constant. To fix them, give "
        "band_means, or a support (a field stop with a dark border). Non-negativity helps "
        "when every band has a dark area."
    ]
