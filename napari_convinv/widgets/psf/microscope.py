"""A PSF from a microscope's settings, filled in from the measurements' file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.optics import Microscope
from napari_convinv.optics.microscope import stack_shape_of
from napari_convinv.options import Options, option
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.layers import layer_cube
from napari_convinv.widgets.psf.source import PsfSource, spots_cube
from napari_convinv.widgets.qt_utils import Note


@dataclass(frozen=True, eq=False)
class _Voxel(Options):
    pixel_nm: float | None = option(
        None, "A pixel's width in the sample.", label="Pixel size", unit="nm", above=0
    )
    spacing_nm: float | None = option(
        None, "Between planes; none for a 2D PSF.", label="Plane spacing", unit="nm", above=0
    )


class MicroscopePanel(PsfSource):
    """Each channel has the emission that the file gives it, until another is typed."""

    def __init__(self, viewer: Any, measurements: LayerChooser) -> None:
        super().__init__(viewer, measurements, "microscope")
        self.form, self.voxel = OptionsForm(Microscope), OptionsForm(_Voxel)
        self._stated = Note(name="stated")
        self._emissions: list[float] = []
        self.add(self._stated, self.voxel, self.form, self.view)
        for form in (self.form, self.voxel):
            form.changed.connect(self.outdated)
        self.form.changed.connect(self._show_used)
        self._show_used()
        measurements.changed.connect(self.guarded(self._fill))
        self.guarded(self._fill)()

    def voxel_size_m(self) -> tuple[Any, ...]:
        """``(z, y, x)`` as typed; z is None for a 2D PSF."""
        if (size := self.voxel.value()).pixel_nm is None:
            raise ConvinvError(
                "The pixels' size in the sample is not known: type it under Microscope."
            )
        return size.spacing_nm and size.spacing_nm / 1e9, *[size.pixel_nm / 1e9] * 2

    def recipe(self) -> tuple[str, Callable[[], Cube]]:
        microscope, voxel = self.form.value(), self.voxel_size_m()
        typed = [microscope.wavelength_nm]
        emissions = self._emissions if self._emissions[:1] == typed else typed
        layer = self.measurements.layer
        stack = None if layer is None else stack_shape_of(layer_cube(layer))

        def work() -> Cube:
            psfs, shape = {}, None
            # The longest wavelength needs the largest window, which then serves all.
            for nm in sorted(emissions, reverse=True):
                psfs[nm] = replace(microscope, wavelength_nm=nm).psf(
                    voxel, shape, stack_shape=stack
                )
                shape = psfs[nm].shape
            return spots_cube([psfs[nm] for nm in emissions], voxel)

        return f"{microscope.kind} PSF, NA {microscope.numerical_aperture:g}", work

    def _show_used(self) -> None:
        self.form.hide_fields(Microscope.unused_by(self.form.fields["kind"].value()))

    def _fill(self) -> None:
        voxel: tuple[Any, ...] = (None, None, None)
        stated, self._emissions = {}, []
        if self.measurements.layer is not None:
            cube = layer_cube(self.measurements.layer)
            stated, voxel = Microscope.stated_by(cube), cube.voxel_size_m or voxel
            if cube.wavelengths_nm is not None:
                self._emissions = cube.wavelengths_nm.tolist()
            if "z" not in (cube.axes or "z"):
                voxel = (None, *voxel[1:])
        spacing, pixel = (size and float(f"{size * 1e9:.6g}") for size in voxel[::2])
        self.voxel.set_value(_Voxel(pixel, spacing))
        self.form.set_values(stated)
        labels = ", ".join(self.form.fields[name].spec.label.lower() for name in stated)
        channels = f" ({len(self._emissions)} channels, each with its own)" * (
            len(self._emissions) > 1
        )
        self._stated.setText(
            f"From the file: {labels}{channels}. Check the others."
            if stated
            else "The file says nothing of its optics: check every value."
        )
