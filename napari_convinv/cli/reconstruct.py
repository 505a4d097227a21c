"""``convinv reconstruct``."""

import argparse
from contextlib import closing, suppress
from pathlib import Path

from napari_convinv.cli.files import add_inputs, read_inputs
from napari_convinv.cli.outputs import add_output, add_quiet, check_outputs, watch_steps
from napari_convinv.cli.settings_flags import add_settings_flags, settings_for, settings_from
from napari_convinv.cli.signals import stop
from napari_convinv.cli.watch import describe_run, watch
from napari_convinv.cube import Cube
from napari_convinv.io import check_target, result_cube, save_settings, write_cube
from napari_convinv.io.labels import scene_like
from napari_convinv.io.settings_file import check_settings_name
from napari_convinv.io.writing import save
from napari_convinv.pipeline.reconstruction import Reconstruction, follow
from napari_convinv.pipeline.results import Result
from napari_convinv.pipeline.uncertainty import uncertainty_steps
from napari_convinv.steps import map_yields


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser, "measurements")
    add_output(parser, "The output file; its extension sets the format.")
    add_quiet(parser)
    parser.add_argument(
        "--save-settings", type=Path, metavar="FILE", help="Write the settings to this file."
    )
    parser.add_argument(
        "--uncertainty",
        action="store_true",
        help="Also save each pixel's standard error, and print the resolution achieved.",
    )
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="Save the run here each minute and when stopped, and resume from it if it exists.",
    )
    either.add_argument(
        "--legs",
        type=_scheduled,
        nargs="+",
        metavar="SMOOTHING:ITERATION",
        help="Replay a run whose regularisation factor was changed in the dock: each factor "
        "applies up to its iteration.",
    )
    add_settings_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    check_target(arguments.output)
    check_outputs(arguments)
    if arguments.uncertainty:
        check_target(arguments.output, arguments.overwrite, has_uncertainty=True)
    if arguments.save_settings:
        check_settings_name(arguments.save_settings)
    measurements, psf = read_inputs(arguments, "measurements", settings_from(arguments).axes)
    settings = settings_for(measurements, arguments)
    checkpoint = None
    if arguments.checkpoint:
        from napari_convinv.batch import Checkpoint

        checkpoint = Checkpoint(arguments.checkpoint, measurements, psf, settings)
    solver = checkpoint.run if checkpoint else Reconstruction(measurements, psf, settings)
    first_settings = solver.settings
    if checkpoint:
        with closing(checkpoint.states()) as states:
            result, stopped = watch(solver, states, arguments.quiet)
    else:
        steps = follow(solver, arguments.legs) if arguments.legs else solver.states()
        result, stopped = watch(solver, steps, arguments.quiet)
    if stopped and checkpoint is not None:
        print(f"Stopped. The same command resumes from {arguments.checkpoint}.")
        return stop.status
    cube = result_cube(result, scene_like(measurements, psf, result.settings.upsample))
    write_cube(arguments.output, cube)
    if arguments.save_settings:
        save_settings(arguments.save_settings, first_settings)
    if checkpoint is not None:
        checkpoint.remove()
    print(f"Wrote {arguments.output} ({describe_run(result)}).")
    if arguments.uncertainty and not stopped:
        stopped = not _add_uncertainty(arguments, result, cube)
    return stop.status if stopped else 0


def _add_uncertainty(arguments: argparse.Namespace, result: Result, cube: Cube) -> bool:
    """The result is saved already, so a stop or a refusal here loses nothing. False if stopped."""

    def unless_stopped(fraction: float) -> float:
        if stop.asked:
            raise InterruptedError
        return fraction

    with suppress(InterruptedError):
        steps = map_yields(uncertainty_steps(result), unless_stopped)
        errors = watch_steps(steps, "Estimating the uncertainty", arguments.quiet)
        save(arguments.output.expanduser(), cube, errors)
        print(f"{errors}\nSaved the standard errors with it.")
    return not stop.asked


def _scheduled(text: str) -> tuple[float, int]:
    smoothing, _, iteration = text.partition(":")
    with suppress(ValueError):
        if int(iteration) > 0:
            return float(smoothing), int(iteration)
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a step of a schedule: give factor:iteration, such as 0.5:80"
    )
