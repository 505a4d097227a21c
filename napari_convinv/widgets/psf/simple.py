"""A Gaussian, Airy or defocus blur of a given width."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from napari_convinv.cube import Cube
from napari_convinv.optics import Design
from napari_convinv.options import Options, option
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.panel import Note
from napari_convinv.widgets.psf.source import PsfSource

# The PSF reaches this many widths from its centre; an Airy pattern's rings fade slowly.
_REACH = {"gaussian": 2, "airy": 6, "defocus-disc": 1}


@dataclass(frozen=True, eq=False)
class SimpleBlur(Options):
    blur_shape: Literal["gaussian", "airy", "defocus-disc"] = option(
        "gaussian", "Gaussian for seeing or a soft lens, Airy for a perfect one.", label="Shape"
    )
    blur_width: float = option(
        3.0, "Full width at half maximum.", label="Width", unit="px", minimum=0.1, maximum=200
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
        return Cube(values / values.sum())


class SimpleBlurPanel(PsfSource):
    def __init__(self, viewer: Any, measurements: LayerChooser) -> None:
        super().__init__(viewer, measurements)
        self.form = OptionsForm(SimpleBlur)
        hint = "Give the width of the smallest things in the image. Too wide a blur leaves rings."
        self.add(Note(hint), self.form)
        self.pin(self.button("Use this PSF", "use_blur", self._use))

    def _use(self) -> None:
        blur = self.form.value()
        name = f"{blur.blur_shape} PSF, {blur.blur_width:g} px"
        self.work("Computing the PSF", blur.psf, lambda psf: self.hand_over(psf, name))
