"""What the chosen layers amount to: one cube of measurements, its axes and its PSFs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from napari_convinv.cube import Cube
from napari_convinv.model.axis_inference import suggested_axes
from napari_convinv.pipeline.channel_matching import match_channels
from napari_convinv.widgets.channels import (
    channel_axes,
    layer_channel,
    psf_stack,
    stacked_channels,
    stacked_psfs,
)
from napari_convinv.widgets.coordinates import has_depth_scale
from napari_convinv.widgets.layers import layer_cube, layer_shape


@dataclass(frozen=True, eq=False)
class ChosenLayers:
    """The layer of the measurements, with its PSF's layer or None, and the letters if chosen."""

    layer: Any
    psf: Any
    letters: str | None
    channels: Sequence[Any]
    """All the channels of the image that `layer` shows."""
    included: Sequence[tuple[Any, Any]]
    """Those to deconvolve, each with the layer of its PSF."""

    @property
    def is_split(self) -> bool:
        """Whether the image has a layer for each channel."""
        return len(self.channels) > 1

    def measurements(self, with_values: bool = True) -> tuple[Cube, str | None]:
        """The measurements with the letters that were chosen or suit the PSF, and those letters.

        Stacking channels copies them, so where only their shape matters leave out their values.
        """
        layer, letters = self.layer, self.letters
        cube, psf = layer_cube(layer), self.psf and layer_cube(self.psf)
        if letters is None and layer.rgb and cube.data.ndim == 3:
            # A photograph's channels share a prior, through the readings of its PSFs.
            return replace(cube, axes=None), None
        if self.is_split:
            letters = channel_axes(layer, letters or cube.axes, psf)
            if len(layers := [channel for channel, _ in self.included]) > 1:
                return stacked_channels(layers, letters, with_values), "c" + letters
        if letters in (None, "yx"):
            could_be_3d = psf is None or psf.data.ndim == 3
            is_stack = cube.axes is None and could_be_3d and has_depth_scale(layer)
            letters = "zyx" if is_stack else suggested_axes(cube, psf)
        if letters is None or letters == cube.axes:
            return cube, letters
        named = replace(cube, axes=letters, wavelengths_nm=None)
        if named.band_axis == cube.band_axis and set(letters) & set("ck"):
            named = replace(named, wavelengths_nm=cube.wavelengths_nm)
        return named, named.axes

    def psfs(self, axes: str | None) -> Cube:
        """The PSFs as the solver takes them for measurements of these `axes`."""
        psf, blurred = layer_cube(self.psf), "zyx" if "z" in (axes or "") else "yx"
        if not self.is_split:
            # A 2D PSF blurs each plane of a volume, and nothing along z.
            is_planar = blurred == "zyx" and psf.data.shape[:-2] == (1,)
            return replace(psf, axes="zyx", wavelengths_nm=None) if is_planar else psf
        counts, own = (len(self.channels), len(self.included)), []
        for channel, layer in self.included:
            # A stack has one PSF, or one for every channel, or one for every included channel.
            stack = psf_stack(cube := layer_cube(layer), len(blurred), counts)
            group = self.channels if len(stack) == counts[0] else [c for c, _ in self.included]
            place = group.index(channel) % len(stack)
            if len(cube.channels) == len(stack) > 1:
                place = match_channels([layer_channel(each) for each in group], cube.channels)[
                    place
                ]
            own.append(stack[place])
        return Cube(stacked_psfs(own), axes="c" + blurred, voxel_size_m=psf.voxel_size_m)

    def psf_shape(self, axes: str | None) -> tuple[int, ...]:
        """That of the distinct PSFs, with their blurred axes last."""
        if self.is_split:
            psfs = self.psfs(axes).data
            return len({psf.tobytes() for psf in psfs}), *psfs.shape[1:]
        shape = layer_shape(self.psf)
        return (
            (shape[1], shape[0], *shape[2:]) if self.psf.metadata.get("axes") == "zcyx" else shape
        )
