"""The input files of ``simulate`` and ``reconstruct``."""

import argparse
import sys
import warnings
from pathlib import Path

from napari_convinv.cli.flags import add_flags, given
from napari_convinv.cube import Cube
from napari_convinv.io import AssumptionWarning, Selection, read_cube, read_psf


def add_inputs(parser: argparse.ArgumentParser, name: str) -> None:
    """Add the cube called `name`, the PSF, and the flags that say how to read them."""
    parser.add_argument("source", type=Path, metavar=name.upper(), help="A file or a folder.")
    parser.add_argument("--psf", type=Path, required=True, help="A PSF, a stack or a bank.")
    group = parser.add_argument_group(f"reading the {name}")
    add_flags(group, Selection, exclude=("role", "measurements"))
    group = parser.add_argument_group("reading the PSF")
    group.add_argument("--psf-dataset", metavar="NAME", help="The array to read from the file.")
    group.add_argument("--psf-band-axis", type=int, metavar="N", help="Its axis of bands.")
    group.add_argument(
        "--psf-measurements", type=int, metavar="K", help="Split a flat stack into K measurements."
    )


def read_inputs(arguments: argparse.Namespace, role: str) -> tuple[Cube, Cube]:
    """The cube and the PSF, binned alike. Whatever had to be assumed is said on stderr."""
    selection = given(arguments, Selection)
    how = {"measurements": arguments.psf_measurements, "binning": selection.get("binning", 1)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)
        cube = read_cube(arguments.source, role=role, **selection)
        psf = read_psf(arguments.psf, arguments.psf_dataset, arguments.psf_band_axis, **how)
    for path, notes in ((arguments.source, cube.notes), (arguments.psf, psf.notes)):
        for note in notes:
            print(f"convinv: {path.name}: {note}", file=sys.stderr)
    return cube, psf
