"""Products with a diagonal bank of OTFs, one for each band."""

import numpy as np

from napari_convinv.compiled import in_parallel, kernel

Array = np.ndarray


def multiply_add(out: Array, keep: float, otfs: Array, spectra: Array, adjoint: bool) -> None:
    real = out.real.dtype.type
    flat = (each.view(real).reshape(len(out), -1, copy=False) for each in (out, otfs, spectra))
    in_parallel(
        _multiply_add, len(out), *flat, real(keep), real(-1 if adjoint else 1), size=out.size
    )


@kernel
def _multiply_add(
    start: int, stop: int, out: Array, otfs: Array, spectra: Array, keep: float, sign: float
) -> None:
    for band in range(start, stop):
        y, h, x = out[band], otfs[band], spectra[band]
        for j in range(len(y) // 2):
            a, b, c, d = h[2 * j], sign * h[2 * j + 1], x[2 * j], x[2 * j + 1]
            y[2 * j] = keep * y[2 * j] - sign * (a * c - b * d)
            y[2 * j + 1] = keep * y[2 * j + 1] - sign * (a * d + b * c)
