"""The settings of a coded imager, and how they are checked against its PSFs and its frames."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory
from napari_convinv.model.arrays import as_real
from napari_convinv.model.blur import Blur
from napari_convinv.model.coding import Coding
from napari_convinv.model.psf import as_bank
from napari_convinv.model.responses import Responses
from napari_convinv.options import Options, describe, option

Array = np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Masks(Options):
    """The settings that `reconstruct` and `simulate` share for a coded imager."""

    scene_mask: np.ndarray | None = option(
        None,
        "The transmission of a coded aperture before the blur. It broadcasts to (measurements, "
        "bands, rows, cols). A smaller one lies at the top left, and the result has its size.",
        label="Coded aperture",
    )
    detector_mask: np.ndarray | None = option(
        None,
        "The transmission of each pixel after the blur, such as a filter array's. It broadcasts "
        "to (measurements, bands, rows, cols), on the result's pixels.",
    )
    response_curves: Path | None = option(
        None,
        "A CSV file of the detector's spectral responses: a column of wavelengths in nm, and one "
        "for each filter. With a filter pattern they form a mosaic; without, each plane gives one "
        "frame for each filter.",
    )
    filter_pattern: str | None = option(
        None,
        "The tile of a filter array, by the names of its response curves: RGGB, or R G / G B. It "
        "replaces any in their file.",
    )
    upsample: int = option(
        1,
        "Super-resolution: the result's pixels along each side of a detector pixel, which measures "
        "their mean. The PSFs are on the result's pixels.",
        minimum=1,
        maximum=16,
    )

    @classmethod
    def of(cls, settings: Any) -> "Masks | None":
        """Those among other `settings`; None if the imager is not coded."""
        own = {spec.name: getattr(settings, spec.name) for spec in describe(cls)}
        is_coded = any(value is not None for name, value in own.items() if name != "upsample")
        return cls(**own) if is_coded or own["upsample"] > 1 else None

    def responses(self) -> Responses | None:
        if self.response_curves is not None:
            return Responses.read(self.response_curves, self.filter_pattern)
        if self.filter_pattern is not None:
            raise ConvinvError("filter_pattern names response curves: give response_curves too.")
        return None

    def bank(self, psf: Any, frames: int | None = None, stack: str = "auto") -> Array:
        """`psf` as ``(K or 1, S or 1, rows, cols)``. A stack as long as the `frames` is theirs."""
        values = as_real(psf, "PSF")
        if values.ndim > 4:
            raise ConvinvError(
                "A coded imager cannot have 3D PSFs, or PSFs that vary across the field: give a "
                "bank of (measurements, bands, rows, cols)."
            )
        if stack == "auto" and values.ndim == 3:
            stack = "measurements" if len(values) == frames else "bands"
        return as_bank(values, stack=stack)

    def blur(
        self,
        bank: Array,
        frame: tuple[int, ...],
        frames: int | None,
        bands: int | None = None,
        wavelengths_nm: Any = None,
    ) -> Blur:
        """The PSFs with their `Coding`, for a `frame` of the detector in the result's pixels.

        A count of `frames` or `bands` that is not given follows from the PSFs and the masks.
        """
        bank, detector = self._with_responses(bank, frame, wavelengths_nm)
        masks = [_four_axes(each) for each in (self.scene_mask, self.detector_mask)]
        known = [each for each in (bank, detector, *masks) if each is not None]
        counts = (
            given or next((x.shape[axis] for x in known if x.shape[axis] > 1), 1)
            for axis, given in enumerate((frames, bands))
        )
        full = (*counts, *frame)
        if any(n not in (1, wanted) for n, wanted in zip(bank.shape[:2], full, strict=False)):
            raise ConvinvError(
                f"The PSFs are for {len(bank)} measurements of {bank.shape[1]} bands, and the data "
                f"has {full[0]} of {full[1]}: give a bank that matches, or one PSF for all."
            )
        scene = _checked("scene_mask", masks[0], full)
        if (own := _checked("detector_mask", masks[1], full)) is not None:
            detector = own if detector is None else own * detector
        require_memory(bank.itemsize * bank[0, 0].size * full[0] * full[1])
        bank = np.array(np.broadcast_to(bank, (*full[:2], *bank.shape[2:])))
        if scene is not None:
            factor = scene if scene.shape[2:] == (1, 1) else scene.max()
            bank, scene = bank * factor.astype(bank.dtype), _varying(scene / scene.max(), frame)
        if detector is not None and detector.shape[2:] == (1, 1):
            bank = bank * detector.astype(bank.dtype)
        detector = _varying(detector, frame)
        if scene is None and detector is None and self.upsample == 1:
            return Blur.of(bank)
        return replace(Blur.of(bank), coding=Coding.of(scene, detector, self.upsample, frame))

    def _with_responses(
        self, bank: Array, frame: tuple[int, ...], wavelengths_nm: Any
    ) -> tuple[Array, Array | None]:
        """The bank with a row for each plane and filter; and the detector mask of the filters."""
        if (responses := self.responses()) is None:
            return bank, None
        curves = responses.at(wavelengths_nm, bank.shape[1])
        if responses.pattern is None:
            return bank.repeat(len(curves), 0), np.tile(curves, (len(bank), 1))[..., None, None]
        require_memory(8 * curves.shape[1] * frame[0] * frame[1])
        tile = responses.pattern.repeat(self.upsample, 0).repeat(self.upsample, 1)
        places = np.ix_(
            *(np.arange(n) % period for n, period in zip(frame, tile.shape, strict=True))
        )
        return bank, curves.T[None, :, tile[places]]


def _four_axes(mask: Array | None) -> Array | None:
    return None if mask is None else np.array(mask, np.result_type(mask, np.float32), ndmin=4)


def _checked(name: str, mask: Array | None, full: tuple[int, ...]) -> Array | None:
    if mask is None:
        return None
    may_be_smaller = name == "scene_mask"
    wanted = (
        f"give an array that broadcasts to {full}, which is (measurements, bands, rows, cols)"
        + ", or one with fewer rows or columns" * may_be_smaller
    )
    sides = enumerate(zip(mask.shape, full, strict=False))
    if mask.ndim > 4 or not all(
        n in (1, size) or (may_be_smaller and axis > 1 and n < size) for axis, (n, size) in sides
    ):
        raise ConvinvError(f"{name} has the shape {mask.squeeze().shape}: {wanted}.")
    faults = {
        "has NaN or infinite values": not np.isfinite(mask).all(),
        "has negative values": np.any(mask < 0),
        "is all zero": not mask.any(),
    }
    for fault in filter(faults.get, faults):
        raise ConvinvError(f"{name} {fault}: {wanted}, with transmissions from 0 up.")
    return mask


def _varying(mask: Array | None, frame: tuple[int, ...]) -> Array | None:
    """A mask with all its rows and columns; None if it is the same at every pixel."""
    if mask is None or mask.shape[2:] == (1, 1):
        return None
    sides = (size if n == 1 else n for n, size in zip(mask.shape[2:], frame, strict=True))
    return np.broadcast_to(mask, (*mask.shape[:2], *sides))
