"""A PSF from a microscope's settings, filled in from the measurements' file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from napari_convinv.cube import Channel, Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.optics import Microscope
from napari_convinv.optics.microscope import channel_psfs, stack_shape_of
from napari_convinv.options import Options, option
from napari_convinv.widgets.coordinates import assumed_voxel
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.psf.source import PsfSource, spots_cube
from napari_convinv.widgets.qt_utils import Note
from napari_convinv.widgets.reconstruct.inputs import InputsView


@dataclass(frozen=True, eq=False)
class _Voxel(Options):
    pixel_nm: float | None = option(
        None, "A pixel's width in the sample.", label="Pixel size", unit="nm", above=0
    )
    spacing_nm: float | None = option(
        None, "The z step; none for a 2D PSF.", label="z step", unit="nm", above=0
    )


@dataclass(frozen=True, eq=False)
class _Channels(Options):
    emissions_nm: tuple[float, ...] | None = option(
        None, "The emission wavelength of each channel.", label="Emissions", unit="nm", above=0
    )


class MicroscopePanel(PsfSource):
    """Filled in from the measurements that `inputs` has chosen. Each channel gets its own PSF."""

    def __init__(self, viewer: Any, inputs: InputsView) -> None:
        super().__init__(viewer, inputs.measurements, "microscope")
        self._inputs = inputs
        self.form, self.voxel = OptionsForm(Microscope), OptionsForm(_Voxel)
        self.channels = OptionsForm(_Channels)
        self._stated = Note(name="stated")
        self._channels = [Channel()]
        self.add(self._stated, self.voxel, self.channels, self.form, self.view)
        for form in (self.form, self.voxel, self.channels):
            form.changed.connect(self.outdated)
        self.form.changed.connect(self._show_used)
        inputs.measurements_changed.connect(self.guarded(self._fill))
        self.guarded(self._fill)()

    def voxel_size_m(self) -> tuple[Any, ...]:
        """``(z, y, x)`` as typed; z is None for a 2D PSF."""
        if (size := self.voxel.value()).pixel_nm is None:
            raise ConvinvError(
                "The pixel size in the sample is not known: type it in the Microscope form."
            )
        return size.spacing_nm and size.spacing_nm / 1e9, *[size.pixel_nm / 1e9] * 2

    def recipe(self) -> tuple[str, Callable[[], Cube]]:
        microscope, voxel = self.form.value(), self.voxel_size_m()
        emissions: tuple[float, ...] = (microscope.wavelength_nm,)
        if len(self._channels) > 1:
            emissions = self.channels.value().emissions_nm or ()
        if len(emissions) not in (1, len(self._channels)):
            raise ConvinvError(
                f"There are {len(self._channels)} channels: type an emission for each."
            )
        stack = stack_shape_of(self._measured()) if self.measurements.layer else None

        channels = self._channels if len(emissions) > 1 else [Channel()]
        pairs = zip(channels, emissions, strict=True)
        microscopes = [microscope.for_channel(each._replace(emission_nm=nm)) for each, nm in pairs]

        def work() -> Cube:
            return spots_cube(channel_psfs(microscopes, voxel, stack_shape=stack), voxel)

        return f"{microscope.kind} PSF, NA {microscope.numerical_aperture:g}", work

    def _measured(self) -> Cube:
        return self._inputs.chosen(with_psf=False).measurements(with_values=False)[0]

    def _show_used(self) -> None:
        unused = Microscope.unused_by(self.form.fields["kind"].value())
        self.form.hide_fields({*unused, *["wavelength_nm"] * (len(self._channels) > 1)})
        self.channels.setVisible(len(self._channels) > 1)

    def _fill(self) -> None:
        """Take what the file and the layer state, and say what is left to check."""
        layer, stated, notes = self.measurements.layer, {}, []
        voxel: tuple[Any, ...] = (None, None, None)
        self._channels = [Channel()]
        if layer is not None:
            cube = self._measured()
            has_depth = stack_shape_of(cube) is not None
            stated, voxel = Microscope.stated_by(cube), cube.voxel_size_m or voxel
            if not cube.voxel_size_m and (assumed := assumed_voxel(layer)):
                voxel = assumed[0]
                notes.append(f"The layer's scale has no unit, and was taken to be in {assumed[1]}.")
            voxel = (voxel[0] if has_depth else None, *voxel[1:])
            if cube.wavelengths_nm is not None or "c" in (cube.axes or ""):
                self._channels = cube.channels
        spacing, pixel = (size and float(f"{size * 1e9:.6g}") for size in voxel[::2])
        self.voxel.set_value(_Voxel(pixel, spacing))
        self.form.set_values({"excitation_nm": Microscope.excitation_nm} | stated)
        emissions = (each.emission_nm or Microscope.wavelength_nm for each in self._channels)
        self.channels.set_value(_Channels(tuple(emissions)))
        unknown = [each.name for each in self._channels if each.name and not each.emission_nm]
        if unknown and len(self._channels) > 1:
            notes.append(f"Type the emission of {', '.join(unknown)}.")
        labels = ", ".join(self.form.fields[name].spec.label.lower() for name in stated)
        found = f"From the file: {labels}. Check the others."
        self._stated.setText(
            " ".join([found if stated else "Check the optics: none are stated.", *notes])
        )
