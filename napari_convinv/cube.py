"""A stack of images with what is known about it."""

import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError


@dataclass(frozen=True, eq=False)
class Cube:
    """Images as ``(bands, rows, cols)``, or a PSF bank as ``(measurements, bands, rows, cols)``."""

    data: Any
    """A NumPy array, or a lazy array for a large file. A single image becomes one band."""
    wavelengths_nm: Any = None
    """One wavelength a band as a float array, or None."""
    pixel_size_m: float | None = None
    unit_assumed: bool = False
    """True when the file gave wavelengths with no unit, and one was assumed."""
    notes: tuple[str, ...] = ()
    """Each assumption made in reading the file, as a sentence for the user."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """JSON values that every format keeps: "role", "boundary", "synthetic", "record"."""

    def __post_init__(self) -> None:
        data = _checked_data(self.data)
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "notes", tuple(self.notes))
        if not isinstance(self.metadata, dict):
            raise ConvinvError(f"metadata cannot be {self.metadata!r}: give a dict of JSON values.")
        if self.wavelengths_nm is not None:
            wavelengths = _checked_wavelengths(self.wavelengths_nm, data.shape[-3])
            object.__setattr__(self, "wavelengths_nm", wavelengths)
        if (size := self.pixel_size_m) is not None:
            if not (isinstance(size, numbers.Real) and 0 < float(size) < math.inf):
                raise ConvinvError(f"pixel_size_m cannot be {size!r}: give metres, above 0.")
            object.__setattr__(self, "pixel_size_m", float(size))


def _checked_data(data: Any) -> Any:
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    if not isinstance(getattr(data, "dtype", None), np.dtype):
        try:
            data = np.asarray(data)
        except ValueError:
            raise ConvinvError("The bands differ in size: give images of one size.") from None
    if data.dtype.kind not in "biuf":
        raise ConvinvError(f"A cube cannot hold {data.dtype} values: give real numbers.")
    if len(data.shape) not in (2, 3, 4, 6) or 0 in data.shape:
        raise ConvinvError(
            f"A cube cannot have the shape {tuple(data.shape)}: give (bands, rows, cols), or "
            "(measurements, bands, rows, cols) for a PSF bank, with no empty axis."
        )
    return data[:, :][None] if len(data.shape) == 2 else data


def _checked_wavelengths(values: Any, bands: int) -> np.ndarray:
    try:
        wavelengths = np.array(values, dtype=float).ravel()
    except (TypeError, ValueError):
        raise ConvinvError("The wavelengths are not numbers: give one a band, in nm.") from None
    if wavelengths.size != bands:
        raise ConvinvError(
            f"There are {wavelengths.size} wavelengths for {bands} bands: give one a band."
        )
    if not np.all(np.isfinite(wavelengths) & (wavelengths > 0)):
        raise ConvinvError("A wavelength is zero, negative or missing: give values above 0.")
    return wavelengths
