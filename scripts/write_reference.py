"""Write the reference pages on the settings, diagnostics and command from their definitions."""

import argparse
import inspect
from importlib import import_module
from pathlib import Path

from napari_convinv import cli, io, optics
from napari_convinv.batch import BatchOptions
from napari_convinv.diagnostics import TITLES
from napari_convinv.learning.training import Training
from napari_convinv.options import describe
from napari_convinv.priors import PRIORS
from napari_convinv.solver.settings import Settings

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
NOTICE = "<!-- Written by scripts/docs from the code. Edit the help texts there. -->"
GROUPS = {
    "Reconstruction": Settings,
    **{f"Prior {name}": prior for name, prior in PRIORS.items()},
    "Reading a file": io.Selection,
    "Beads and stars": optics.PointOptions,
    "Microscope": optics.Microscope,
    "Sieve design": optics.Design,
    "Expected error, and suggesting planes": optics.SceneModel,
    "Training a dictionary": Training,
    "Batches": BatchOptions,
}


def table(*rows):
    lines = [" | ".join(cell.replace("|", " or ") for cell in row) for row in rows]
    lines.insert(1, " | ".join(["---"] * len(rows[0])))
    return "\n".join(f"| {line} |" for line in lines)


def setting_row(spec):
    default = "unset" if spec.default is None else f"`{spec.default!r}`"
    if isinstance(spec.default, tuple) and len(spec.default) > 4:
        default = f"{spec.default[0]:g} to {spec.default[-1]:g}"
    unit = f" In {spec.unit}." if spec.unit else ""
    return f"`{spec.name}`<br>{spec.label}", default, f"{spec.help}{unit} Takes {spec.wanted()}."


def settings_page():
    yield (
        "# Settings\n\nEach is a keyword in Python, a field of the dock under the label shown, and "
        "a flag of [the command](command.md): `max_iterations` is `--max-iterations`."
    )
    for title, options in GROUPS.items():
        yield f"## {title}\n\n{inspect.getdoc(options).splitlines()[0]}".replace("``", "`")
        yield table(("Setting", "Default", "Meaning"), *map(setting_row, describe(options)))


def diagnostics_page():
    yield (
        "# Diagnostics\n\nEach of `result.diagnostics` has a stable `code`, a `severity`, a "
        "`message`, and as its `fix` the settings that would mend it, if any would. The first "
        "`error` is the [verdict](../how-it-works/method.md#the-verdict). A saved result records "
        "them all."
    )
    yield table(("Code", "Meaning"), *((f"`{code}`", title) for code, title in TITLES.items()))


def command_page():
    yield (
        "# The command\n\n`convinv COMMAND --help` prints the same. Nothing is replaced without "
        "`--overwrite`, and never an input. A refusal is one line, with a non-zero exit status."
    )
    first_with = {}
    # Reconstruct comes first, so that the flags which others share are listed there.
    for name, summary in sorted(cli._COMMANDS.items(), key=lambda item: item[0] != "reconstruct"):
        parser = argparse.ArgumentParser(add_help=False)
        import_module(f"{cli.__name__}.{name.replace('-', '_')}").add_arguments(parser)
        yield f"## convinv {name}\n\n{summary}"
        for group in parser._action_groups:
            rows = tuple(flag_row(action) for action in group._group_actions if action.help)
            title = group.title[0].upper() + group.title[1:]
            if rows and (first := first_with.setdefault(rows, name)) != name:
                yield f"{title}: as for [{first}](#convinv-{first})."
            elif rows:
                yield table((title, "Meaning"), *rows)


def flag_row(action):
    value = action.metavar or ("|".join(action.choices) if action.choices else action.dest.upper())
    words = [", ".join(action.option_strings), "" if action.nargs == 0 else value]
    return f"`{' '.join(words).strip()}`", action.help % vars(action)


def pages():
    """The text of each page, by its path."""
    parts = {"settings": settings_page, "diagnostics": diagnostics_page, "command": command_page}
    return {
        FOLDER / f"{name}.md": "\n\n".join([NOTICE, *page()]) + "\n" for name, page in parts.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
