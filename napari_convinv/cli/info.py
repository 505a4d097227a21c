"""``convinv info``: what a file holds, and how it would be read."""

import argparse
import json

from napari_convinv.cli.flags import Paths, add_flags, given
from napari_convinv.io import Selection
from napari_convinv.io.dataset import Standing, times
from napari_convinv.io.reading import extract
from napari_convinv.io.sources import open_source
from napari_convinv.io.summary import summarise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", nargs="+", action=Paths, help="A file, a folder, or one file for each band."
    )
    add_flags(parser, Selection)


def run(arguments: argparse.Namespace) -> None:
    source = open_source(arguments.paths)
    _show("File", f"{source.name} ({source.format})")
    for dataset in source.datasets:
        aside = ", auxiliary" if dataset.standing == Standing.AUXILIARY else ""
        _show("Dataset", f"{dataset.name!r}: {times(dataset.shape)} {dataset.dtype.name}{aside}")
    cube = extract(source, Selection(**given(arguments, Selection)))
    for title, text in summarise(cube).items():
        _show(title, text)
    details = dict(cube.metadata)
    if record := dict(details.pop("record", {})):
        details |= {"prior": record.pop("settings", {}).get("prior", {}).get("name")} | record
    for key, value in details.items():
        text = value if isinstance(value, str) and value.isprintable() else json.dumps(value)
        _show(key.replace("_", " ").capitalize(), text)
    for note in cube.notes:
        _show("Note", note)


def _show(title: str, text: str) -> None:
    print(f"{title + ':':<17}{text}")
