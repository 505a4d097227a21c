"""A coded imager: masks before and after the blur, and a detector with coarse pixels.

    y_k = bin(sum_s detector_mask_ks . (h_ks * (scene_mask_ks . x_s)))

`Coding` rewrites that as a `ForwardModel` whose every ADMM step has a closed form:

- A mask that is the same at every pixel goes into the PSFs.
- A detector mask is decomposed across the bands by the SVD. Its spectra go into the convolution,
  and its maps weight a sum of the outputs, as for blur that varies.
- A mask before a pure shift, as in CASSI, is a shifted mask after it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.model.convolution import Convolution
from napari_convinv.model.fourier import Fourier, fast_size
from napari_convinv.model.operators import (
    Bin,
    Crop,
    ForwardModel,
    Modulate,
    PixelOperator,
    WeightedSum,
    pad,
)
from napari_convinv.model.packed import convolution_for
from napari_convinv.model.psf import summarise
from napari_convinv.model.shifts import Shifts

Array = np.ndarray

# Spectra of a detector mask that are weaker than this, relative to the first, are dropped.
_WEAKEST_MODE = 1e-6
# So that the prior does not tie opposite edges of an open frame together.
_LEAST_MARGIN = 8


@dataclass(frozen=True, eq=False)
class Coding:
    """What stands on either side of the blur. Masks are ``(K or 1, S or 1, rows, cols)``."""

    scene_mask: Array | None
    """Its largest value is 1."""
    detector_mask: Array | None
    upsample: int
    detector_frame: tuple[int, ...]
    """In the scene's pixels."""
    spectra: Array
    """``(modes, S or 1)``: those of the detector mask, times their singular values."""

    @classmethod
    def of(
        cls, scene_mask: Array | None, detector_mask: Array | None, upsample: int, frame: tuple
    ) -> "Coding":
        spectra = np.ones((1, 1))
        if detector_mask is not None:
            rows = detector_mask.swapaxes(0, 1).reshape(detector_mask.shape[1], -1).astype(float)
            energies, vectors = np.linalg.eigh(rows @ rows.T / rows.shape[1])
            kept = energies > _WEAKEST_MODE**2 * energies[-1]
            spectra = (vectors[:, kept] * np.sqrt(kept.sum() * energies[kept])).T
        return cls(scene_mask, detector_mask, upsample, frame, spectra)

    @property
    def image_frame(self) -> tuple[int, ...]:
        return self.detector_frame if self.scene_mask is None else self.scene_mask.shape[2:]

    @property
    def has_masks(self) -> bool:
        return self.scene_mask is not None or self.detector_mask is not None

    @property
    def throughput(self) -> Array:
        """The mean transmission of both masks, ``(K or 1, S or 1)``."""
        masks = (each for each in (self.scene_mask, self.detector_mask) if each is not None)
        return np.prod(np.broadcast_arrays(np.ones((1, 1)), *(x.mean((2, 3)) for x in masks)), 0)

    def shifts(self, psfs: Array) -> Array | None:
        """``(S, 2)`` in pixels, if one frame sees each band of a masked scene merely shifted."""
        return pure_shifts(psfs) if self.scene_mask is not None else None

    def grid(self, psfs: Array, boundary: str) -> tuple[int, ...] | None:
        """For pure shifts that do not wrap, any grid that holds the frame will do. Else None."""
        if (shifts := self.shifts(psfs)) is None:
            return None
        is_inside = np.all((shifts >= 0) & (shifts + self.image_frame <= self.detector_frame))
        if boundary == "periodic" and not is_inside:
            return None
        least = np.add(self.image_frame, _LEAST_MARGIN * (boundary == "open"))
        return tuple(map(fast_size, np.maximum(least, self.detector_frame).tolist()))

    def bank_shape(self, psfs: Array) -> tuple[int, int]:
        """The outputs and the inputs of the convolution."""
        frames, bands = psfs.shape[:2]
        if self.shifts(psfs) is not None:
            return bands, bands
        return frames * len(self.spectra), bands * self._scene_masks

    def model(self, psfs: Array, fourier: Fourier, gains: Any, boundary: str) -> ForwardModel:
        """The forward model on the grid of `fourier`, with each band multiplied by its gain."""
        detector: PixelOperator = Crop(fourier.grid, self.detector_frame)
        gains, mask, weights = np.broadcast_to(gains, psfs.shape[1]), None, None
        convolution: Convolution
        if (shifts := self.shifts(psfs)) is not None:
            weights = self._shifted_masks(psfs, shifts, boundary)
            norm = np.sqrt(np.mean(np.sum(weights**2, 0)))
            convolution, weights = Shifts(shifts, fourier, norm * gains), weights / norm
        else:
            bank = self._bank(psfs)
            convolution = convolution_for(
                bank, summarise(bank), fourier, np.tile(gains, self._scene_masks)
            )
            if self.scene_mask is not None:
                mask = Modulate(pad(self.scene_mask.astype(fourier.dtype), fourier.grid))
            if self.detector_mask is not None:
                weights = np.tensordot(np.linalg.pinv(self.spectra).T, self.detector_mask, (1, 1))
        if weights is not None:
            detector = WeightedSum(weights.astype(fourier.dtype)) @ detector
        if self.upsample > 1:
            detector = Bin(self.upsample) @ detector
        return ForwardModel(convolution, detector, mask, is_coded=True)

    @property
    def _scene_masks(self) -> int:
        return 1 if self.scene_mask is None else len(self.scene_mask)

    def _bank(self, psfs: Array) -> Array:
        """``(modes * K, S, ...)``; with a scene mask for each frame, ``K * S`` columns."""
        bank = self.spectra.astype(psfs.dtype)[:, None, :, None, None] * psfs
        if self._scene_masks > 1:
            bank = np.einsum("mksij,kl->mklsij", bank, np.eye(len(psfs), dtype=psfs.dtype))
        return np.ascontiguousarray(bank.reshape(*self.bank_shape(psfs), *psfs.shape[2:]))

    def _shifted_masks(self, psfs: Array, shifts: Array, boundary: str) -> Array:
        """Each band's transmission at each pixel of the detector, ``(S, 1, *frame)``."""
        assert self.scene_mask is not None
        frame = self.detector_frame
        period = frame if boundary == "periodic" else tuple(np.abs(shifts).max(0) + frame)
        masks = pad(self.scene_mask[0] * psfs[0].sum((1, 2), keepdims=True), period)
        moved = [np.roll(mask, shift, (0, 1)) for mask, shift in zip(masks, shifts, strict=True)]
        weights = np.array(moved)[:, None, : frame[0], : frame[1]]
        return weights if self.detector_mask is None else weights * self.detector_mask[0, :, None]


def pure_shifts(psfs: Array) -> Array | None:
    """The offsets ``(S, 2)`` of one frame's PSFs, if each is a single pixel; else None."""
    if len(psfs) > 1 or np.any(np.count_nonzero(psfs[0], (1, 2)) != 1):
        return None
    return np.argwhere(psfs[0])[:, 1:] - np.array(psfs.shape[2:]) // 2
