"""OME-NGFF: the attributes that make a Zarr group an OME-Zarr image."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.dataset import Dataset, Standing
from napari_convinv.io.formats import ome
from napari_convinv.io.formats.variables import axis_letter
from napari_convinv.io.header import known
from napari_convinv.io.stamp import KEY, make_stamp, parse_stamp
from napari_convinv.io.units import Spectrum, to_metres, to_seconds

_TYPES = {"t": "time", "c": "channel"}


def levels(folder: Path, attributes: dict[str, Any]) -> dict[Path, dict[str, Any]]:
    """The `Dataset` fields of each array that a group's ``multiscales`` lists."""
    group, found = attributes.get("ome", attributes), {}
    channels = group.get("omero", {}).get("channels", ())
    names, stamp = [each.get("label") for each in channels], parse_stamp(attributes.get(KEY))
    spectrum = from_labels(names)
    if channels and all(each.get("emissionWave") for each in channels):
        spectrum = Spectrum(np.array([each["emissionWave"] for each in channels], float), "nm")
    for image in group.get("multiscales", ()):
        axes = [{"name": a} if isinstance(a, str) else a for a in image.get("axes", ())]
        kinds = {kind: letter for letter, kind in _TYPES.items()}
        letters = "".join(kinds.get(a.get("type", "")) or axis_letter(a["name"]) for a in axes)
        units = {letter: a.get("unit") or "" for letter, a in zip(letters, axes, strict=True)}
        for number, level in enumerate(image["datasets"]):
            scale, shift = _transform(letters, level, image)
            metres = [to_metres(1, units.get(letter, "")) or 0 for letter in "zyx"]
            origin = [
                shift.get(letter, 0) * unit for letter, unit in zip("zyx", metres, strict=True)
            ]
            full = number == 0 and "image-label" not in group and folder.parent.name != "labels"
            found[folder / level["path"]] = {
                "axes": letters,
                "named": True,
                "spectrum": spectrum,
                "voxel_size_m": tuple(to_metres(scale.get(a), units.get(a, "")) for a in "zyx"),
                "header": known(
                    time_step_s=to_seconds(scale.get("t"), units.get("t", "")),
                    origin_m=origin if any(origin) else None,
                    band_names=names if all(names) and not stamp else None,
                ),
                "standing": Standing.MAIN if full else Standing.AUXILIARY,
                "stamp": stamp,
            }
    return found


def _transform(letters: str, *holders: dict[str, Any]) -> tuple[dict[str, float], ...]:
    """The scale and the shift of each axis after every step; nothing if there is no step."""
    steps = [step for each in holders for step in each.get("coordinateTransformations", ())]
    if not (steps and letters):
        return {}, {}
    scale, shift = np.ones(len(letters)), np.zeros(len(letters))
    for step in steps:
        scale = scale * step.get("scale", 1)
        shift = shift * step.get("scale", 1) + step.get("translation", 0)
    return tuple(dict(zip(letters, each.tolist(), strict=True)) for each in (scale, shift))


def with_ome_xml(dataset: Dataset, xml: Path) -> Dataset:
    """Add what bioformats2raw keeps only in its XML, such as the objective."""
    number = dataset.name.partition("/")[0]
    if not (dataset.standing == Standing.MAIN and number.isdecimal() and xml.is_file()):
        return dataset
    more = ome.described(dataset, xml.read_text(encoding="utf-8"), int(number))
    spectrum, header = more.spectrum or dataset.spectrum, more.header | dataset.header
    return replace(dataset, spectrum=spectrum, optics=more.optics, header=header)


def attributes(cube: Cube, window: dict[str, float]) -> dict[str, Any]:
    """The attributes of a group whose array ``0`` is `cube`, shown within `window`."""
    lengths = ome.stored_axes(cube)
    letters = [*lengths, "y", "x"]
    sizes = zip("zyx", cube.voxel_size_m or (), strict=False)
    steps = {letter: (size * 1e6, "micrometer") for letter, size in sizes if size}
    if "time_step_s" in cube.header:
        steps["t"] = (cube.header["time_step_s"], "second")
    scale, units = zip(*(steps.get(letter, (1.0, None)) for letter in letters), strict=True)
    transforms = [{"type": "scale", "scale": scale}]
    if origin := dict(zip("zyx", cube.header.get("origin_m", ()), strict=False)):
        shift = [origin.get(letter, 0.0) * 1e6 * (letter in steps) for letter in letters]
        transforms.append({"type": "translation", "translation": shift})
    image = {
        "version": "0.4",
        "axes": [
            known(name=letter, type=_TYPES.get(letter, "space"), unit=unit)
            for letter, unit in zip(letters, units, strict=True)
        ],
        "datasets": [{"path": "0", "coordinateTransformations": transforms}],
    }
    names = ome.band_names(cube) or [f"Band {band}" for band in range(lengths.get("c", 1))]
    channels = [{"label": name, "color": "FFFFFF", "window": window} for name in names]
    if "band_names" in cube.header and cube.wavelengths_nm is not None:
        for channel, value in zip(channels, cube.wavelengths_nm.tolist(), strict=False):
            channel["emissionWave"] = value
    return {"multiscales": [image], "omero": {"channels": channels}, KEY: make_stamp(cube)}
