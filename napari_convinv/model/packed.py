"""The compiled `Convolution`: its transfer matrices packed for SIMD, and solved by Cholesky."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from napari_convinv import compiled
from napari_convinv.compiled import in_parallel
from napari_convinv.kernels import banks, blocks
from napari_convinv.kernels.lanes import LANES
from napari_convinv.model.convolution import Convolution, Curvature
from napari_convinv.model.fourier import Fourier, zero_frequency
from napari_convinv.model.operators import mix_bands
from napari_convinv.model.psf import PsfSummary, wrap

# The fraction of a bank's flux that may break mirror symmetry unnoticed, by bytes a float.
_ASYMMETRY = {4: 1e-4, 8: 1e-12}
MOST_CACHED_BYTES = 64e6
"""The last operator is cached for the next run, if with its factors it cannot outgrow this."""
_cache: dict[bytes, Convolution] = {}


def is_symmetric(summary: PsfSummary, fourier: Fourier) -> bool:
    """Whether the bank equals its mirror images on this grid, so that its OTFs are real."""
    if len(fourier.grid) > 2:
        return False
    asymmetry = summary.asymmetry.sum()
    for profile, period in zip(
        (summary.row_profile, summary.col_profile), fourier.grid, strict=True
    ):
        if profile.shape[-1] % 2 == 0 and profile.shape[-1] % period:
            asymmetry += profile[..., 0].sum()
    return bool(asymmetry <= _ASYMMETRY[fourier.dtype.itemsize] * summary.row_profile.sum())


def convolution_for(
    bank: np.ndarray, summary: PsfSummary, fourier: Fourier, gains: Any
) -> Convolution:
    """The quickest `Convolution` with the bank."""
    if not compiled.ENABLED:
        return Convolution(bank, fourier, gains)
    digest = hashlib.blake2b(
        repr((bank.shape, fourier.grid, fourier.dtype, fourier.scales)).encode()
    )
    digest.update(summary.fingerprint.tobytes() + np.asarray(gains, float).tobytes())
    if kept := _cache.get(digest.digest()):
        return kept
    forget_convolution()
    operator = PackedConvolution(bank, summary, fourier, gains)
    if 2.5 * operator.matrices.nbytes + operator.laplacian.nbytes <= MOST_CACHED_BYTES:
        _cache[digest.digest()] = operator
    return operator


def forget_convolution() -> None:
    """Empty the cache of `convolution_for`."""
    _cache.clear()


class PackedConvolution(Convolution):
    """All axes of a spectrum but the last count as its rows."""

    def __init__(self, bank: np.ndarray, summary: PsfSummary, fourier: Fourier, gains: Any) -> None:
        self.fourier, (self.frames, self.bands) = fourier, bank.shape[:2]
        gains = np.broadcast_to(gains, bank.shape[:2])
        self.sums = summary.sums.reshape(self.frames, self.bands, -1).sum(-1) * gains
        self.symmetric = is_symmetric(summary, fourier)
        self._rows, self._cols = math.prod(fourier.shape[:-1]), fourier.shape[-1]
        rows, parts = (self._rows // 2 + 1, 1) if self.symmetric else (self._rows, 2)
        chunks = -(-self._cols // LANES)
        self.matrices = np.empty((rows, chunks, *bank.shape[:2], parts, LANES), fourier.dtype)
        self.laplacian = np.ones((rows, chunks * LANES))
        self.laplacian[:, : self._cols] = fourier.laplacian().reshape(self._rows, -1)[:rows]
        self.laplacian[0, 0] = 1  # Zero frequency is solved apart; this keeps its lane finite.
        self._factors: tuple[list, Factors] | None = None
        if self.symmetric:
            in_parallel(self._fill_real, self.frames, bank, gains, size=bank.size // 8)
        else:
            self._fill_complex(bank, gains)

    def _fill_real(self, start: int, stop: int, bank: np.ndarray, gains: np.ndarray) -> None:
        """A symmetric PSF's transfer function is the cosine transform of its folded quadrant."""
        rows, chunks = self.matrices.shape[:2]
        dtype, grid = self.fourier.dtype, self.fourier.grid
        quadrants = np.empty((self.bands, bank.shape[2] // 2 + 1, bank.shape[3] // 2 + 1), dtype)
        down, along = (
            np.cos(2 * np.pi / period * np.outer(np.arange(offsets), np.arange(count))).astype(
                dtype
            )
            for period, offsets, count in zip(
                grid, quadrants.shape[1:], (chunks * LANES, rows), strict=True
            )
        )
        for k in range(start, stop):
            banks.fold(np.ascontiguousarray(bank[k]), np.array(gains[k], float), quadrants)
            half = (quadrants.reshape(-1, len(along)) @ along).reshape(self.bands, len(down), rows)
            values = half.swapaxes(1, 2).reshape(-1, len(down)) @ down
            self.matrices[:, :, k, :, 0] = values.reshape(-1, rows, chunks, LANES).transpose(
                1, 2, 0, 3
            )

    def _fill_complex(self, bank: np.ndarray, gains: np.ndarray) -> None:
        fourier, (rows, chunks) = self.fourier, self.matrices.shape[:2]
        padded = np.zeros((self.bands, rows, chunks * LANES), fourier.empty(0).dtype)
        parts = padded.view(fourier.dtype).reshape(self.bands, rows, chunks, LANES, 2)
        for k in range(self.frames):
            psfs = wrap((bank[k].T * gains[k]).T, fourier.grid, fourier.dtype)
            padded[..., : self._cols] = fourier.forward(psfs).reshape(self.bands, rows, -1)
            self.matrices[:, :, k] = parts.transpose(1, 2, 0, 4, 3)

    def apply(self, spectra: np.ndarray) -> np.ndarray:
        return self._multiply(spectra, self.sums, adjoint=False)

    def adjoint(self, spectra: np.ndarray) -> np.ndarray:
        return self._multiply(spectra, self.sums.T, adjoint=True)

    def _multiply(self, spectra: np.ndarray, sums: np.ndarray, adjoint: bool) -> np.ndarray:
        out = self.fourier.empty(len(sums))
        self._each_row(blocks.multiply, self.matrices, adjoint, *map(self._floats, (spectra, out)))
        zero_frequency(out)[:] = sums @ zero_frequency(spectra).real
        return out

    def at(self, places: np.ndarray) -> np.ndarray:
        rows, cols = np.divmod(places, self._cols)
        parts = self.matrices[self._stored(rows), cols // LANES, ..., cols % LANES].astype(float)
        return parts[..., 0] if self.symmetric else parts[..., 0] + 1j * parts[..., 1]

    def power(self) -> np.ndarray:
        power = np.einsum("rcksep,rcksep->rcp", self.matrices, self.matrices) / self.frames
        power = power.reshape(len(power), -1)[self._stored(np.arange(self._rows)), : self._cols]
        return power.reshape(self.fourier.shape)

    def _stored(self, rows: np.ndarray) -> np.ndarray:
        return np.minimum(rows, self._rows - rows) if self.symmetric else rows

    def factorise(self, curvature: Curvature, variance: np.ndarray | None = None) -> "Factors":
        """Cholesky factors, on the smaller side when K < S. The last ones are kept."""
        level, gradient, table = curvature.by_frequency(self.laplacian, self.bands)
        key, kept = curvature.numbers(), self._factors
        if kept is not None and kept[0] == key and variance is None:
            return kept[1]
        kept = self._factors = None
        transposed = uses_smaller_side(self.frames, self.bands, not curvature.is_scalar)
        matrices, basis = self.matrices, None
        if transposed and not curvature.is_scalar:
            # One change of basis across the bands makes D diagonal at every frequency.
            shares, basis = scipy.linalg.eigh(level, level + gradient)
            shares = np.clip(shares, 0, 1)
            level, gradient = np.diag(shares), np.diag(1 - shares)
            flat = matrices.reshape(-1, self.bands, matrices.shape[-2] * LANES)
            matrices = (basis.T.astype(flat.dtype) @ flat).reshape(matrices.shape)
        rows, chunks, _, _, parts, _ = matrices.shape
        size = self.frames if transposed else self.bands
        triangles = np.empty((rows, chunks, size * (size + 1) // 2, parts, LANES), matrices.dtype)
        arguments = (
            matrices,
            self._tables(table, variance),
            level,
            gradient,
            transposed,
            triangles,
        )
        self._each_row(blocks.factorise, *arguments)
        factors = Factors(arguments, basis)
        self._factors = (key, factors) if variance is None else None
        return factors

    def _tables(self, table: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
        """What multiplies the gradient's part of D at each frequency; and the level's, if not 1."""
        if variance is None:
            return table[None]
        tables = np.ones((2, *self.laplacian.shape))
        spread = np.broadcast_to(variance, self.fourier.shape).reshape(self._rows, -1)
        tables[:, :, : self._cols] = spread[: len(self.laplacian)]
        tables[0] *= table
        return tables

    def solve(
        self, factors: "Factors", scale: float, rhs: np.ndarray, residual: np.ndarray, keep: float
    ) -> None:
        step = self._floats(rhs)
        if factors.basis is not None:
            mix_bands(factors.basis.T, step, step)
        self._each_row(blocks.solve, *factors.arguments, scale, step, self._floats(residual), keep)
        if factors.basis is not None:
            mix_bands(factors.basis, step, step)

    def _floats(self, spectra: np.ndarray) -> np.ndarray:
        return spectra.view(self.fourier.dtype).reshape(len(spectra), self._rows, -1, copy=False)

    def _each_row(self, function: Any, *args: Any) -> None:
        in_parallel(function, len(self.matrices), *args, size=self.matrices.size // 2)


class Factors(NamedTuple):
    """What `factorise` makes. Nothing changes it afterwards, so runs may share it."""

    arguments: tuple[Any, ...]
    basis: np.ndarray | None


def uses_smaller_side(frames: int, bands: int, coupled: bool) -> bool:
    """Whether K x K factors pay. With bands `coupled` by D they need a second copy of H."""
    return 3 * frames <= bands if coupled else frames < bands
