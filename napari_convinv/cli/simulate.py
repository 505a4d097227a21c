"""``convinv simulate``."""

import argparse
from typing import Any

from napari_convinv.cli.files import add_inputs, read_inputs
from napari_convinv.cli.flags import add_flags, add_output, given
from napari_convinv.cube import Cube
from napari_convinv.io import check_target, write_cube
from napari_convinv.model.simulation import Simulation, poisson_gain, simulate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser, "scene")
    add_output(parser, "The measurements; the name's ending picks the format.")
    add_flags(parser.add_argument_group("settings"), Simulation)


def run(arguments: argparse.Namespace) -> None:
    check_target(arguments.output, arguments.overwrite)
    settings = Simulation(**given(arguments, Simulation))
    scene, psf = read_inputs(arguments, "scene")
    data = simulate(scene.data, psf.data, **vars(settings))
    metadata: dict[str, Any] = {"role": "measurements", "synthetic": True}
    metadata |= {"boundary": settings.boundary, "noise": settings.noise}
    if settings.noise == "poisson":
        metadata["gain"] = poisson_gain(scene.data, psf.data, settings.photons, settings.boundary)
    pixel_size_m = psf.pixel_size_m or scene.pixel_size_m
    write_cube(arguments.output, Cube(data, pixel_size_m=pixel_size_m, metadata=metadata))
    print(f"Wrote {arguments.output} ({' x '.join(map(str, data.shape))}, simulated).")
