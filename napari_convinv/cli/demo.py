"""``convinv demo``."""

import argparse
from dataclasses import replace

import numpy as np

from napari_convinv.analysis import colour_view
from napari_convinv.atomic import atomic_path
from napari_convinv.cli.outputs import add_output, add_quiet
from napari_convinv.cli.settings_flags import add_settings_flags, settings_for
from napari_convinv.cli.signals import stop
from napari_convinv.cli.watch import describe_run, watch
from napari_convinv.io import result_cube, write_cube
from napari_convinv.io.labels import scene_like
from napari_convinv.io.writing import check_place
from napari_convinv.metrics import psnr
from napari_convinv.pipeline.reconstruction import Reconstruction
from napari_convinv.samples import SAMPLE_NAMES, make_sample

_GAP = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sample", choices=SAMPLE_NAMES, default="visible", help="Default: visible."
    )
    parser.add_argument(
        "--size",
        type=int,
        metavar="N",
        help="The width of the sample in pixels; smaller is faster.",
    )
    add_output(parser, "The folder to write in. Default: convinv-demo.", "convinv-demo")
    add_quiet(parser)
    add_settings_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    import imageio.v3 as iio

    cube_path, picture_path = (
        arguments.output / f"{arguments.sample}{ending}" for ending in (".ome.tif", ".png")
    )
    for path in (cube_path, picture_path):
        check_place(path, arguments.overwrite)
    sample = make_sample(arguments.sample, arguments.size)
    settings = settings_for(sample.measurements, arguments)
    if sample.scene_mask is not None:
        settings = replace(settings, scene_mask=sample.scene_mask)
    solver = Reconstruction(sample.measurements, sample.psf, settings)
    print(
        f"Reconstructing the synthetic {arguments.sample} sample. The first run also compiles the "
        "kernels."
    )
    result, stopped = watch(solver, solver.states(), arguments.quiet)
    write_cube(cube_path, result_cube(result, scene_like(sample.measurements, sample.psf)))
    measured = sample.measurements.data
    if sample.scene_mask is not None:
        measured = np.broadcast_to(measured, (len(result.image), *measured.shape[1:]))
    cubes = (measured, result.image, sample.truth.data)
    # A volume is shown by the brightest value at any depth.
    flat = [cube.max(1) if cube.ndim == 4 else cube for cube in cubes]
    views = [colour_view(cube, sample.truth.wavelengths_nm) for cube in flat]
    picture = np.hstack([np.pad(view, ((_GAP, _GAP), (_GAP, _GAP), (0, 0))) for view in views])
    with atomic_path(picture_path) as temporary:
        iio.imwrite(temporary, np.round(255 * np.clip(picture, 0, 1)).astype(np.uint8))
    print(f"PSNR {psnr(sample.truth.data, result.image):.2f} dB ({describe_run(result)}).")
    print(f"Wrote {cube_path}, and {picture_path}: measurements, result and truth.")
    return stop.status if stopped else 0
