"""The bank as a K x S matrix at each frequency, and the exact solve of the image update."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.lanes import LANES
from napari_convinv.model import blocks
from napari_convinv.model.band_mixing import mix_bands
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.psf import Survey, wrap

# The share of a bank's light that may break mirror symmetry unnoticed, by bytes a float.
_ASYMMETRY = {4: 1e-4, 8: 1e-12}
_LARGEST_KEPT_BYTES = 300e6
_kept: dict[bytes, "Transfer"] = {}


@dataclass(frozen=True)
class Curvature:
    """The operator ``level + gradient G^T G``, for spatial differences G.

    Each part is a number, or an S x S matrix that acts across the bands.
    """

    level: Any = 0.0
    gradient: Any = 0.0

    def __add__(self, other: "Curvature") -> "Curvature":
        return Curvature(_add(self.level, other.level), _add(self.gradient, other.gradient))

    def __mul__(self, factor: float) -> "Curvature":
        return Curvature(self.level * factor, self.gradient * factor)

    @property
    def typical(self) -> float:
        """One number for its size: the harmonic mean over the bands, at a period of 20 pixels."""
        values = np.linalg.eigvalsh(np.atleast_2d(_add(self.level, self.gradient / 12)))
        return 1 / float(np.mean(1 / values))

    @property
    def is_scalar(self) -> bool:
        return np.ndim(self.level) == np.ndim(self.gradient) == 0


def _matrix(part: Any, size: int) -> np.ndarray:
    return np.array(part, float, order="C") if np.ndim(part) else part * np.eye(size)


def _add(first: Any, second: Any) -> Any:
    size = max(np.shape(first) + np.shape(second), default=0)
    return _matrix(first, size) + _matrix(second, size) if size else first + second


def is_symmetric(survey: Survey, fourier: Fourier) -> bool:
    """Whether the bank equals its mirror images on this grid, so that its transfer is real."""
    uneven = survey.asymmetry.sum()
    for light, period in zip((survey.row_light, survey.col_light), fourier.grid, strict=True):
        if light.shape[-1] % 2 == 0 and light.shape[-1] % period:
            uneven += light[..., 0].sum()
    return bool(uneven <= _ASYMMETRY[fourier.dtype.itemsize] * survey.row_light.sum())


def transfer_for(bank: np.ndarray, survey: Survey, fourier: Fourier, gains: Any) -> "Transfer":
    """The bank's `Transfer`. The last one is kept, with its factors, for the next run."""
    digest = hashlib.blake2b(repr((bank.shape, fourier.grid, fourier.dtype)).encode())
    digest.update(survey.fingerprint.tobytes() + np.asarray(gains, float).tobytes())
    transfer = _kept.get(digest.digest())
    if transfer is None:
        forget_transfer()
        transfer = Transfer(bank, survey, fourier, gains)
        if transfer.matrices.nbytes <= _LARGEST_KEPT_BYTES:
            _kept[digest.digest()] = transfer
    return transfer


def forget_transfer() -> None:
    """Free what `transfer_for` keeps."""
    _kept.clear()


