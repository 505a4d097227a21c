"""``convinv learn``."""

import argparse

from napari_convinv.cli.flags import Paths, add_flags, given
from napari_convinv.cli.outputs import add_output, add_quiet, check_outputs, progress_bar
from napari_convinv.cli.signals import stop
from napari_convinv.io import Selection, read_cube
from napari_convinv.learning import save_dictionary
from napari_convinv.learning.atoms import describe_atoms
from napari_convinv.learning.training import Progress, Training, train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        action=Paths,
        nargs="+",
        metavar="CUBE",
        help="Sharp images or cubes to train on.",
    )
    add_output(parser, "The dictionary file, such as atoms.npz.")
    add_quiet(parser)
    add_flags(parser.add_argument_group("settings"), Training)
    group = parser.add_argument_group("reading each cube")
    add_flags(group, Selection, exclude=("role", "measurements"))


def run(arguments: argparse.Namespace) -> int:
    """Train and save. Ctrl-C saves the atoms of the last whole iteration."""
    check_outputs(arguments)
    settings, selection = Training(**given(arguments, Training)), given(arguments, Selection)
    cubes = [read_cube(path, lazy=True, **selection) for path in arguments.sources]
    latest, status = Progress(), 0
    try:
        with progress_bar(arguments.quiet, total=settings.rounds) as bar:
            for latest in train(cubes, settings):
                bar.update(latest.iteration - bar.n)
    except KeyboardInterrupt:
        if latest.atoms is None:
            raise
        status = stop.status
    assert latest.atoms is not None
    save_dictionary(arguments.output, latest.atoms, arguments.overwrite, settings=settings)
    print(
        f"Wrote {arguments.output}: {describe_atoms(latest.atoms)}, cost {latest.cost:.3g} after "
        f"{latest.iteration} iterations."
    )
    return status
