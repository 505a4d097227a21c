"""A prepared PSF bank, with what the solver derives from it.

Blur that varies across the field is given as banks at the centres of a grid of equal cells, and is
interpolated bilinearly: ``y(p) = sum_g w_g(p) (h_g * x)(p)``. Neighbouring PSFs are alike, so a few
of their principal components, the *modes*, replace the whole grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from napari_convinv.model.coding import Coding
from napari_convinv.model.fourier import fast_size
from napari_convinv.model.psf import PsfSummary, summarise
from napari_convinv.tuning import Fitted

Array = np.ndarray

MARGIN_TAIL: Fitted[float] = 0.02
"""The fraction of a PSF's flux that may fall where opposite margins overlap. More gives a smaller
grid, and a worse rim."""
# Modes weaker than this, relative to the first, are dropped.
_WEAKEST_MODE = 1e-4
# Tiles overlap by twice the distance beyond which this fraction of any PSF's flux falls.
_OVERLAP_TAIL, _LEAST_OVERLAP = 0.05, 32


@dataclass(frozen=True, eq=False)
class Blur:
    """The PSFs of one channel. Nothing here depends on the size of the frame."""

    psfs: Array
    """``(K, S, *window)``, or for blur that varies ``(down, across, K, S, rows, cols)``."""
    summary: PsfSummary
    modes: Array
    """``(modes * K, S, *window)``. A bank that does not vary is its own single mode."""
    mode_summary: PsfSummary
    mode_weights: Array | None
    """``(modes, down, across)``: each mode's weight in each cell, if the blur varies."""
    scales: tuple[float, ...] | None
    """For a volume, the shortest side of a voxel over its side along each axis."""
    coding: Coding | None = None
    """The masks and the coarse pixels of a coded imager."""

    @classmethod
    def of(cls, psfs: Array, scales: tuple[float, ...] | None = None) -> "Blur":
        """Summarise a bank, and decompose one that varies by principal component analysis."""
        summary = summarise(psfs)
        if psfs.ndim < 6:
            return cls(psfs, summary, psfs, summary, None, scales)
        down, across = psfs.shape[:2]
        samples = psfs.reshape(down * across, -1).astype(float)
        energies, vectors = np.linalg.eigh(samples @ samples.T)
        vectors = vectors[:, energies > _WEAKEST_MODE**2 * energies[-1]][:, ::-1]
        norm = np.sqrt(down * across)
        modes = (vectors.T @ samples / norm).reshape(-1, *psfs.shape[3:])
        weights = norm * vectors.T.reshape(-1, down, across)
        return cls(psfs, summary, modes, summarise(modes), weights, scales)

    @property
    def frames(self) -> int:
        """K, the number of measurements."""
        return len(self.modes) // (1 if self.mode_weights is None else len(self.mode_weights))

    @property
    def bands(self) -> int:
        """S."""
        return self.modes.shape[1]

    @property
    def gain(self) -> float:
        """The mean measurement of a scene that is 1 everywhere."""
        sums = self.summary.profiles[0].sum(-1).reshape(-1, self.bands)
        return float((sums if self.coding is None else sums * self.coding.throughput).sum(1).mean())

    @property
    def edge_profiles(self) -> list[Array]:
        """For each blurred axis, each measurement's line spread function at either end of the
        field: ``(2, K, window)``."""
        grids = (np.array(profile.sum(-2), ndmin=4) for profile in self.summary.profiles)
        return [grid.mean(0 if axis else 1)[[0, -1]] for axis, grid in enumerate(grids)]

    @property
    def overlap(self) -> int:
        """How far tiles should overlap. For blur that varies, the first mode stands for all."""
        radius = 0
        for profile in self.mode_summary.profiles[-2:]:
            profile = profile.reshape(-1, profile.shape[-1])[: self.frames * self.bands]
            offsets = np.abs(np.arange(profile.shape[1]) - profile.shape[1] // 2)
            beyond = profile @ (offsets[:, None] > np.arange(offsets.max() + 1))
            is_tail = beyond <= _OVERLAP_TAIL * profile.sum(1)[:, None]
            radius = max(radius, int(np.argmax(is_tail.all(0))))
        return max(_LEAST_OVERLAP, 16 * math.ceil(2 * radius / 16))

    def grid(self, frame: tuple[int, ...], boundary: str) -> tuple[int, ...]:
        """The solver's periodic grid. An open boundary adds margins, so that no light wraps from
        the frame onto itself."""
        if self.coding is not None:
            frame = self.coding.detector_frame
            if grid := self.coding.grid(self.psfs, boundary):
                return grid
        if boundary == "periodic":
            return frame
        sizes = []
        axes = zip(range(-len(frame), 0), frame, self.summary.profiles, strict=True)
        for axis, size, profile in axes:
            profile = profile.reshape(-1, profile.shape[-1])
            offsets = np.abs(np.arange(profile.shape[1]) - profile.shape[1] // 2)
            order = np.argsort(-offsets, kind="stable")
            beyond = np.cumsum(profile[:, order], axis=1)
            in_core = (beyond > MARGIN_TAIL * beyond[:, -1:]).any(0)
            margin = max(offsets[profile.any(0)].max(), 2 * offsets[order][in_core].max())
            fast = fast_size if axis >= -2 else fft.next_fast_len
            sizes.append(int(fast(size + int(margin))) if margin else size)
        return tuple(sizes)

    def image_frame(self, frame: tuple[int, ...]) -> tuple[int, ...]:
        """That of the result, for measurements on this `frame`."""
        return frame if self.coding is None else self.coding.image_frame

    def maps(self, frame: tuple[int, ...], pixels: Sequence[Array] | None = None) -> Array | None:
        """Each mode's weight on the `frame`, or at the rows and columns `pixels` of it, as
        ``(modes, rows, cols)``. None unless the blur varies."""
        if self.mode_weights is None:
            return None
        cells, pixels = self.mode_weights.shape[1:], pixels or [np.arange(n) for n in frame]
        down, across = map(_linear_weights, cells, frame, pixels)
        return down.T @ self.mode_weights @ across


def _linear_weights(cells: int, size: int, pixels: Array) -> Array:
    """Linear interpolation weights, ``(cells, pixels)``, constant beyond the outer centres."""
    centres = (np.arange(cells) + 0.5) * size / cells - 0.5
    return np.array([np.interp(pixels, centres, unit) for unit in np.eye(cells)])
