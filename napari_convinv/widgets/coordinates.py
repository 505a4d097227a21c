"""A layer's scale, units and axis labels, and what they say of its axes and its voxel size."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.units import to_metres, to_seconds

_LABELS = {"t": "time", "c": "channel", "k": "frame", "z": "z", "y": "y", "x": "x"}
_LETTERS = {"depth": "z", "wavelength": "c"} | {
    label: letter for letter, word in _LABELS.items() for label in (letter, word)
}
_LARGEST_MICROSCOPIC_M = 1e-3
# The pixels that a microscope can have. Only one of nm, µm and m puts a number in this range.
_MICROSCOPE_PIXELS_M = 1e-8, 1e-5


def coordinates(cube: Cube) -> dict[str, Any]:
    """The layer attributes that give napari a cube's voxel size and the names of its axes.

    Bands and times stay indices: as coordinates, uneven wavelengths would lose slider steps.
    """
    letters = cube.axes or "?" * (cube.data.ndim - 2) + "yx"
    labels = [_LABELS.get(letter, str(axis - len(letters))) for axis, letter in enumerate(letters)]
    is_named = cube.axes is not None
    if not is_named and len(letters) == 3 and (role := cube.metadata.get("role")):
        labels[0] = "frame" if role == "measurements" else "band"
    if cube.wavelengths_nm is not None and "z" not in letters:
        labels[cube.band_axis] = "wavelength"
    if cube.voxel_size_m is None:
        return {"axis_labels": labels}
    unit, factor = ("µm", 1e6) if cube.voxel_size_m[2] < _LARGEST_MICROSCOPIC_M else ("m", 1)
    sizes = [dict(zip("zyx", cube.voxel_size_m, strict=True)).get(letter) for letter in letters]
    return {
        "axis_labels": labels,
        "scale": [float(f"{size * factor:.12g}") if size else 1 for size in sizes],
        "units": [unit if size else "pixel" for size in sizes],
    }


def label_sliders(viewer: Any, layer: Any, letters: str, earlier: str) -> None:
    """Name the sliders of `layer` by its `letters`, where they are numbered or were named so."""
    for axis in range(-min(layer.ndim, len(letters)), -2):
        replaceable = str(axis), _LABELS[earlier[axis]] if len(earlier) >= -axis else None
        if viewer.dims.ndim >= -axis and viewer.dims.axis_labels[axis] in replaceable:
            viewer.dims.set_axis_label(axis, _LABELS[letters[axis]])


def placement(
    like: Any, ndim: int, corner: tuple[int, ...] = (0, 0), labels: Sequence[str] = ()
) -> dict[str, Any]:
    """The transforms that put a layer's first pixel on the pixel `corner` of the layer `like`.

    Its axes take the labels of `like`; or its own `labels`, where napari only numbers those.
    """
    lead = ndim - 2
    rotate, affine = np.eye(ndim), np.eye(ndim + 1)
    rotate[lead:, lead:] = np.asarray(like.rotate)[-2:, -2:]
    affine[lead:, lead:] = np.asarray(like.affine.affine_matrix)[-3:, -3:]
    scale = np.asarray(like.scale)[-2:]
    shift = np.asarray(like.translate)[-2:] + rotate[lead:, lead:] @ (scale * corner[-2:])
    # Other axes keep their spacing too, or the two layers would not share the sliders' steps.
    own = max(0, ndim - like.ndim)
    shared = slice(like.ndim - ndim + own, -2)
    start = like.translate + np.multiply(like.scale, ((0,) * like.ndim + corner)[-like.ndim :])
    names = [str(axis) for axis in range(-ndim, 0)]
    for source in (labels, like.axis_labels):
        for axis, label in zip(range(-1, -ndim - 1, -1), reversed(source), strict=False):
            if label != str(axis):
                names[axis] = label
    return {
        "axis_labels": names,
        "scale": [*[1] * own, *like.scale[shared], *scale],
        "translate": [*[0] * own, *start[shared], *shift],
        "units": [*["pixel"] * own, *like.units[shared], *like.units[-2:]],
        "rotate": rotate,
        "affine": affine,
    }


def set_placement(layer: Any, place: Mapping[str, Any]) -> None:
    """Set those of the transforms that differ; setting one slices and draws the layer again."""
    for name, value in place.items():
        held = getattr(layer, name)
        if name in ("units", "axis_labels"):
            held, value = list(map(str, held)), list(map(str, value))
        if not np.array_equal(getattr(held, "affine_matrix", held), value):
            setattr(layer, name, value)


def stated_axes(attributes: Mapping[str, Any], ndim: int) -> str | None:
    """The letters that a layer's axis labels give; or else its units, of length or time."""
    labels = [str(label).lower() for label in attributes.get("axis_labels") or ()]
    outer = [_LETTERS.get(label, "?") for label in labels[:-2]]
    if outer and "?" not in outer and len({*outer, "y", "x"}) == ndim:
        return "".join(outer) + "yx"
    kinds = zip(_steps(attributes)[:-2], _steps(attributes, to_seconds), strict=False)
    by_unit = "".join("z" if length else "t" if time else "?" for length, time in kinds)
    return by_unit + "yx" if by_unit in ("z", "t", "tz") and len(by_unit) + 2 == ndim else None


def stated_voxel(attributes: Mapping[str, Any], axes: str | None) -> tuple[Any, ...] | None:
    """``(z, y, x)`` in metres, from a layer's scale, if its units are lengths."""
    sizes = _steps(attributes)
    if len(sizes) < 2 or not all(sizes[-2:]):
        return None
    letters = axes or "zyx"
    depth = letters.find("z") - len(letters)
    return sizes[depth] if "z" in letters and -depth <= len(sizes) else None, *sizes[-2:]


def stated_time_step(attributes: Mapping[str, Any], axes: str | None) -> dict[str, float]:
    """A header's entry for the time step, if a layer's axis of time has a unit."""
    steps = dict(zip(axes or "", _steps(attributes, to_seconds), strict=False))
    return {"time_step_s": step} if (step := steps.get("t")) else {}


def has_depth_scale(layer: Any) -> bool:
    """Whether a stack's planes were given a spacing, as only those of a z-stack are."""
    return bool(layer.ndim == 3 and layer.scale[0] != 1)


def assumed_voxel(layer: Any) -> tuple[tuple[Any, ...], str] | None:
    """``(z, y, x)`` in metres from a scale that has no unit, and the unit that was assumed."""
    scale, (least, most) = np.abs(layer.scale), _MICROSCOPE_PIXELS_M
    if np.all(scale[-2:] == 1):
        return None
    for unit in ("µm", "nm", "m"):
        sizes: list[Any] = [to_metres(float(size), unit) for size in scale]
        if least <= sizes[-1] < most:
            return (sizes[-3] if len(sizes) > 2 else None, *sizes[-2:]), unit
    return None


def _steps(attributes: Mapping[str, Any], convert: Any = to_metres) -> list[float | None]:
    """Each axis's scale in metres, or as `convert` gives it; None for another kind of unit."""
    scale: Sequence[float] = attributes["scale"] if attributes.get("scale") is not None else ()
    pairs = zip(scale, attributes.get("units") or (), strict=False)
    sizes = (convert(abs(float(size)), str(unit)) for size, unit in pairs)
    return [size and float(f"{size:.12g}") for size in sizes]
