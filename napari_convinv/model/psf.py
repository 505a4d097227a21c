"""PSF banks: their shape, their origin, and one pass that measures them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real


def as_bank(
    psf: Any, *, measurements: int | None = None, bands: int | None = None, stack: str = "auto"
) -> np.ndarray:
    """`psf` as ``(K, S, rows, cols)``, or as a 6D grid of such banks, checked against the data.

    A 2D PSF is one measurement of one band. A 3D stack is K x 1 or 1 x S: `stack` says which,
    or else the one count that is given does.
    """
    bank = as_real(psf, "PSF")
    if bank.ndim == 3:
        if stack == "auto" and bands is not None:
            stack = "measurements" if bands == 1 else "bands"
        elif stack == "auto":
            stack = "bands" if measurements == 1 else "measurements"
        bank = bank[None] if stack == "bands" else bank[:, None]
    elif bank.ndim == 2:
        bank = bank[None, None]
    if bank.ndim not in (4, 6):
        raise ConvinvError(
            f"The PSF has shape {bank.shape}, with {bank.ndim} dimensions: give one PSF, a stack, "
            "a bank (measurements, bands, rows, cols) or a 6D grid of banks."
        )
    for axis, name, count in ((-4, "measurements", measurements), (-3, "bands", bands)):
        if count is not None and bank.shape[axis] != count:
            raise ConvinvError(
                f"The data has {count} {name} but the PSF bank, of shape {bank.shape}, is for "
                f"{bank.shape[axis]}: give a bank of (measurements, bands, rows, cols) that "
                "matches, or check which axis of the data holds the bands."
            )
    if bank.dtype not in (np.float32, np.float64):
        bank = bank.astype(np.float32 if bank.itemsize < 4 else np.float64)
    return bank


def wrap(psfs: np.ndarray, grid: tuple[int, int], dtype: DTypeLike) -> np.ndarray:
    """PSFs on a periodic grid with their origin at index 0; what overhangs wraps and adds."""
    out = np.zeros((*psfs.shape[:-2], *grid), dtype)
    for rows, to_rows in _pieces(psfs.shape[-2], grid[0]):
        for cols, to_cols in _pieces(psfs.shape[-1], grid[1]):
            out[..., to_rows, to_cols] += psfs[..., rows, cols]
    return out


def _pieces(size: int, period: int) -> list[tuple[slice, slice]]:
    pieces, start = [], 0
    while start < size:
        target = (start - size // 2) % period
        length = min(size - start, period - target)
        pieces.append((slice(start, start + length), slice(target, target + length)))
        start += length
    return pieces


class Survey(NamedTuple):
    """What one pass over a bank finds. The leading axes are the bank's."""

    sums: np.ndarray
    row_light: np.ndarray
    """The sum of magnitudes along each row."""
    col_light: np.ndarray
    asymmetry: np.ndarray
    """The light that breaks mirror symmetry, leaving out an even size's unpaired row or column."""
    fingerprint: np.ndarray
    """A random projection of each row, which tells one bank from another."""


def survey(bank: np.ndarray) -> Survey:
    """Measure a bank, and refuse one that is not finite or is all zero."""
    *lead, rows, cols = bank.shape
    flat = np.ascontiguousarray(bank).reshape(-1, rows, cols)
    found = [np.zeros((len(flat), *extra)) for extra in ((), (rows,), (cols,), (), (rows,))]
    probe = np.random.default_rng(0).standard_normal(cols)
    in_parallel(_survey, len(flat), flat, probe, *found, size=flat.size)
    result = Survey(*(part.reshape(*lead, *part.shape[1:]) for part in found))
    if not np.isfinite(result.row_light).all():
        raise ConvinvError("The PSF has NaN or infinite values: replace them, for example by 0.")
    if not result.row_light.any():
        raise ConvinvError("The PSF is all zero: load or design the PSFs again.")
    return result


@kernel
def _survey(
    start: int,
    stop: int,
    psfs: np.ndarray,
    probe: np.ndarray,
    sums: np.ndarray,
    row_light: np.ndarray,
    col_light: np.ndarray,
    asymmetry: np.ndarray,
    fingerprint: np.ndarray,
) -> None:
    _, rows, cols = psfs.shape
    for n in range(start, stop):
        columns = col_light[n]
        for i in range(rows):
            line = psfs[n, i]
            total = light = uneven = projection = 0.0
            for j in range(cols):
                total += line[j]
                projection += probe[j] * line[j]
                light += abs(line[j])
                columns[j] += abs(line[j])
            if i > rows // 2:
                mirror = psfs[n, 2 * (rows // 2) - i]
                for j in range(cols):
                    uneven += abs(line[j] - mirror[j])
            else:
                for j in range((cols - 1) // 2):
                    low, high = np.uintp(cols // 2 - 1 - j), np.uintp(cols // 2 + 1 + j)
                    uneven += 2 * abs(line[low] - line[high])
            sums[n] += total
            row_light[n, i] = light
            asymmetry[n] += uneven
            fingerprint[n, i] = projection
