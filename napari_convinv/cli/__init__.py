"""The ``convinv`` command.

Each subcommand is a module here with ``add_arguments(parser)`` and ``run(arguments)``, which may
return an exit status. Only the one that is asked for is imported.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from napari_convinv.errors import ConvinvError
from napari_convinv.version import __version__

_COMMANDS = {
    "demo": "Reconstruct a synthetic sample, and write the result and a picture.",
    "psf": "Compute a PSF bank.",
    "simulate": "Blur a scene through a PSF bank and add noise.",
    "reconstruct": "Recover the bands from measurements.",
    "learn": "Train a dictionary.",
    "batch": "Reconstruct many files, or a very large image, on Dask.",
    "info": "Say what a file holds.",
}
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"convinv: {message} (see '{self.prog} --help').\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status. A refusal is one line on stderr."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _Parser(prog="convinv", description="Undo superimposed blur in image stacks.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    try:
        for name, summary in _COMMANDS.items():
            command = commands.add_parser(name, help=summary, description=summary)
            if words[:1] == [name]:
                module = import_module(f"{__name__}.{name}")
                module.add_arguments(command)
                command.set_defaults(run_command=module.run)
        arguments = parser.parse_args(words or ["--help"])
        return arguments.run_command(arguments) or 0
    except SystemExit as stop:
        return int(stop.code or 0)
    except (ConvinvError, OSError) as error:
        return _refuse(str(error), 1)
    except MemoryError:
        return _refuse("Memory ran out: crop or bin the images, or use tiles (convinv batch).", 1)
    except KeyboardInterrupt:
        return _refuse("Interrupted.", INTERRUPTED)


def _refuse(message: str, status: int) -> int:
    print("convinv:", *message.splitlines(), file=sys.stderr)
    return status
