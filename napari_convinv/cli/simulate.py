"""``convinv simulate``."""

import argparse

from napari_convinv.cli.files import add_inputs, read_inputs
from napari_convinv.cli.flags import add_flags, add_output, given
from napari_convinv.io import check_target, write_cube
from napari_convinv.io.labels import simulated_cube
from napari_convinv.model.simulation import Simulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser, "scene")
    add_output(parser, "The measurements; the name's ending picks the format.")
    add_flags(parser.add_argument_group("settings"), Simulation)


def run(arguments: argparse.Namespace) -> None:
    check_target(arguments.output, arguments.overwrite)
    settings = Simulation(**given(arguments, Simulation))
    scene, psf = read_inputs(arguments, "scene")
    measured = simulated_cube(scene, psf, settings)
    write_cube(arguments.output, measured)
    print(f"Wrote {arguments.output} ({' x '.join(map(str, measured.data.shape))}, simulated).")
