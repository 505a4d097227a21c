"""``convinv psf``: design an instrument and write its PSF bank."""

import argparse
import os
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from napari_convinv.cli import warn
from napari_convinv.cli.flags import add_flags, given, warn_unused
from napari_convinv.cli.outputs import check_outputs
from napari_convinv.io import check_target, parse_wavelengths, read_wavelengths, write_cube
from napari_convinv.io.design_file import hole_steps, load_design, save_design
from napari_convinv.optics import PRESETS, Design, SceneModel, design_warnings, readouts
from napari_convinv.optics.planes import expected_error, suggestion_steps
from napari_convinv.optics.report import magnification_readout
from napari_convinv.steps import Steps, T, finish


def add_arguments(parser: argparse.ArgumentParser) -> None:
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--preset", choices=PRESETS, help="Start from this. Default: visible.")
    start.add_argument("--design", type=Path, metavar="FILE", help="Start from a design file.")
    files = parser.add_argument_group("outputs; with none, only the design's figures are printed")
    files.add_argument("-o", "--output", type=Path, metavar="FILE", help="Write the PSF bank.")
    files.add_argument("--save-design", type=Path, metavar="FILE", help="Write the design.")
    files.add_argument("--holes", type=Path, metavar="FILE", help="Write the holes as CSV.")
    files.add_argument("--overwrite", action="store_true", help="Replace what is there.")
    design = parser.add_argument_group("design; the defaults shown are the visible preset's")
    design.add_argument(
        "--wavelengths-nm",
        dest="wavelengths",
        metavar="LIST",
        help="The centre of each band, as 510,520,530, as start:step:stop, or in a text file.",
    )
    add_flags(design, Design, exclude={"wavelengths_nm"})
    planes = parser.add_argument_group("suggesting planes")
    planes.add_argument(
        "--suggest-planes", type=int, metavar="K", help="Use the K planes of least expected error."
    )
    add_flags(planes, SceneModel)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    if arguments.output:
        check_target(arguments.output)
    design = _design(arguments)
    for name, value in readouts(design).items():
        # A console with no Unicode would garble these signs.
        print(f"{name}: {value}".replace("µ", "u").replace("±", "+/-"))
    print("Magnification:", magnification_readout(design))
    for warning in design_warnings(design):
        warn(warning.replace("µ", "u"))
    if arguments.holes:
        _watch(hole_steps(arguments.holes, design), "Holes")
    if arguments.output:
        write_cube(arguments.output, _watch(design.bank_steps(), "PSFs"))
    if arguments.save_design:
        save_design(arguments.save_design, design)
    for path in filter(None, (arguments.output, arguments.save_design, arguments.holes)):
        print("Wrote", path)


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
        warn_unused(arguments, vars(SceneModel()), "without --suggest-planes")
        return design
    scene = SceneModel(**given(arguments, SceneModel))
    even = replace(design, plane_count=arguments.suggest_planes, distances_m="even")
    design = _watch(suggestion_steps(even, scene), "Planes")
    errors = (expected_error(each, scene) for each in (design, even))
    print("Expected error: {:.2%} (evenly spaced: {:.2%})".format(*errors))
    print("Distances:", ", ".join(f"{each:.7g}" for each in design.plane_distances_m()), "m")
    return design


def _watch(steps: Steps[T], title: str) -> T:
    """Run `steps` under a progress bar, which only a terminal shows."""
    layout = "{l_bar}{bar}| {remaining}"
    with tqdm(desc=title, total=1, bar_format=layout, disable=None, leave=False) as bar:
        return finish(steps, lambda fraction: bar.update(fraction - bar.n))
