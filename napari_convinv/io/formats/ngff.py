"""OME-NGFF: the attributes that make a Zarr group an OME-Zarr image."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.band_names import from_labels, wavelength_in
from napari_convinv.io.dataset import Dataset, Standing
from napari_convinv.io.formats import ome
from napari_convinv.io.formats.variables import axis_letter
from napari_convinv.io.header import known
from napari_convinv.io.stamp import KEY, make_stamp, parse_stamp
from napari_convinv.io.units import Spectrum, positive, to_metres, to_seconds

_TYPES = {"t": "time", "c": "channel"}
_TRANSFORMS = "coordinateTransformations"
_KNOWN_VERSIONS = r"0\.[1-6](?!\d).*"


def levels(folder: Path, attributes: dict[str, Any]) -> dict[Path, dict[str, Any]]:
    """The `Dataset` fields of each array that a group's ``multiscales`` lists."""
    group, found = attributes.get("ome", attributes), {}
    channels = group.get("omero", {}).get("channels", ())
    names, stamp = [each.get("label") for each in channels], parse_stamp(attributes.get(KEY))
    spectrum = from_labels(names)
    if channels and all(each.get("emissionWave") for each in channels):
        spectrum = Spectrum(np.array([each["emissionWave"] for each in channels], float), "nm")
    own = [_channel(each, is_in_spectrum=spectrum is not None) for each in channels]
    for image in group.get("multiscales", ()):
        _check_version(folder, image.get("version") or group.get("version"))
        axes = [{"name": a} if isinstance(a, str) else a for a in _axes(image)]
        kinds = {kind: letter for letter, kind in _TYPES.items()}
        letters = "".join(kinds.get(a.get("type", "")) or axis_letter(a["name"]) for a in axes)
        units = {letter: a.get("unit") or "" for letter, a in zip(letters, axes, strict=True)}
        for number, level in enumerate(image["datasets"]):
            # From 0.6, the image's own transformations lead to other coordinate systems.
            holders = [level] if "coordinateSystems" in image else [level, image]
            steps = list(_steps(each for h in holders for each in h.get(_TRANSFORMS, ())))
            scale, shift = _transform(letters, steps)
            is_lost = (steps and not scale) or (len(holders) == 1 and _TRANSFORMS in image)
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
                    channels=own if any(own) and not stamp else None,
                    unkept=["the image's further coordinate transformations"] * bool(is_lost),
                ),
                "standing": Standing.MAIN if full else Standing.AUXILIARY,
                "stamp": stamp,
            }
    return found


def _check_version(folder: Path, version: object) -> None:
    if version is not None and not re.fullmatch(_KNOWN_VERSIONS, str(version)):
        raise ConvinvError(
            f"{folder.name} is OME-Zarr version {version}, and this release reads 0.1 to 0.6: "
            "update napari-convinv, or export it in one of those."
        )


def _channel(omero: dict[str, Any], is_in_spectrum: bool) -> dict[str, Any]:
    """The fields of a `Channel`. White is what writers put where there is no colour."""
    colour = f"#{omero.get('color', '')}".lower()
    emission = positive(omero.get("emissionWave")) or wavelength_in(omero.get("label"))
    return known(
        emission_nm=None if is_in_spectrum else emission,
        colour=colour if re.fullmatch("#(?!f{6})[0-9a-f]{6}", colour) else None,
    )


def _axes(image: dict[str, Any]) -> list[Any]:
    """From 0.6, they are those of the coordinate system that the arrays are transformed to."""
    systems = {each["name"]: each["axes"] for each in image.get("coordinateSystems", ())}
    if not systems:
        return image.get("axes", [])
    output = image["datasets"][0][_TRANSFORMS][0]["output"]
    return systems[output["name"] if isinstance(output, dict) else output]


def _steps(transformations: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for each in transformations:
        yield from _steps(each["transformations"]) if "transformations" in each else [each]


def _transform(letters: str, steps: list[dict[str, Any]]) -> tuple[dict[str, float], ...]:
    """The scale and the shift of each axis after all `steps`; nothing if one is of another kind."""
    is_known = all(s.keys() & {"scale", "translation"} or s["type"] == "identity" for s in steps)
    if not (steps and letters and is_known):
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
    header = more.header | dataset.header | known(channels=more.header.get("channels"))
    return replace(
        dataset, spectrum=more.spectrum or dataset.spectrum, optics=more.optics, header=header
    )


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
    for fields, channel in zip(channels, cube.channels, strict=False):
        emission = channel.emission_nm if "band_names" in cube.header else None
        fields |= known(emissionWave=emission, color=(channel.colour or "")[1:].upper())
    return {"multiscales": [image], "omero": {"channels": channels}, KEY: make_stamp(cube)}
