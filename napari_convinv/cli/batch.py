"""``convinv batch``: one set of settings over many files, a time series or a very large image."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from napari_convinv.batch import BatchOptions, Progress, run_batch, vary
from napari_convinv.cli import warn
from napari_convinv.cli.files import add_psf_flags, read_bank
from napari_convinv.cli.flags import Paths, add_flags, given
from napari_convinv.cli.outputs import add_quiet, progress_bar
from napari_convinv.cli.settings_flags import add_settings_flags, settings_from
from napari_convinv.cli.signals import stop
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection
from napari_convinv.options import describe
from napari_convinv.priors import PRIORS
from napari_convinv.solver.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        action=Paths,
        metavar="MEASUREMENTS",
        help="The files to deconvolve, or folders of them.",
    )
    parser.add_argument(
        "--psf", action=Paths, required=True, help="The file of the PSF or PSF bank."
    )
    parser.add_argument("-o", "--output", type=Path, required=True, help="The output folder.")
    add_quiet(parser)
    parser.add_argument(
        "--sweep",
        action="append",
        default=[],
        metavar="NAME=A,B,...",
        help="Solve with each of these values of a setting. Repeat it for every combination.",
    )
    add_flags(parser.add_argument_group("running"), BatchOptions)
    add_flags(parser.add_argument_group("reading"), Selection, ("role", "measurements", "axes"))
    add_psf_flags(parser)
    add_settings_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    settings = settings_from(arguments)
    variants = vary(settings, **_swept(arguments.sweep))
    options = BatchOptions(**given(arguments, BatchOptions))
    selection = Selection(**given(arguments, Selection))
    places = arguments.sources, read_bank(arguments, binning=selection.binning), arguments.output
    events = run_batch(*places, settings, options, variants, selection, ignore=[arguments.psf])
    counts: Counter[str] = Counter()
    try:
        with closing(events):
            _follow(events, counts, arguments.quiet)
    except KeyboardInterrupt:
        _say(f"Interrupted: {_summary(counts)}. Run the same command again to resume.")
        return stop.status
    print(f"{_summary(counts)}, in {arguments.output}")
    return 1 if counts["failed"] else 0


def _swept(requests: list[str]) -> dict[str, list[Any]]:
    specs = {spec.name: spec for cls in (*PRIORS.values(), Settings) for spec in describe(cls)}
    swept: dict[str, list[Any]] = {}
    for request in requests:
        name, _, listed = request.partition("=")
        name, words = name.strip().replace("-", "_"), [w.strip() for w in listed.split(",")]
        if not all(words):
            raise ConvinvError(f"Cannot sweep {request!r}: write it as smoothing=0.5,1,2.")
        values = [specs[name].parse(word) for word in words] if name in specs else words
        swept.setdefault(name, []).extend(values)
    return swept


def _follow(events: Iterator[Progress], counts: Counter[str], quiet: bool) -> None:
    """Show a bar, each failure, and each diagnostic once."""
    reported: set[Diagnostic] = set()
    shown = ("", 0)
    with progress_bar(quiet, miniters=0, unit="") as bar:
        for event in events:
            if shown != (event.stage, event.total):
                shown = (event.stage, event.total)
                bar.set_description_str(event.stage, refresh=False)
                bar.reset(event.total)
            bar.update(event.done - bar.n)
            counts[event.status] += 1
            if event.status == "failed":
                _say(f"{event.name} failed: {event.message}")
            for diagnostic in event.diagnostics:
                if diagnostic not in reported:
                    reported.add(diagnostic)
                    (_say if diagnostic.severity == "info" else warn)(f"{event.name}: {diagnostic}")


def _summary(counts: Counter[str]) -> str:
    return ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))


def _say(line: str) -> None:
    tqdm.write(line, file=sys.stderr)
