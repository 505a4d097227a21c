"""``convinv learn``."""

import argparse
from pathlib import Path

from tqdm import tqdm

from napari_convinv.cli import INTERRUPTED
from napari_convinv.cli.flags import add_flags, given
from napari_convinv.cli.outputs import add_output, add_quiet, check_outputs
from napari_convinv.io import Selection, read_cube
from napari_convinv.learning import save_dictionary
from napari_convinv.learning.atoms import describe_atoms
from napari_convinv.learning.training import Progress, Training, train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", type=Path, nargs="+", metavar="CUBE", help="Sharp images or cubes to train on."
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
        with tqdm(total=settings.rounds, disable=arguments.quiet, leave=False) as bar:
            for latest in train(cubes, settings):
                bar.update(latest.iteration - bar.n)
    except KeyboardInterrupt:
        if latest.atoms is None:
            raise
        status = INTERRUPTED
    assert latest.atoms is not None
    save_dictionary(arguments.output, latest.atoms, arguments.overwrite, settings=settings)
    print(
        f"Wrote {arguments.output}: {describe_atoms(latest.atoms)}, cost {latest.cost:.3g} after "
        f"{latest.iteration} iterations."
    )
    return status
