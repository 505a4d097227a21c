"""The linear solves of convolutional dictionary learning, by the Sherman-Morrison formula.

Each of the P frequencies, the last axis, is a separate system. Signals are ``(K, P)``, codes
``(K, M, P)`` and filters ``(M, P)``.
"""

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import sparse_coding as fast

Array = np.ndarray


@twin(fast.solve_codes)
def solve_codes(
    codes: Array, signals: Array, filters: Array, smoothing: Array, rho: float, residuals: Array
) -> None:
    """Solve ``((rho + smoothing) I + conj(d) d^T) z = conj(d) x + rho v`` for each signal x.

    The matrix is diagonal plus rank one. `codes` holds v, and is replaced by z. `residuals` is set
    to ``d . z - x``.
    """
    xp, diagonal = codes.__array_namespace__(), rho + smoothing
    codes *= rho / diagonal
    power = xp.sum(xp.abs(filters) ** 2, axis=0)
    gains = (signals - xp.sum(filters * codes, axis=1)) / (diagonal + power)
    codes += xp.conj(filters) * gains[:, None, :]
    residuals[...] = -diagonal * gains


@twin(fast.solve_filters)
def solve_filters(filters: Array, codes: Array, signals: Array, sigma: float) -> None:
    """Minimise ``sum_k |z_k . d - x_k|^2 + sigma |d - v|^2``; `filters` holds v, then d.

    This is iterated Sherman-Morrison, with one rank-one update per signal. The updates nearly
    cancel where the codes are large, so it runs in double precision.
    """
    xp = codes.__array_namespace__()
    d, codes = xp.astype(filters, xp.complex128), xp.astype(codes, xp.complex128)
    directions: list[Array] = []
    for k in range(codes.shape[0]):
        z, direction = codes[k, ...], xp.conj(codes[k, ...]) / sigma
        for j, earlier in enumerate(directions):
            direction -= earlier * xp.sum(codes[j, ...] * direction, axis=0)
        directions.append(direction / (1 + xp.sum(z * direction, axis=0)))
        d += directions[k] * (signals[k, :] - xp.sum(z * d, axis=0))
    filters[...] = xp.astype(d, filters.dtype)
