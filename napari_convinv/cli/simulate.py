"""``convinv simulate``."""

import argparse

from napari_convinv.cli.files import add_inputs, expand_magnification, read_inputs
from napari_convinv.cli.flags import add_flags, given, warn_unused
from napari_convinv.cli.outputs import add_output, check_outputs
from napari_convinv.io import check_target, write_cube
from napari_convinv.io.dataset import times
from napari_convinv.io.labels import simulated_cube
from napari_convinv.model.simulation import Simulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser, "scene")
    add_output(parser, "The output file; its extension sets the format.")
    add_flags(parser.add_argument_group("settings"), Simulation)


def run(arguments: argparse.Namespace) -> None:
    check_target(arguments.output)
    check_outputs(arguments)
    expand_magnification(arguments)
    settings = Simulation(**given(arguments, Simulation))
    unused = "snr_db" if settings.noise == "poisson" else "photons"
    warn_unused(arguments, [unused], f"with {settings.noise} noise: see --noise")
    scene, psf = read_inputs(arguments, "scene", settings.axes)
    measured = simulated_cube(scene, psf, settings)
    write_cube(arguments.output, measured)
    print(f"Wrote {arguments.output} ({times(measured.data.shape)}, simulated).")
