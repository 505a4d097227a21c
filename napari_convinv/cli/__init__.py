"""The ``convinv`` command.

Each subcommand is a module here with ``add_arguments(parser)`` and ``run(arguments)``, which may
return an exit status. Only the one that is asked for is imported.
"""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, NoReturn

from napari_convinv.cli.signals import stop
from napari_convinv.errors import ConvinvError
from napari_convinv.version import __version__

_COMMANDS = {
    "demo": "Reconstruct a synthetic sample, and write the result and a picture.",
    "psf": "Compute the PSFs of a sieve, a microscope or a model, or measure beads or stars.",
    "fit-psf": "Estimate the PSF's width or aberrations from the data, or a blind PSF.",
    "simulate": "Simulate measurements: convolve a scene with PSFs and add noise.",
    "reconstruct": "Deconvolve an image or a stack, or reconstruct a spectral cube.",
    "learn": "Train a dictionary for the sparse-coding priors.",
    "batch": "Deconvolve many files, or a very large image, with Dask.",
    "info": "Show a file's shape, axes, pixel size and metadata.",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A shortened flag would stop working as soon as a release added one that begins alike.
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes -1e-3 and -1,2 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"convinv: {message} (see '{self.prog} --help').\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status. A refusal is one line on stderr."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # A code page lacks most letters.
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _Parser(prog="convinv", description="Deconvolution and spectral reconstruction.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    try:
        for name, summary in _COMMANDS.items():
            command = commands.add_parser(name, help=summary, description=summary)
            if words[:1] == [name]:
                module = import_module(f"{__name__}.{name.replace('-', '_')}")
                module.add_arguments(command)
                command.set_defaults(run_command=module.run)
        arguments = parser.parse_args(words or ["--help"])
        with _plain_warnings(), stop.listening():
            return arguments.run_command(arguments) or 0
    except SystemExit as end:
        return int(end.code or 0)
    except (ConvinvError, OSError) as error:
        return _refuse(str(error), 1)
    except MemoryError:
        return _refuse("Memory ran out: crop or bin the images, or use tiles (convinv batch).", 1)
    except KeyboardInterrupt:
        return _refuse("Interrupted.", stop.status)


def warn(message: str) -> None:
    """Show a warning as one line on stderr, clear of any progress bar."""
    from tqdm import tqdm

    tqdm.write(" ".join(["convinv: warning:", *message.splitlines()]), file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each of Python's warnings, such as an assumption about a file, once and in one line."""
    once = cache(warn)
    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = lambda message, *_: once(str(message))
        yield


def _refuse(message: str, status: int) -> int:
    print("convinv:", *message.splitlines(), file=sys.stderr)
    return status
