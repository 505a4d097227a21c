"""The sources of ``convinv psf`` that give one spot a channel: a microscope, or measured points."""

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.cli.flags import add_flags, given, warn_unused
from napari_convinv.cube import Channel, Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection, read_cube
from napari_convinv.io.dataset import times
from napari_convinv.numerals import format_length
from napari_convinv.optics import Microscope, PointOptions, find_points, psf_from_points, psf_width
from napari_convinv.optics.microscope import channel_psfs
from napari_convinv.options import Options, describe, option

_READING = ("dataset", "axes", "band_axis", "index", "bands", "crop", "binning")


@dataclass(frozen=True, eq=False)
class _Voxels(Options):
    voxel_size_m: tuple[float, ...] | None = option(
        None,
        "The voxel size in the sample as Z,Y,X, or Y,X for a 2D PSF. If unset, the file's is used.",
        label="Voxel size",
        unit="m",
        above=0,
    )


def _names(*classes: type) -> set[str]:
    return {spec.name for cls in classes for spec in describe(cls)}


FLAGS = {
    "microscope": {*_names(Microscope, _Voxels), "shape", *_READING},
    "points": {*_names(PointOptions, _Voxels), *_READING},
}
"""The settings that each source takes."""


def add_spot_flags(parser: argparse.ArgumentParser) -> None:
    shared = {"pixel_integration", "zernike_waves"}  # With a sieve's design, which adds them.
    add_flags(parser.add_argument_group("--microscope"), Microscope, shared)
    add_flags(parser.add_argument_group("--points"), PointOptions, {"shape"})
    both = parser.add_argument_group("--microscope and --points, and reading their file")
    add_flags(both, PointOptions, _names(PointOptions) - {"shape"})
    add_flags(both, _Voxels)
    add_flags(both, Selection, _names(Selection) - set(_READING))


def microscope_psf(arguments: argparse.Namespace) -> Cube:
    """A PSF for each channel of the file, or one from the flags alone."""
    settings, voxel = given(arguments, Microscope), given(arguments, _Voxels).get("voxel_size_m")
    microscopes: list[Microscope | None]
    if arguments.microscope is True:
        microscopes, channels = [Microscope(**settings)], [Channel()]
    else:
        cube = read_cube(arguments.microscope, lazy=True, **given(arguments, Selection))
        microscopes, channels = _microscopes(cube, settings)
        if voxel is None and cube.voxel_size_m:
            voxel = cube.voxel_size_m if "z" in (cube.axes or "") else cube.voxel_size_m[1:]
    kind = next(filter(None, microscopes)).kind
    warn_unused(arguments, Microscope.unused_by(kind), f"in a {kind} microscope")
    if voxel is None or None in voxel:
        raise ConvinvError("The voxel size is not known: give --voxel-size-m Z,Y,X, or Y,X.")
    for each in filter(None, microscopes):
        is_excited = each.excitation_nm != "auto" and each.kind != "widefield"
        print(
            f"Microscope: {each.kind}, NA {each.numerical_aperture:g}, index "
            f"{each.refractive_index:g}, {each.wavelength_nm:g} nm"
            + (f", excited at {each.excitation_nm:g} nm" if is_excited else "")
        )
    psfs = channel_psfs(microscopes, voxel, given(arguments, PointOptions).get("shape"))
    pairs = zip(channels, microscopes, strict=True)
    used = [Channel(channel.name, each.wavelength_nm if each else None) for channel, each in pairs]
    return _labelled(psfs, used, voxel)


def _microscopes(
    cube: Cube, settings: dict[str, Any]
) -> tuple[list[Microscope | None], list[Channel]]:
    """One for each channel, and None for a channel with no emission; or else one for them all."""
    channels = cube.channels
    if "wavelength_nm" in settings or not any(each.emission_nm for each in channels):
        return [Microscope.from_cube(cube, **settings)], [Channel()]
    for index, each in enumerate(channels):
        if not each.emission_nm:
            warnings.warn(
                f"{each.name or f'Channel {index}'} has no emission wavelength, so its PSF is a "
                "delta function, which leaves it as blurred as it is.",
                stacklevel=2,
            )
    return [
        Microscope.from_cube(cube, index, **settings) if each.emission_nm else None
        for index, each in enumerate(channels)
    ], channels


def measured_psf(arguments: argparse.Namespace) -> Cube:
    """A PSF for each channel of the image of points."""
    cube = read_cube(arguments.points, **given(arguments, Selection))
    images, channels, psfs = [cube], [Channel()], []
    if cube.axes and "c" in cube.axes:
        cube = cube.ordered("c" + cube.axes.replace("c", ""))
        images = [Cube(each, axes=cube.axes and cube.axes[1:]) for each in cube.data]
        channels = cube.channels
    options = given(arguments, PointOptions)
    for image in images:
        print("Points:", find_points(image, **options))
        psfs.append(psf_from_points(image, **options))
        options["shape"] = psfs[0].shape
    voxel = given(arguments, _Voxels).get("voxel_size_m", cube.voxel_size_m)
    return _labelled(psfs, channels, voxel)


def _labelled(psfs: list[np.ndarray], channels: list[Channel], voxel: Any) -> Cube:
    """The PSFs as a cube to save. Their widths are printed."""
    axes = "zyx"[-psfs[0].ndim :]
    voxel = voxel and ((None, *voxel) if len(voxel) == 2 else voxel)
    cube = Cube(np.array(psfs), metadata={"role": "psf"}, axes="c" + axes, voxel_size_m=voxel)
    cube = cube.with_channels([Channel(each.name, each.emission_nm) for each in channels])
    print(f"Shape: {times(psfs[0].shape)}")
    for widths in map(psf_width, psfs):
        sizes = (voxel or (None,) * 3)[-len(axes) :]
        parts = [
            f"{axis} {width:.2f} px" + (f" ({format_length(width * size, 3)})" if size else "")
            for axis, width, size in zip(axes, widths, sizes, strict=True)
        ]
        print("FWHM:", ", ".join(parts))
    # With a channel axis of length 1, a stack would pass for a bank of one measurement.
    return cube.ordered(axes) if len(psfs) == 1 and axes == "zyx" else cube
