"""What `fit_psf` hands back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.optics.window import psf_width
from napari_convinv.psf_fitting.parametrisation import Parameter


@dataclass(frozen=True, eq=False)
class PsfFit:
    """The outcome of a fit. `str` gives its message, and a line for each parameter."""

    psf: Any = field(repr=False)
    """As `reconstruct` takes it: a `Cube` for a `Design` or a `Cube`, and else an array."""
    parameters: dict[str, Parameter] = field(repr=False)
    """Each with its `value` and `standard_error`. Where the start was kept, so are its values."""
    message: str
    """What was found; or why the start was kept."""
    is_determined: bool = True
    """False if the data cannot tell the PSF."""
    is_changed: bool = True
    """False if `psf` is the start: as the data does not determine another, or agrees with it."""
    instrument: Any = field(default=None, repr=False)
    """The fitted `Design` or `Microscope`, which has a `wavefront_map` and a `strehl_ratio`."""
    examples: tuple[np.ndarray | None, np.ndarray] = field(kw_only=True, repr=False)
    """The start's sharpest PSF, if there was a start, and the same one after the fit."""

    @property
    def fwhm_px(self) -> tuple[float, ...]:
        """The full width at half maximum of that fitted PSF, along each axis."""
        return psf_width(self.examples[1])

    def cube(self) -> Cube:
        """`psf` as a `Cube`, to save or to show."""
        if isinstance(self.psf, Cube):
            return self.psf
        axes = None
        if self.examples[1].ndim == 3 and self.psf.ndim < 5:
            axes = "czyx"[-self.psf.ndim :]
        return Cube(self.psf, axes=axes, metadata={"role": "psf"})

    def __str__(self) -> str:
        lines = (f"{name}: {x:.4g} +/- {error:.2g}" for name, (x, error) in self.parameters.items())
        return "\n".join([self.message, *lines])
