"""Images as self-contained HTML figures, with scale bars and colour bars."""

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np

from napari_convinv.analysis.display import Stretch
from napari_convinv.io.binning import bin_images
from napari_convinv.numerals import format_length

Colormap = Sequence[tuple[int, int, int]]
"""Evenly spaced sRGB colours, from level 0 to level 1."""
GREY: Colormap = ((0, 0, 0), (255, 255, 255))
HEAT: Colormap = ((0, 0, 0), (80, 20, 110), (190, 55, 80), (250, 145, 10), (255, 255, 190))
DIVERGING: Colormap = (
    (20, 70, 150),
    (110, 165, 210),
    (250, 250, 250),
    (235, 135, 105),
    (160, 20, 40),
)
STYLE = """
.row { display: grid; grid-template-columns: repeat(var(--columns), minmax(0, 1fr)); gap: 0 1em; }
figure { margin: 0 0 .8em; break-inside: avoid; } figcaption { font-size: .9em; color: #444; }
.view { position: relative; margin-bottom: 4px; }
.view img { display: block; width: 100%; height: 100%; min-height: 2px; position: absolute; }
.pixels { image-rendering: pixelated; }
.view span { position: absolute; color: #fff; font-size: .8em; white-space: nowrap; }
.view .name, .scale-bar span { background: #000a; padding: 0 3px; line-height: 1.3; }
.view .name { left: 0; top: 0; }
.view .scale-bar { right: 4%; bottom: 8px; height: 4px; background: #fff; outline: 1px solid #000; }
.view .scale-bar span { right: -1px; bottom: 6px; font-size: 1em; }
.colour-bar { max-width: 26em; margin: 0 0 1.4em; font-size: .8em; color: #444; }
.colour-bar .ramp { height: 12px; outline: 1px solid #888; print-color-adjust: exact; }
.ticks { display: grid; grid-template-columns: 1fr 2fr 2fr 2fr 1fr; text-align: center; }
.ticks :first-child { text-align: left; } .ticks :last-child { text-align: right; }
"""
_MISSING = (128, 128, 128)
_LONGEST_SIDE = 1024
_WIDEST_ENLARGED = 440
_TALLEST_EM = 30
_TICKS = 5


class Sampling(NamedTuple):
    """What is known of a voxel's size."""

    proportions: tuple[float, float, float] = (1.0, 1.0, 1.0)
    """Its sides along z, y and x, in any one unit."""
    pixel_size_m: float | None = None
    """Its side along x."""


def coloured(levels: np.ndarray, colormap: Colormap = GREY) -> np.ndarray:
    """`levels` from 0 to 1 as colours from 0 to 1 on a new last axis. NaN is mid grey."""
    stops = np.linspace(0, 1, len(colormap))
    rgb = np.stack([np.interp(levels, stops, each) for each in np.transpose(colormap)], -1)
    rgb[np.isnan(levels)] = _MISSING
    return rgb / 255


def figure(caption: str, views: Sequence[np.ndarray], sampling: Sampling) -> str:
    """An xy view with its scale bar, over an xz view if there are two, each in true proportion.

    A view is ``(rows, cols, 3)`` from 0 to 1.
    """
    depth, height, width = sampling.proportions
    cols = views[0].shape[1]
    ratios = [
        cols * width / (len(v) * step) for v, step in zip(views, (height, depth), strict=False)
    ]
    names = ("xy", "xz") if len(views) > 1 else ("",)
    parts: list[str] = []
    for view, ratio, name in zip(views, ratios, names, strict=True):
        marks = f'<span class="name">{name}</span>' if name else ""
        if sampling.pixel_size_m and not parts:
            marks += _scale_bar(cols * sampling.pixel_size_m)
        kind = ' class="pixels"' if cols <= _WIDEST_ENLARGED else ""
        image = f'<img{kind} alt="{escape(f"{caption} {name}".strip())}" src="{_png(view)}">'
        size = f"aspect-ratio: {ratio:.5f}; max-width: {_TALLEST_EM * min(ratios):.2f}em"
        parts.append(f'<div class="view" style="{size}">{image}{marks}</div>')
    return f"<figure>{''.join(parts)}<figcaption>{escape(caption)}</figcaption></figure>"


def row(figures: Iterable[str], columns: int = 2) -> str:
    """`figures` side by side, wrapped to so many `columns`."""
    return f'<div class="row" style="--columns: {columns}">{"".join(figures)}</div>'


def colour_bar(title: str, ticks: Sequence[str], colormap: Colormap = GREY) -> str:
    """The ramp of a `colormap`, over five evenly spaced `ticks`."""
    ramp = f"background: linear-gradient(to right, {', '.join(f'rgb{each}' for each in colormap)})"
    labels = "".join(f"<span>{tick}</span>" for tick in ticks)
    return (
        f'<div class="colour-bar">{escape(title)}<div class="ramp" style="{ramp}"></div>'
        f'<div class="ticks">{labels}</div></div>'
    )


def tick_labels(stretch: Stretch) -> list[str]:
    """The intensities at five evenly spaced levels, with enough digits to tell them apart."""
    values = np.linspace(*stretch.limits, 4001)
    ticks = np.interp(np.linspace(0, 1, _TICKS), stretch(values), values)
    decimals = 1 - math.floor(math.log10(np.diff(ticks).min() or 1))
    return [f"{round(float(tick), decimals) + 0.0:.7g}" for tick in ticks]


def _scale_bar(width_m: float) -> str:
    """The longest of 1, 2 or 5 times a power of ten that is at most 30% of the width."""
    decade = 10 ** math.floor(math.log10(0.3 * width_m))
    length_m = max((n for n in (2, 5) if n * decade <= 0.3 * width_m), default=1) * decade
    return (
        f'<span class="scale-bar" style="width: {100 * length_m / width_m:.2f}%">'
        f"<span>{format_length(length_m)}</span></span>"
    )


def _png(rgb: np.ndarray) -> str:
    factor = min(math.ceil(max(rgb.shape[:2]) / _LONGEST_SIDE), *rgb.shape[:2])
    binned = np.moveaxis(bin_images(np.moveaxis(rgb, -1, 0), factor), 0, -1)
    levels = (255 * np.clip(np.nan_to_num(binned), 0, 1)).round().astype(np.uint8)
    is_grey = (levels == levels[..., :1]).all()
    png = iio.imwrite("<bytes>", levels[..., 0] if is_grey else levels, extension=".png")
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
