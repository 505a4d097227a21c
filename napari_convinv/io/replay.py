"""A run as Python or as a command line that repeats it."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import read_cube, read_psf, write_cube
from napari_convinv.learning import save_dictionary
from napari_convinv.model.arrays import checksum
from napari_convinv.pipeline.inputs import bank_magnification, simulated_settings
from napari_convinv.pipeline.reconstruction import Schedule
from napari_convinv.solver.settings import Settings


@dataclass(frozen=True)
class Recipe:
    """A run with every array in a file. `schedule` is empty unless it was stopped or steered."""

    measurements: Path
    psf: Path
    options: dict[str, Any]
    arrays: dict[str, Path]
    schedule: Schedule = ()

    def as_python(self) -> str:
        def loaded(path: Path, reader: str = "read_cube") -> str:
            # A cube's own letters say in which order the file has its axes.
            whole = "axes" in self.options and path in (self.measurements, self.psf)
            return f"ci.{reader}({str(path)!r}){'' if whole else '.data'}"

        plain = {k: str(v) if isinstance(v, Path) else v for k, v in self.options.items()}
        arguments = [f"{name}={value!r}" for name, value in plain.items()]
        arguments += [f"{name}={loaded(path)}" for name, path in self.arrays.items()]
        listed = "".join(f"    {argument},\n" for argument in arguments)
        imports = ["import napari_convinv as ci"]
        steps = [f"result = ci.reconstruct(\n    measurements,\n    psf,\n{listed})"]
        if self.schedule:
            imports.append("from napari_convinv.pipeline.reconstruction import follow")
            steps = [
                f"settings = ci.make_settings(\n{listed})",
                "run = ci.Reconstruction(measurements, psf, settings)",
                f"for state in follow(run, {list(self.schedule)}):  # (smoothing, last iteration)",
                "    pass",
                "result = run.result()",
            ]
        inputs = [
            f"measurements = {loaded(self.measurements)}",
            f"psf = {loaded(self.psf, 'read_psf')}",
        ]
        return "\n".join([*imports, "", *inputs, *steps, ""])

    def as_command(self, output: str = "result.ome.tif") -> str:
        words = ["convinv", "reconstruct", str(self.measurements), "--psf", str(self.psf)]
        words += ["-o", output]
        for name, value in (self.options | self.arrays).items():
            text = ",".join(map(repr, value)) if isinstance(value, tuple) else value
            flag = name.replace("_", "-")
            switches = {True: f"--{flag}", False: f"--no-{flag}"}
            words.append(switches[value] if isinstance(value, bool) else f"--{flag}={text}")
        if self.schedule:
            words += ["--legs", *(f"{smoothing!r}:{last}" for smoothing, last in self.schedule)]
        return " ".join(map(_quoted_for_windows, words)) if os.name == "nt" else shlex.join(words)


def make_recipe(
    measurements: Cube,
    psf: Cube,
    settings: Settings,
    folder: Path,
    schedule: Schedule = (),
    sources: Sequence[str] = (),
) -> Recipe:
    """An array that one of the files `sources` holds is read from it; others go in `folder`."""
    options: dict[str, Any] = {"prior": settings.prior.name}
    arrays = {}
    for name, value in (settings.prior.changed() | settings.changed()).items():
        if callable(value):
            raise ConvinvError(f"{name} is a function, which text cannot hold: use a built-in one.")
        if name == "dictionary" and isinstance(value, np.ndarray):
            atoms, value = value, _place(folder, name, value)
            save_dictionary(value, atoms)
        if isinstance(value, np.ndarray):
            numbers = value.astype(np.uint8) if value.dtype == bool else value
            arrays[name] = _file(Cube(numbers), name, folder, ())
        else:
            options[name] = value.resolve() if isinstance(value, Path) else value
    # Said even when they are the defaults: the command would take them from a simulated file.
    options |= {name: getattr(settings, name) for name in simulated_settings(measurements.metadata)}
    if bank_magnification(psf) and settings.magnification is None:
        options["magnification"] = None
    files = _file(measurements, "measurements", folder, sources), _file(psf, "psf", folder, sources)
    return Recipe(*files, options, arrays, schedule)


def _quoted_for_windows(word: str) -> str:
    """`word` for the Command Prompt, whose & | < > ^ ( ) are plain only within double quotes.

    A % is expanded even there, so it is escaped outside them. Before a quote, backslashes double.
    """
    if re.fullmatch(r"[\w:\\/.=+-]+", word):
        return word
    parts = (re.sub(r"(\\+)(?=\"|$)", r"\1\1", part) for part in word.split("%"))
    return "^%".join('"' + part.replace('"', '""') + '"' if part else "" for part in parts) or '""'


def _file(cube: Cube, name: str, folder: Path, sources: Sequence[str]) -> Path:
    array = np.asarray(cube.data)
    for source in sources:
        try:
            found = (read_psf if name == "psf" else read_cube)(source).data
        except ConvinvError:
            continue
        alike = (found.shape, found.dtype) == (array.shape, array.dtype)
        if alike and np.array_equal(np.asarray(found), array, equal_nan=True):
            return Path(source).resolve()
    path = _place(folder, name, array)
    write_cube(path, cube)
    return path


def _place(folder: Path, name: str, array: np.ndarray) -> Path:
    """A name that follows the contents, so that text copied earlier stays true."""
    return folder / f"{name}-{checksum(array)[-8:]}.npz"