class Transfer:
    """H in the Fourier domain; measurement k is scaled by ``gains[k]``."""

    def __init__(self, bank: np.ndarray, survey: Survey, fourier: Fourier, gains: Any) -> None:
        self.fourier = fourier
        self.frames, self.bands = bank.shape[:2]
        gains = np.broadcast_to(gains, self.frames)
        self.sums = survey.sums.reshape(bank.shape[:2]) * gains[:, None]
        """H at zero frequency, in float64."""
        self.symmetric = is_symmetric(survey, fourier)
        rows = fourier.shape[0] // 2 + 1 if self.symmetric else fourier.shape[0]
        chunks = -(-fourier.shape[1] // LANES)
        parts = 1 if self.symmetric else 2
        self.matrices = np.empty((rows, chunks, *bank.shape[:2], parts, LANES), fourier.dtype)
        self._laplacian = np.ones((rows, chunks * LANES))
        self._laplacian[:, : fourier.shape[1]] = fourier.laplacian()[:rows]
        self._laplacian[0, 0] = 1  # Zero frequency is solved apart; this keeps its lane finite.
        self._factors: tuple[bytes, Factors] | None = None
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
            _fold(np.ascontiguousarray(bank[k]), gains[k], quadrants)
            values = (quadrants @ along).swapaxes(1, 2) @ down
            self.matrices[:, :, k, :, 0] = values.reshape(-1, rows, chunks, LANES).transpose(
                1, 2, 0, 3
            )

    def _fill_complex(self, bank: np.ndarray, gains: np.ndarray) -> None:
        fourier, (rows, chunks) = self.fourier, self.matrices.shape[:2]
        padded = np.zeros((self.bands, rows, chunks * LANES), fourier.empty(0).dtype)
        parts = padded.view(fourier.dtype).reshape(self.bands, rows, chunks, LANES, 2)
        for k in range(self.frames):
            psfs = wrap(bank[k] * gains[k], fourier.grid, fourier.dtype)
            padded[..., : fourier.shape[1]] = fourier.forward(psfs)
            self.matrices[:, :, k] = parts.transpose(1, 2, 0, 4, 3)

    def apply(self, spectra: np.ndarray) -> np.ndarray:
        """The spectra of Hx from those of x."""
        out = self.fourier.empty(self.frames)
        self._each_row(blocks.multiply, self.matrices, self._floats(spectra), self._floats(out))
        out[:, 0, 0] = self.sums @ spectra[:, 0, 0].real
        return out

    def at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The K x S matrices at the given indices of a spectrum, in double precision."""
        if self.symmetric:
            rows = np.minimum(rows, self.fourier.shape[0] - rows)
        parts = self.matrices[rows, cols // LANES, :, :, :, cols % LANES].astype(float)
        return parts[..., 0] if self.symmetric else parts[..., 0] + 1j * parts[..., 1]

    @cached_property
    def power(self) -> np.ndarray:
        """The mean over k of ``sum_s |H_ks|^2`` at each frequency."""
        power = np.einsum("rcksep,rcksep->rcp", self.matrices, self.matrices) / self.frames
        power = power.reshape(len(power), -1)[:, : self.fourier.shape[1]]
        index = np.arange(self.fourier.shape[0])
        return power[np.minimum(index, len(index) - index)] if self.symmetric else power

    def factorise(self, curvature: Curvature) -> "Factors":
        """Factorise H^H H + D, on the smaller side when K < S. The last factors are kept."""
        level, gradient = (_matrix(part, self.bands) for part in vars(curvature).values())
        key, kept = level.tobytes() + gradient.tobytes(), self._factors
        if kept is not None and kept[0] == key:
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
        arguments = (matrices, self._laplacian, level, gradient, transposed, triangles)
        self._each_row(blocks.factorise, *arguments)
        factors = Factors(arguments, basis)
        self._factors = (key, factors)
        return factors

    def solve(
        self, factors: "Factors", scale: float, pull: np.ndarray, misfit: np.ndarray, keep: float
    ) -> None:
        """`blocks.solve` in place. What it leaves at zero frequency has no meaning."""
        step = self._floats(pull)
        if factors.basis is not None:
            mix_bands(factors.basis.T, step, step)
        self._each_row(blocks.solve, *factors.arguments, scale, step, self._floats(misfit), keep)
        if factors.basis is not None:
            mix_bands(factors.basis, step, step)

    def _floats(self, spectra: np.ndarray) -> np.ndarray:
        return spectra.view(self.fourier.dtype)

    def _each_row(self, function: Any, *args: Any) -> None:
        in_parallel(function, len(self.matrices), *args, size=self.matrices.size // 2)


class Factors(NamedTuple):
    """What `Transfer.factorise` makes. Nothing changes it afterwards, so runs may share it."""

    arguments: tuple[Any, ...]
    basis: np.ndarray | None


def uses_smaller_side(frames: int, bands: int, coupled: bool) -> bool:
    """Whether K x K factors pay. With bands `coupled` by D they need a second copy of H."""
    return 3 * frames <= bands if coupled else frames < bands


class ImageUpdate:
    """Solves ``(penalty H^T H + D) step = penalty H^T misfit + pull`` exactly.

    Solving for the step, not the image, keeps float32 accurate where H is nearly singular.
    Zero frequency is solved apart in float64. A direction there that neither the data nor D
    sees does not move, and neither does any when `fixed_means` is set.
    """

    def __init__(
        self,
        transfer: Transfer,
        curvature: Curvature,
        penalty: float = 1.0,
        blind_below: float = 1e-6,
        fixed_means: bool = False,
    ) -> None:
        self._transfer, self._scale = transfer, 1 / penalty
        curvature = curvature * self._scale
        self._factors = transfer.factorise(curvature)
        gram = transfer.sums.T @ transfer.sums
        values, vectors = np.linalg.eigh(gram + _matrix(curvature.level, transfer.bands))
        floor = 1e-14 * values[-1] if np.any(curvature.level) else blind_below**2 * values[-1]
        seen = (values > max(floor, 1e-14)) & (not fixed_means)
        self._mean_inverse = vectors[:, seen] / values[seen] @ vectors[:, seen].T

    def __call__(self, pull: np.ndarray, misfit: np.ndarray, keep: float) -> None:
        """Spectra in place: `pull` becomes the step, `misfit` becomes keep misfit - H step."""
        sums = self._transfer.sums
        mean_pull, mean_misfit = (part[:, 0, 0].real.astype(float) for part in (pull, misfit))
        self._transfer.solve(self._factors, self._scale, pull, misfit, keep)
        step = self._mean_inverse @ (sums.T @ mean_misfit + self._scale * mean_pull)
        pull[:, 0, 0], misfit[:, 0, 0] = step, keep * mean_misfit - sums @ step


@kernel
def _fold(psfs: np.ndarray, gain: float, out: np.ndarray) -> None:
    """Add up the up to four pixels at each (|row offset|, |column offset|)."""
    count, rows, cols = psfs.shape
    middle = cols // 2
    out[:] = 0
    for n in range(count):
        for i in range(rows):
            line, target = psfs[n, i], out[n, abs(i - rows // 2)]
            for j in range(cols - middle):
                target[j] += gain * line[np.uintp(middle + j)]
            for j in range(1, middle + 1):
                target[np.uintp(j)] += gain * line[np.uintp(middle - j)]
