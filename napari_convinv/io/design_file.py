"""Designs as versioned JSON, and a sieve's holes as CSV."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.errors import ConvinvError
from napari_convinv.io.text import read_json
from napari_convinv.optics import Design, PhotonSieve
from napari_convinv.optics.aperture import Holes
from napari_convinv.options import describe
from napari_convinv.steps import Steps, finish

_FORMAT, _VERSION = "napari-convinv design", 2
_HOLES_A_STEP = 10_000


def save_design(path: str | os.PathLike[str], design: Design) -> None:
    """Write every setting of `design`."""
    content = {"format": _FORMAT, "version": _VERSION, "design": dataclasses.asdict(design)}
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read what `save_design` wrote. A setting that is left out takes its default."""
    content = read_json(Path(path))
    is_design = isinstance(content, dict) and str(content.get("format")).strip().lower() == _FORMAT
    if not is_design or not isinstance(content.get("design"), dict):
        raise ConvinvError(f"{path} is not a design file: choose a saved design.")
    # Version 1 lacks the aberrations, whose defaults are none.
    if content.get("version") not in (1, "1", _VERSION, str(_VERSION)):
        raise ConvinvError(
            f"{path} is a version {content.get('version')} design, and this release reads up to "
            f"version {_VERSION}: upgrade napari-convinv."
        )
    unknown = content["design"].keys() - {field.name for field in dataclasses.fields(Design)}
    if unknown:
        raise ConvinvError(
            f"{path} has the unknown setting {min(unknown)!r}: correct or remove it."
        )
    try:
        specs = {spec.name: spec for spec in describe(Design)}
        return Design(**{name: specs[name].from_json(v) for name, v in content["design"].items()})
    except ConvinvError as error:
        raise ConvinvError(f"In {path}: {error}") from None


def write_holes(path: str | os.PathLike[str], sieve: PhotonSieve) -> None:
    """Write a row for each hole: its centre and diameter in metres, and its zone."""
    finish(hole_steps(path, sieve))


def hole_steps(path: str | os.PathLike[str], sieve: PhotonSieve) -> Steps[None]:
    """`write_holes` as a generator of the fraction done. Dropping it leaves no file."""
    if isinstance(sieve, Design) and not sieve.has_sieve:
        raise ConvinvError(f"The {sieve.model} model has no holes: choose a sieve model.")
    table = np.column_stack(sieve.holes())
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8") as stream:
        print(*Holes._fields, sep=",", file=stream)
        for start in range(0, len(table), _HOLES_A_STEP):
            np.savetxt(stream, table[start : start + _HOLES_A_STEP], "%.10g", ",")
            yield start / len(table)
