"""``convinv fit-psf``."""

import argparse
from pathlib import Path
from typing import Any

from napari_convinv.cli import warn
from napari_convinv.cli.files import add_psf_flags, expand_magnification, read_inputs
from napari_convinv.cli.flags import Paths, add_flags, flag, given
from napari_convinv.cli.outputs import add_quiet, check_outputs, watch_steps
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection, check_target, read_cube, write_cube
from napari_convinv.io.design_file import load_design, save_design
from napari_convinv.optics import PRESETS, Microscope, PointOptions
from napari_convinv.options import describe
from napari_convinv.pipeline.psf_fit import fit_psf_steps
from napari_convinv.solver.settings import Settings

_OF_THE_DATA = {
    *("axes", "voxel_size_m", "boundary", "dark", "flat", "saturation", "dead_pixels"),
    *("calibrate", "magnification"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        action=Paths,
        metavar="MEASUREMENTS",
        help="The input: a file, or a folder of images.",
    )
    starts = parser.add_argument_group("initial PSF; with none, the fit is blind")
    start = starts.add_mutually_exclusive_group()
    start.add_argument("--psf", action=Paths, help="Fit the widths of this PSF, stack or bank.")
    start.add_argument("--design", type=Path, metavar="FILE", help="Fit a sieve's aberrations.")
    start.add_argument(
        "--preset", choices=PRESETS, help="Fit the aberrations of a preset sieve design."
    )
    start.add_argument(
        "--microscope",
        action="store_true",
        help="Fit a microscope's aberrations. Its optics come from the file or the flags.",
    )
    parser.add_argument(
        "--point-source", action="store_true", help="The scene is one bead, pinhole or star."
    )
    add_flags(parser, PointOptions, {spec.name for spec in describe(PointOptions)} - {"shape"})
    files = parser.add_argument_group("outputs; with none, only the figures are printed")
    files.add_argument("-o", "--output", type=Path, metavar="FILE", help="Write the PSFs.")
    files.add_argument("--save-design", type=Path, metavar="FILE", help="Write the fitted design.")
    files.add_argument("--overwrite", action="store_true", help="Overwrite existing files.")
    add_quiet(parser)
    unused = {spec.name for spec in describe(Settings)} - _OF_THE_DATA
    add_flags(parser.add_argument_group("settings"), Settings, unused)
    add_flags(parser.add_argument_group("--microscope"), Microscope)
    reading = parser.add_argument_group("reading the measurements")
    add_flags(reading, Selection, exclude=("role", "measurements", "axes"))
    add_psf_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    if arguments.output:
        check_target(arguments.output)
    if arguments.save_design and not (arguments.design or arguments.preset):
        raise ConvinvError("--save-design needs a design to fit: give --design or --preset.")
    if not arguments.microscope and (strays := given(arguments, Microscope)):
        raise ConvinvError(f"{flag(min(strays))} belongs to --microscope: give that too.")
    expand_magnification(arguments)
    settings, shape = given(arguments, Settings), given(arguments, PointOptions).get("shape")
    measurements, start = _inputs(arguments, settings.get("axes"))
    steps = fit_psf_steps(measurements, start, None, shape, arguments.point_source, **settings)
    fit = watch_steps(steps, "Fitting", arguments.quiet)
    (print if fit.is_determined else warn)(fit.message)
    print(*fit.figures(), *fit.parameter_lines(), sep="\n")
    if arguments.output:
        write_cube(arguments.output, fit.cube)
    if arguments.save_design:
        save_design(arguments.save_design, fit.instrument)
    for path in filter(None, (arguments.output, arguments.save_design)):
        print("Wrote", path)


def _inputs(arguments: argparse.Namespace, axes: str | None) -> tuple[Cube, Any]:
    if arguments.psf:
        return read_inputs(arguments, "measurements", axes)
    selection: dict[str, Any] = given(arguments, Selection) | {"axes": axes}
    measurements = read_cube(arguments.source, role="measurements", **selection)
    if arguments.microscope:
        return measurements, Microscope.from_cube(measurements, **given(arguments, Microscope))
    if arguments.design:
        return measurements, load_design(arguments.design)
    return measurements, PRESETS.get(arguments.preset)
