"""The two linear solves of a convolutional dictionary, at every frequency.

Frequencies are the last axis: signals are ``(K, P)``, codes ``(K, M, P)``, filters ``(M, P)``.
"""

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import sherman_morrison as fast

Array = np.ndarray


@twin(fast.solve_codes)
def solve_codes(
    codes: Array, signals: Array, filters: Array, roughness: Array, rho: float, misfits: Array
) -> None:
    """Solve ``(rho + roughness + conj(d) d^T) z = conj(d) x + rho a`` for each signal x.

    `codes` holds a, and is replaced by z. `misfits` is set to ``d . z - x``.
    """
    xp, diagonal = codes.__array_namespace__(), rho + roughness
    codes *= rho / diagonal
    power = xp.sum(xp.abs(filters) ** 2, axis=0)
    gains = (signals - xp.sum(filters * codes, axis=1)) / (diagonal + power)
    codes += xp.conj(filters) * gains[:, None, :]
    misfits[...] = -diagonal * gains


@twin(fast.solve_filters)
def solve_filters(filters: Array, codes: Array, signals: Array, sigma: float) -> None:
    """Minimise ``sum_k |z_k . d - x_k|^2 + sigma |d - aim|^2``; `filters` holds aim, then d.

    This is the formula iterated over the signals. Their updates nearly cancel where the codes are
    strong, so it runs in double precision.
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
