"""What `fit_psf` hands back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.optics.window import psf_width
from napari_convinv.psf_fitting.otf_error import with_otf_error
from napari_convinv.psf_fitting.parametrisation import Parameter, parameter_line


@dataclass(frozen=True, eq=False)
class PsfFit:
    """The outcome of a fit. `str` gives its message, its figures and its parameters."""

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
    """The fitted `Design` or `Microscope`, which has a `wavefront_map` and a `strehl_ratio`.

    Of several channels, this and `examples` are those of the first that changed.
    """
    examples: tuple[np.ndarray | None, np.ndarray] = field(kw_only=True, repr=False)
    """The start's sharpest PSF, if there was a start, and the same one after the fit."""
    labels: dict[str, Any] = field(default_factory=dict, kw_only=True, repr=False)
    """The axes and the voxel size of `cube`."""
    otf_error: np.ndarray | None = field(default=None, kw_only=True, repr=False)
    """The variance of the OTFs by radial frequency. `cube` and a changed `psf` carry it."""

    @property
    def cube(self) -> Cube:
        """`psf` as a `Cube`, to save or to show."""
        cube = self.psf
        if not isinstance(cube, Cube):
            cube = Cube(np.asarray(cube), metadata={"role": "psf"}, **self.labels)
        return with_otf_error(cube, self.otf_error)

    def figures(self) -> list[str]:
        """A line for the FWHM of each of the `examples`, and one for any Strehl ratio."""
        lines = []
        for title, psf in zip(("before", "after"), self.examples, strict=True):
            if psf is not None:
                widths = zip("zyx"[-psf.ndim :], psf_width(psf), strict=True)
                lines.append(f"FWHM {title}: {', '.join(f'{a} {x:.2f}' for a, x in widths)} px")
        if self.instrument is not None:
            lines.append(f"Strehl ratio: {self.instrument.strehl_ratio():.2f}")
        return lines

    def parameter_lines(self) -> list[str]:
        """Each parameter with its standard error and its unit."""
        return [parameter_line(name, parameter) for name, parameter in self.parameters.items()]

    def __str__(self) -> str:
        return "\n".join([self.message, *self.figures(), *self.parameter_lines()])
