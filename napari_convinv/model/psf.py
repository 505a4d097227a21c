"""PSF banks: their shape, their origin, and a summary that one pass over them gives."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from napari_convinv.compiled import twin
from napari_convinv.errors import ConvinvError
from napari_convinv.kernels import banks
from napari_convinv.model.arrays import as_real


def as_bank(
    psf: Any,
    *,
    measurements: int | None = None,
    bands: int | None = None,
    stack: str = "auto",
    volume: bool = False,
) -> np.ndarray:
    """`psf` as ``(K, S, rows, cols)``, or as a 6D grid of such banks, checked against the data.

    A 2D PSF is one measurement of one band. A 3D stack is K x 1 or 1 x S: `stack` says which,
    or else the one count that is given does. The bank of a `volume` is ``(K, S, planes, rows,
    cols)`` already.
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
    if bank.ndim not in ((5,) if volume else (4, 6)):
        raise ConvinvError(
            f"The PSF has shape {bank.shape}, with {bank.ndim} dimensions: give one PSF, a stack, "
            "a bank (measurements, bands, rows, cols) or a 6D grid of banks. For a volume, set "
            "axes, such as 'zyx'."
        )
    for axis, name, count in ((-4, "measurements", measurements), (-3, "bands", bands)):
        if count is not None and (found := bank.shape[axis - volume]) != count:
            raise ConvinvError(
                f"The data has {count} {name} but the PSF bank, of shape {bank.shape}, is for "
                f"{found}: give a bank of (measurements, bands, rows, cols) that matches, or "
                "check which axis of the data holds the bands. For a z-stack, colour channels or "
                "a time series, set axes, such as 'zyx', 'yxc' or 'tyx'."
            )
    if bank.dtype not in (np.float32, np.float64):
        bank = bank.astype(np.float32 if bank.itemsize < 4 else np.float64)
    return bank


def blurred_axes(bank: np.ndarray) -> int:
    """Three for a bank of volumes, which is 5D; two for any other PSFs."""
    return 3 if bank.ndim == 5 else 2


def wrap(psfs: np.ndarray, grid: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """PSFs on a periodic grid with their origin at index 0; what overhangs wraps and adds."""
    out = np.zeros((*psfs.shape[: -len(grid)], *grid), dtype)
    for piece in itertools.product(*map(_segments, psfs.shape[-len(grid) :], grid)):
        source, target = zip(*piece, strict=True)
        out[..., *target] += psfs[..., *source]
    return out


def _segments(size: int, period: int) -> list[tuple[slice, slice]]:
    pieces, start = [], 0
    while start < size:
        target = (start - size // 2) % period
        length = min(size - start, period - target)
        pieces.append((slice(start, start + length), slice(target, target + length)))
        start += length
    return pieces


class PsfSummary(NamedTuple):
    """Sums and profiles of each plane of a bank. The leading axes are the bank's."""

    sums: np.ndarray
    row_profile: np.ndarray
    """The sum of magnitudes along each row."""
    col_profile: np.ndarray
    asymmetry: np.ndarray
    """The flux that breaks mirror symmetry, leaving out an even size's unpaired row or column."""
    fingerprint: np.ndarray
    """A random projection of each row, which tells one bank from another."""

    @property
    def profiles(self) -> tuple[np.ndarray, ...]:
        """Each PSF's line spread function, of magnitudes, along each of its two or three axes."""
        if self.sums.ndim != 3:
            return self.row_profile, self.col_profile
        return self.row_profile.sum(-1), self.row_profile.sum(-2), self.col_profile.sum(-2)


def summarise(bank: np.ndarray) -> PsfSummary:
    """Summarise a bank, and refuse one that is not finite or is all zero."""
    *lead, rows, cols = bank.shape
    flat = np.ascontiguousarray(bank).reshape(-1, rows, cols)
    found = _summarise(flat, np.random.default_rng(0).standard_normal((cols,)))
    result = PsfSummary(*(part.reshape(*lead, *part.shape[1:]) for part in found))
    if not np.isfinite(result.row_profile).all():
        raise ConvinvError("The PSF has NaN or infinite values: replace them, for example by 0.")
    if not result.row_profile.any():
        raise ConvinvError("The PSF is all zero: load or design the PSFs again.")
    return result


@twin(banks.summarise)
def _summarise(psfs: np.ndarray, probe: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fields of `PsfSummary`, for a stack of planes."""
    magnitude, (rows, cols) = np.abs(psfs), psfs.shape[1:]
    paired = psfs[:, 1 - rows % 2 :, :], psfs[:, : rows // 2 + 1, 1 - cols % 2 :]
    asymmetry = np.abs(paired[0] - paired[0][:, ::-1]).sum((1, 2), float) / 2
    asymmetry += np.abs(paired[1] - paired[1][..., ::-1]).sum((1, 2), float)
    return (
        psfs.sum((1, 2), float),
        magnitude.sum(2, float),
        magnitude.sum(1, float),
        asymmetry,
        psfs @ probe,
    )
