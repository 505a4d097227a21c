"""A run as one HTML file, with its pictures inside."""

import base64
import os
from collections.abc import Iterable, Mapping
from html import escape

import imageio.v3 as iio
import numpy as np

from napari_convinv.analysis.display import before_image, contrast_limits
from napari_convinv.analysis.wording import plain, settings_words
from napari_convinv.atomic import atomic_path
from napari_convinv.cube import Cube
from napari_convinv.io.dataset import times
from napari_convinv.pipeline.results import Result
from napari_convinv.version import __version__

_CITATION = (
    "Didem Dogan and Figen S. Oktem, “Efficient Algorithms for Convolutional Inverse Problems in "
    "Multidimensional Imaging”."
)
_MOST_PLANES = 4
_LONGEST_SIDE = 1024
_NOUNS = {"t": "time", "c": "channel", "k": "band", "z": "plane"}
_STYLE = """
body { font: 16px/1.45 sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em; }
.pair { display: flex; gap: 1em; } figure { flex: 1; margin: 0 0 1em; }
img { width: 100%; image-rendering: pixelated; }
th { text-align: left; font-weight: normal; color: #555; padding-right: 2em; vertical-align: top; }
td { overflow-wrap: anywhere; }
"""


def write_report(
    path: str | os.PathLike[str],
    result: Result,
    measurements: Cube,
    title: str = "Reconstruction",
    wavelengths_nm: np.ndarray | None = None,
) -> None:
    """Write a page on `result` that needs no other file: pictures, findings, settings, citation.

    Parameters
    ----------
    path
        The file to write.
    result, measurements
        The run, and what it was given.
    title
        The page's heading.
    wavelengths_nm
        One for each band of the result, to caption the pictures.
    """
    facts = {
        "Measurements": times(measurements.data.shape),
        "Result": times(result.image.shape),
        "Iterations": f"{result.iterations} ({result.stop_reason})",
        "Time": f"{result.seconds:.1f} s",
        "Weight used": f"{result.weight:.4g}",
        "Background": f"{result.background:.4g}",
    }
    facts |= {f"Checksum of the {name}": value for name, value in result.checksums().items()}
    parts = [
        f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>",
        "<p>The measurements are synthetic.</p>" if measurements.metadata.get("synthetic") else "",
        _section("Verdict", [plain(result.verdict)]),
        _section("Corrections", [] if result.calibration is None else [str(result.calibration)]),
        _section("Warnings", map(plain, result.warnings)),
        "<h2>Before and after</h2><p>Each pair shares one grey scale. The measurements are scaled "
        "to the result's mean level.</p>",
        *_pairs(result, measurements, wavelengths_nm),
        f"<h2>The run</h2>{_table(facts)}",
        f"<h2>Settings</h2>{_table(settings_words(result.settings))}",
        _section("Citation", [f"Made with napari-convinv {__version__}. Please cite:", _CITATION]),
        "</html>\n",
    ]
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join(filter(None, parts)), encoding="utf-8")


def _section(heading: str, sentences: Iterable[str]) -> str:
    body = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)
    return body and f"<h2>{heading}</h2>{body}"


def _table(rows: Mapping[str, str]) -> str:
    cells = (f"<tr><th>{escape(key)}<td>{escape(value)}" for key, value in rows.items())
    return f"<table>{''.join(cells)}</table>"


def _pairs(result: Result, measurements: Cube, wavelengths_nm: np.ndarray | None) -> Iterable[str]:
    before = before_image(measurements.data, result.image, result.settings.dark)
    before, after = (each.reshape(-1, *each.shape[-2:]) for each in (before, result.image))
    count = min(len(after), _MOST_PLANES)
    for index in (2 * np.arange(count) + 1) * len(after) // (2 * count):
        place = f", plane {index + 1} of {len(after)}" if len(after) > 1 else ""
        axes = result.settings.axes or ""
        if len(axes) == result.image.ndim > 3 and axes.endswith("yx"):
            outer = result.image.shape[:-2]
            places = zip(axes, np.unravel_index(index, outer), outer, strict=False)
            place = "".join(f", {_NOUNS[axis]} {at + 1} of {total}" for axis, at, total in places)
        if wavelengths_nm is not None and len(wavelengths_nm) == len(after):
            place = f", {wavelengths_nm[index]:g} nm"
        limits = contrast_limits(after[index])
        left = _figure(before[index], limits, "Measured")
        yield f'<div class="pair">{left}{_figure(after[index], limits, "Result" + place)}</div>'


def _figure(plane: np.ndarray, limits: tuple[float, float], caption: str) -> str:
    step, (low, high) = -(-max(plane.shape) // _LONGEST_SIDE), limits
    grey = np.clip(np.nan_to_num((plane[::step, ::step] - low) / (high - low)), 0, 1)
    png = iio.imwrite("<bytes>", (255 * grey).round().astype(np.uint8), extension=".png")
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return (
        f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
    )
