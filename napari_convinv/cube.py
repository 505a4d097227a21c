"""A stack of images with what is known about it."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class Cube:
    """Images as ``(bands, rows, cols)``, or a PSF bank as ``(measurements, bands, rows, cols)``."""

    data: Any
    """A NumPy array, or a lazy array for a large file."""
    wavelengths_nm: Any = None
    """One wavelength a band as a float array, or None."""
    pixel_size_m: float | None = None
    unit_assumed: bool = False
    """True when the file gave wavelengths with no unit, and one was assumed."""
    notes: tuple[str, ...] = ()
    """Each assumption made in reading the file, as a sentence for the user."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """JSON values that every format keeps: "role", "boundary", "synthetic", "record"."""
