"""The flags that name what a command writes, and their check before any work."""

import argparse
import os
from pathlib import Path
from typing import Any

from tqdm import tqdm

from napari_convinv.errors import ConvinvError
from napari_convinv.io.formats import is_zarr
from napari_convinv.io.writing import check_place, files_of
from napari_convinv.steps import Steps, T, finish

_OUTPUTS = ("output", "save_settings", "save_design", "holes", "checkpoint")
# Read whole before the work, and made to be saved again.
_EDITABLE = ("settings", "design")


def add_output(parser: argparse.ArgumentParser, text: str, default: str | None = None) -> None:
    """Add ``-o`` and ``--overwrite``."""
    parser.add_argument(
        "-o", "--output", type=Path, required=default is None, default=default, help=text
    )
    parser.add_argument("--overwrite", action="store_true", help="Overwrite existing files.")


def add_quiet(parser: argparse.ArgumentParser) -> None:
    """Add ``-q``."""
    parser.add_argument("-q", "--quiet", action="store_true", help="Show no progress bar.")


def progress_bar(quiet: bool, **layout: Any) -> tqdm:
    """A bar that only a terminal shows: in a pipe or a log it would be noise."""
    return tqdm(disable=True if quiet else None, leave=False, **layout)


def watch_steps(steps: Steps[T], title: str, quiet: bool) -> T:
    """Run `steps` to the end under a progress bar."""
    layout = "{l_bar}{bar}| {remaining}"
    with progress_bar(quiet, desc=title, total=1, bar_format=layout) as bar:
        return finish(steps, lambda fraction: bar.update(fraction - bar.n))


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse an output that is also an input or another output, or that may not be written."""
    typed = {name: value for name, value in vars(arguments).items() if name not in _EDITABLE}
    outputs = {name: typed.pop(name) for name in _OUTPUTS if typed.get(name)}
    words = [w for value in typed.values() for w in (value if isinstance(value, list) else [value])]
    paths = [os.path.expanduser(word) for word in words if isinstance(word, str | Path)]
    inputs = [Path(os.path.abspath(path)) for path in paths if os.path.exists(path)]
    inputs += [store for path in inputs for store in path.parents if is_zarr(store)]
    taken = {key: "an input" for path in inputs for key in _keys(path)}
    for name, path in outputs.items():
        for key in _keys(path) & taken.keys():
            raise ConvinvError(f"{path} is also {taken[key]}: give each output a name of its own.")
        taken |= dict.fromkeys(_keys(path), "another output")
        check_place(path, arguments.overwrite or name == "checkpoint")


def _keys(path: Path) -> set[str]:
    return {os.path.normcase(os.path.realpath(file)) for file in files_of(path)}
