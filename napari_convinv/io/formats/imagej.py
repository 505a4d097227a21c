"""What ImageJ adds to a TIFF: calibration, voxel sizes, labels and the text of Show Info."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.io.band_names import from_labels
from napari_convinv.io.dataset import Dataset, Window, calibrated
from napari_convinv.io.header import known
from napari_convinv.io.units import NUMBER, positive, to_metres, to_seconds
from napari_convinv.numerals import format_length

# The degree of each polynomial among ImageJ's calibration functions, by its number.
_DEGREES = {0: 1, 1: 2, 2: 3, 3: 4}
_OPTICS = {
    "numerical_aperture": r"numerical ?aperture|lens ?na",
    "refractive_index": r"refracti(?:ve|on) ?index",
}


def described(dataset: Dataset, metadata: dict[str, Any], page: Any) -> Dataset:
    """`dataset` calibrated, and with what ImageJ's metadata says of it."""

    def text(key: str, default: str = "") -> str:
        escaped = str(metadata.get(key, default))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), escaped)

    def step(tag: str) -> float | None:
        pixels, length = page.tags.valueof(tag, (1, 1))
        return length / pixels if pixels else None

    unit, labels = text("unit"), metadata.get("Labels", ())
    # ImageJ leaves out a step of 1.
    spacing = metadata.get("spacing", 1 if metadata.get("slices", 1) > 1 else None)
    sizes = (
        to_metres(spacing, text("zunit", unit)),
        to_metres(step("YResolution"), text("yunit", unit)),
        to_metres(step("XResolution"), unit),
    )
    notes = dataset.notes
    if sizes[0] and "spacing" not in metadata:
        notes += (
            f"The file implies a z step of {format_length(sizes[0])}, which is also what ImageJ "
            "saves when none was set: check it.",
        )
    # Its origin is the pixel at which the coordinates are zero.
    origin = [
        -float(metadata.get(f"{a}origin", 0)) * (s or 0) for a, s in zip("zyx", sizes, strict=True)
    ]
    colours = [
        known(colour=_colour(table)) for table in metadata.get("LUTs", ()) if np.ndim(table) == 2
    ]
    header = known(
        time_step_s=to_seconds(metadata.get("finterval"), text("tunit", "s")),
        unit=None if text("vunit") == "Gray Value" else text("vunit"),
        origin_m=origin * any(origin),
        channels=colours * any(colours),
    )
    return replace(
        _calibrate(replace(dataset, notes=notes), metadata),
        named=True,
        spectrum=from_labels([labels] if isinstance(labels, str) else labels),
        voxel_size_m=sizes,
        optics=_optics(text("Info")),
        header=header,
    )


def _colour(table: np.ndarray) -> str | None:
    """That of a look-up table, ``(3, 256)``, which is a ramp from black to a colour."""
    is_ramp = np.allclose(table, table[:, -1:] * np.linspace(0, 1, table.shape[1]), atol=2)
    return "#" + bytes(table[:, -1]).hex() if is_ramp and np.ptp(table[:, -1]) else None


def _optics(info: str) -> dict[str, Any]:
    """The settings that Bio-Formats copied from a vendor's file, where all mentions agree."""
    found = {
        name: set(
            map(positive, re.findall(rf"(?:{key})[ #\d]*[=:] *({NUMBER}) *$", info, re.I | re.M))
        )
        for name, key in _OPTICS.items()
    }
    return known(**{name: values.pop() for name, values in found.items() if len(values) == 1})


def _calibrate(dataset: Dataset, metadata: dict[str, Any]) -> Dataset:
    if "cf" not in metadata or dataset.dtype.kind == "f":
        return dataset
    if metadata["cf"] not in _DEGREES:
        note = (
            f"Read the raw values: ImageJ's calibration function {metadata['cf']} is not applied."
        )
        return replace(dataset, notes=(*dataset.notes, note))
    terms = [float(metadata.get(f"c{i}", 0)) for i in range(_DEGREES[metadata["cf"]] + 1)]
    if len(terms) == 2:
        return calibrated(dataset, terms[1], terms[0])

    def read(window: Window) -> np.ndarray:
        return np.polynomial.polynomial.polyval(dataset.read(window).astype(float), terms)

    return replace(dataset, read=read, dtype=np.dtype(float))
