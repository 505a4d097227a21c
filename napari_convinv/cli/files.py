"""The input files of ``simulate``, ``reconstruct`` and ``batch``."""

import argparse
import re
from functools import partial
from typing import Any

from napari_convinv.cli.flags import Paths, add_flags, given
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection, read_cube, read_psf
from napari_convinv.io.choice import AmbiguityError
from napari_convinv.pipeline.inputs import bank_magnification


def add_inputs(parser: argparse.ArgumentParser, name: str) -> None:
    """Add the cube called `name`, the PSF, and the flags that say how to read them."""
    parser.add_argument(
        "source",
        action=Paths,
        metavar=name.upper(),
        help="The input: a file, or a folder of images.",
    )
    parser.add_argument(
        "--psf", action=Paths, required=True, help="The file of the PSF, PSF stack or PSF bank."
    )
    group = parser.add_argument_group(f"reading the {name}")
    add_flags(group, Selection, exclude=("role", "measurements", "axes"))
    add_psf_flags(parser)


def add_psf_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read the file of ``--psf``."""
    group = parser.add_argument_group("reading the PSF")
    group.add_argument("--psf-dataset", metavar="NAME", help="The array to read from the file.")
    group.add_argument(
        "--psf-band-axis", type=int, metavar="N", help="The index of its spectral axis."
    )
    group.add_argument(
        "--psf-measurements",
        type=int,
        metavar="K",
        help="Split a stack of PSFs into K measurements.",
    )


def read_inputs(
    arguments: argparse.Namespace, role: str, axes: str | None = None
) -> tuple[Cube, Cube]:
    """The cube and the PSF, binned alike. Flags about the scene's bands reach the PSF's too."""
    selection: dict[str, Any] = given(arguments, Selection) | {"axes": axes}
    bank = partial(read_bank, arguments, binning=selection.get("binning", 1))
    images, psf = partial(read_cube, arguments.source, role=role), bank()
    if role == "measurements" and psf.data.ndim > 3 and "wavelengths" in selection:
        spectral = selection.keys() & {"wavelengths", "wavelength_unit"}
        psf = bank(**{name: selection.pop(name) for name in spectral})
    if role == "scene" and selection.get("bands"):
        uncut = images(lazy=True, **selection | {"bands": None, "wavelengths": None})
        if psf.data.shape[-3] == len(uncut.data):
            psf = bank(bands=selection["bands"])
    return images(**selection), psf


def read_bank(arguments: argparse.Namespace, **options: Any) -> Cube:
    """The file of ``--psf``."""
    choice = arguments.psf, arguments.psf_dataset, arguments.psf_band_axis
    try:
        return read_psf(*choice, measurements=arguments.psf_measurements, **options)
    except AmbiguityError as error:
        raise AmbiguityError(re.sub("--(?=dataset|band-axis)", "--psf-", str(error))) from None


def expand_magnification(arguments: argparse.Namespace) -> None:
    """Replace ``--magnification bank`` by the factors that it stands for."""
    if getattr(arguments, "magnification", None) != "bank":
        return
    factors = bank_magnification(read_bank(arguments)) if "psf" in arguments else None
    if factors is None:
        raise ConvinvError("The PSF's file records no magnification: give the factors.")
    arguments.magnification = factors
