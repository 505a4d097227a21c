"""A Gaussian, Airy or defocus blur of a given width."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.optics import Design
from napari_convinv.options import Options, option
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.psf.source import PsfSource, spots_cube
from napari_convinv.widgets.qt_utils import Note

# The PSF reaches this many widths from its centre; an Airy pattern's rings fade slowly.
_REACH = {"gaussian": 2, "airy": 6, "defocus-disc": 1}


@dataclass(frozen=True, eq=False)
class SimpleBlur(Options):
    blur_shape: Literal["gaussian", "airy", "defocus-disc"] = option(
        "gaussian", "Gaussian for seeing or a soft lens, Airy for a perfect one.", label="Shape"
    )
    blur_width: float = option(
        3.0, "Full width at half maximum.", label="FWHM", unit="px", minimum=0.1, maximum=200
    )
    blur_depth: float | None = option(
        None,
        "For a z-stack, the FWHM of a Gaussian along z; none for a 2D PSF.",
        label="Axial FWHM",
        unit="planes",
        minimum=0.1,
        maximum=50,
    )

    def psf(self) -> Cube:
        side = 2 * math.ceil(_REACH[self.blur_shape] * self.blur_width) + 3
        design = Design(
            model=self.blur_shape,
            blur_width_px=self.blur_width,
            wavelengths_nm=(550,),
            rows=side,
            cols=side,
        )
        values = design.bank().data[0, 0]
        if depth := self.blur_depth:
            planes = np.arange(-math.ceil(2 * depth), math.ceil(2 * depth) + 1)
            values = np.multiply.outer(0.5 ** ((2 * planes / depth) ** 2), values)
        return spots_cube([values / values.sum()])


class SimpleBlurPanel(PsfSource):
    def __init__(self, viewer: Any, measurements: LayerChooser) -> None:
        super().__init__(viewer, measurements, "blur")
        self.form = OptionsForm(SimpleBlur)
        hint = "Give the FWHM of the finest features in the image. Too wide a PSF causes ringing."
        self.add(Note(hint), self.form, self.view)
        self.form.changed.connect(self.outdated)
        self.outdated()

    def recipe(self) -> tuple[str, Callable[[], Cube]]:
        blur = self.form.value()
        return f"{blur.blur_shape} PSF, {blur.blur_width:g} px", blur.psf
