"""``convinv psf``: PSFs from a sieve, a simple blur, a microscope or measured points."""

import argparse
import os
from dataclasses import replace
from pathlib import Path

from napari_convinv.cli import warn
from napari_convinv.cli.flags import Paths, add_flags, flag, given, warn_unused
from napari_convinv.cli.outputs import add_quiet, check_outputs, watch_steps
from napari_convinv.cli.spots import FLAGS, add_spot_flags, measured_psf, microscope_psf
from napari_convinv.errors import ConvinvError
from napari_convinv.io import check_target, parse_wavelengths, read_wavelengths, write_cube
from napari_convinv.io.design_file import hole_steps, load_design, save_design
from napari_convinv.optics import PRESETS, Design, SceneModel, design_warnings, readouts
from napari_convinv.optics.planes import expected_band_errors, expected_error, suggestion_steps
from napari_convinv.optics.report import magnification_readout
from napari_convinv.options import describe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    sources = parser.add_argument_group("source; for an analytic PSF, give --model")
    start = sources.add_mutually_exclusive_group()
    start.add_argument(
        "--preset", choices=PRESETS, help="Start from this preset design. Default: visible."
    )
    start.add_argument("--design", type=Path, metavar="FILE", help="Start from a design file.")
    start.add_argument(
        "--microscope",
        nargs="?",
        const=True,
        metavar="FILE",
        help="Compute a microscope's PSF, from flags or from an image file's metadata.",
    )
    start.add_argument(
        "--points",
        action=Paths,
        metavar="FILE",
        help="Measure the PSF from an image of beads or stars.",
    )
    files = parser.add_argument_group("outputs; with none, only the figures are printed")
    files.add_argument("-o", "--output", type=Path, metavar="FILE", help="Write the PSFs.")
    files.add_argument("--save-design", type=Path, metavar="FILE", help="Write the design.")
    files.add_argument("--holes", type=Path, metavar="FILE", help="Write the holes as CSV.")
    files.add_argument("--overwrite", action="store_true", help="Overwrite existing files.")
    design = parser.add_argument_group("design; the defaults shown are the visible preset's")
    design.add_argument(
        "--wavelengths-nm",
        dest="wavelengths",
        metavar="LIST",
        help="The centre wavelength of each band in nm, as 510,520,530, as start:step:stop, or in "
        "a text file.",
    )
    add_flags(design, Design, exclude={"wavelengths_nm"})
    planes = parser.add_argument_group("expected error, and suggesting planes")
    planes.add_argument(
        "--suggest-planes", type=int, metavar="K", help="Use the K planes of least expected error."
    )
    add_flags(planes, SceneModel)
    add_spot_flags(parser)
    add_quiet(parser)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    if arguments.output:
        check_target(arguments.output)
    source = next((name for name in FLAGS if getattr(arguments, name)), None)
    _refuse_strays(arguments, source)
    if source is None:
        _run_design(arguments)
    else:
        cube = measured_psf(arguments) if source == "points" else microscope_psf(arguments)
        if arguments.output:
            write_cube(arguments.output, cube)
    for path in filter(None, (arguments.output, arguments.save_design, arguments.holes)):
        print("Wrote", path)


def _refuse_strays(arguments: argparse.Namespace, source: str | None) -> None:
    """A flag of another source would otherwise give the wrong instrument's PSF without a word."""
    design = {spec.name for cls in (Design, SceneModel) for spec in describe(cls)}
    design |= {"wavelengths", "save_design", "holes", "suggest_planes"}
    typed = {name for name, value in vars(arguments).items() if value is not None}
    strays = typed & design.union(*FLAGS.values()) - (FLAGS[source] if source else design)
    for name in sorted(strays):
        owners = " or ".join(flag(each) for each, names in FLAGS.items() if name in names)
        shown = flag("wavelengths_nm" if name == "wavelengths" else name)
        raise ConvinvError(
            f"{shown} belongs to {owners or 'a sieve or an analytic PSF'}: leave it out, or "
            "choose that source."
        )


def _run_design(arguments: argparse.Namespace) -> None:
    design = _design(arguments)
    for name, value in readouts(design).items():
        # A console with no Unicode would garble these signs.
        print(f"{name}: {value}".replace("µ", "u").replace("±", "+/-"))
    print("Magnification:", magnification_readout(design))
    scene = SceneModel(**given(arguments, SceneModel))
    if scene.exposure_photons is not None:
        _print_band_errors(design, scene)
        warn_unused(arguments, {"expected_snr_db"}, "with --exposure-photons")
    else:
        warn_unused(arguments, {"scene_contrast"}, "without --exposure-photons")
        if arguments.suggest_planes is None:
            warn_unused(arguments, {"expected_snr_db"}, "without --suggest-planes")
            either = "without --suggest-planes or --exposure-photons"
            warn_unused(arguments, {"band_correlation"}, either)
    for warning in design_warnings(design):
        warn(warning.replace("µ", "u"))
    if arguments.holes:
        watch_steps(hole_steps(arguments.holes, design), "Holes", arguments.quiet)
    if arguments.output:
        write_cube(arguments.output, watch_steps(design.bank_steps(), "PSFs", arguments.quiet))
    if arguments.save_design:
        save_design(arguments.save_design, design)


def _print_band_errors(design: Design, scene: SceneModel) -> None:
    errors = expected_band_errors(design, scene)
    print("Each band's expected RMS error over its standard deviation, band means left out,")
    print(f"for band correlation {scene.band_correlation:g} and contrast {scene.scene_contrast:g}:")
    for wavelength_nm, error in zip(design.wavelengths_nm, errors, strict=True):
        print(f"  {wavelength_nm:g} nm: {error:.1%}")


def _design(arguments: argparse.Namespace) -> Design:
    changes = given(arguments, Design)
    if arguments.wavelengths is not None:
        read = read_wavelengths if os.path.isfile(arguments.wavelengths) else parse_wavelengths
        changes["wavelengths_nm"] = read(arguments.wavelengths)
    if "plane_count" in changes:
        changes.setdefault("distances_m", "even")
    preset = PRESETS[arguments.preset or "visible"]
    design = replace(load_design(arguments.design) if arguments.design else preset, **changes)
    warn_unused(arguments, Design.unused_by(design.model), f"in the {design.model} model")
    if arguments.suggest_planes is None:
        return design
    scene = SceneModel(**given(arguments, SceneModel))
    even = replace(
        design, plane_offsets_m=None, plane_count=arguments.suggest_planes, distances_m="even"
    )
    design = watch_steps(suggestion_steps(even, scene), "Planes", arguments.quiet)
    errors = (expected_error(each, scene) for each in (design, even))
    print("Expected error: {:.2%} (evenly spaced: {:.2%})".format(*errors))
    print("Distances:", ", ".join(f"{each:.7g}" for each in design.plane_distances_m()), "m")
    return design
