"""A run as one HTML file, with its pictures inside."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from html import escape
from typing import Any

import numpy as np

from napari_convinv.analysis import html_figures
from napari_convinv.analysis.report_sections import Sections
from napari_convinv.analysis.wording import name_channels, plain, settings_words
from napari_convinv.atomic import atomic_path
from napari_convinv.cube import Cube
from napari_convinv.error_bars.result import Uncertainty
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import times
from napari_convinv.numerals import format_lengths
from napari_convinv.pipeline.results import Result
from napari_convinv.version import __version__

_CITATION = (
    "Didem Dogan and Figen S. Oktem, “Efficient Algorithms for Convolutional Inverse Problems in "
    "Multidimensional Imaging”."
)
_STYLE = """
body { font: 16px/1.45 sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em; }
h1, p { overflow-wrap: anywhere; } h1 { margin-bottom: .2em; } time { color: #555; }
th { text-align: left; font-weight: normal; color: #555; padding-right: 2em; vertical-align: top; }
td { overflow-wrap: anywhere; }
"""


def write_report(
    path: str | os.PathLike[str],
    result: Result,
    measurements: Cube,
    title: str = "Reconstruction",
    wavelengths_nm: np.ndarray | None = None,
    *,
    psf: Any = None,
    residual: np.ndarray | None = None,
    rgb: bool = False,
    uncertainty: Uncertainty | None = None,
) -> None:
    """Write a page on `result` that needs no other file: figures, verdict, settings, citation.

    Parameters
    ----------
    path
        The file to write.
    result, measurements
        The run, and what it was given.
    title
        The page's heading.
    wavelengths_nm
        One for each band of the result, for the captions and the colour composite.
    psf
        As `reconstruct` took it. Unset, it is the one that `result` holds.
    residual
        In the measurements' shape, with NaN where left out. Unset, its section is left out.
    rgb
        Whether the three channels are the red, green and blue of a photograph.
    uncertainty
        That of `result`. Unset, its section is left out.
    """
    sections, now = Sections(result, measurements, wavelengths_nm), datetime.now().astimezone()
    names = measurements.header.get("band_names", ())
    facts = {
        "Measurements": times(measurements.data.shape),
        "Result": times(result.image.shape),
        **_sampling(measurements, result.settings.is_volume),
        "Iterations": f"{result.iterations} ({result.stop_reason})",
        "Time": f"{result.seconds:.1f} s",
        "Regularisation weight used": f"{result.weight:.4g}",
        "Background": f"{result.background:.4g}",
    }
    for name, value in result.checksums().items():
        facts[f"Checksum of the {name.replace('psf', 'PSF')}"] = value
    parts = [
        f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<style>{_STYLE}{html_figures.STYLE}</style><h1>{escape(title)}</h1>",
        f'<time datetime="{now.isoformat(timespec="seconds")}">{now:%Y-%m-%d %H:%M %Z}</time>',
        "<p>The measurements are synthetic.</p>" if measurements.metadata.get("synthetic") else "",
        _section("Verdict", [name_channels(plain(result.verdict), names)]),
        _section("Corrections", [] if result.calibration is None else [str(result.calibration)]),
        _section("Warnings", (name_channels(plain(each), names) for each in result.warnings)),
        *sections.before_and_after(rgb),
        *(() if uncertainty is None else sections.uncertainty(uncertainty)),
        *(_own_psf(sections, result) if psf is None else sections.psf(psf)),
        *(() if residual is None else sections.residual(residual)),
        f"<h2>The run</h2>{_table(facts)}",
        f"<h2>Settings</h2>{_table(settings_words(result.settings))}",
        _section("Citation", [f"Made with napari-convinv {__version__}. Please cite:", _CITATION]),
        "</html>\n",
    ]
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join(filter(None, parts)), encoding="utf-8")


def _own_psf(sections: Sections, result: Result) -> list[str]:
    """A result keeps its PSF as a bare array, which may no longer tell the order of its axes."""
    if "psf" in result._inputs:
        with suppress(ConvinvError):
            return list(sections.psf(result._inputs["psf"]))
    return []


def _sampling(measurements: Cube, is_volume: bool) -> dict[str, str]:
    if (voxel := measurements.voxel_size_m) is None:
        return {}
    if is_volume and voxel[0]:
        return {"Voxel size (z, y, x)": format_lengths(voxel, " x ")}
    return {"Pixel size (y, x)": format_lengths(voxel[1:], " x ")}


def _section(heading: str, sentences: Iterable[str]) -> str:
    body = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)
    return body and f"<h2>{heading}</h2>{body}"


def _table(rows: Mapping[str, str]) -> str:
    cells = (f"<tr><th>{escape(key)}<td>{escape(value)}" for key, value in rows.items())
    return f"<table>{''.join(cells)}</table>"
