"""``--settings``, ``--prior`` and a flag for each setting of the solver and of every prior."""

import argparse
from pathlib import Path
from typing import Any

from napari_convinv.cli.files import expand_magnification
from napari_convinv.cli.flags import add_flag, given
from napari_convinv.cube import Cube
from napari_convinv.io import load_settings
from napari_convinv.options import Spec, describe
from napari_convinv.pipeline.inputs import simulated_settings
from napari_convinv.priors import PRIORS
from napari_convinv.solver.settings import Settings, make_settings


def add_settings_flags(parser: argparse.ArgumentParser) -> None:
    general = parser.add_argument_group("settings")
    general.add_argument(
        "--settings",
        type=Path,
        metavar="FILE",
        help="A settings file, or a saved result, to replay. Other flags replace its values.",
    )
    general.add_argument(
        "--prior", choices=list(PRIORS), help="The prior (regulariser). Default: auto."
    )
    for spec in describe(Settings):
        add_flag(general, spec)
    group = parser.add_argument_group("settings of the priors")
    for owners in _owners().values():
        # Priors that share a name may differ in what it accepts: the widest one makes the flag.
        widest = max(owners.values(), key=lambda spec: len(spec.kinds) + len(spec.words))
        defaults = ", ".join(f"{spec.default} for {name}" for name, spec in owners.items())
        add_flag(group, widest, f"{widest.help} Default: {defaults}.")


def settings_from(arguments: argparse.Namespace, **defaults: Any) -> Settings:
    """The settings that the flags ask for. `defaults` count when there is no settings file."""
    expand_magnification(arguments)
    base = load_settings(arguments.settings) if arguments.settings else make_settings(**defaults)
    prior = arguments.prior or base.prior.name
    foreign = {name: value for name, value in vars(arguments).items() if name in _owners()}
    own = given(arguments, PRIORS[prior]) | given(arguments, Settings)
    return make_settings(base, prior=prior, **foreign | own)


def settings_for(measurements: Cube, arguments: argparse.Namespace) -> Settings:
    """As `settings_from`. The command follows a simulated file under a stated weight too."""
    settings = settings_from(arguments)
    if settings.weight == "auto":
        return settings
    return settings_from(arguments, **simulated_settings(measurements.metadata))


def _owners() -> dict[str, dict[str, Spec]]:
    owners: dict[str, dict[str, Spec]] = {}
    for prior_name, prior in PRIORS.items():
        for spec in describe(prior):
            owners.setdefault(spec.name, {})[prior_name] = spec
    return owners
