"""OME-XML, which OME-TIFF holds and vendors' files are translated to."""

import math
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from napari_convinv.cube import Channel, Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.band_names import from_labels, wavelength_in
from napari_convinv.io.dataset import Dataset
from napari_convinv.io.header import iso_date, known
from napari_convinv.io.stamp import make_stamp, parse_stamp
from napari_convinv.io.units import Spectrum, positive, to_metres, to_nm, to_seconds

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_INDICES = {"Air": 1.0, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Oil": 1.515}
_LATEST_SCHEMA_YEAR = 2016
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
}
_WHITE = "#ffffff"


def described(dataset: Dataset, xml: str, index: int) -> Dataset:
    """`dataset` with what the XML says of its image number `index`."""
    root = ElementTree.fromstring(xml)
    _check_schema(root)
    image = root.findall("{*}Image")[index]
    pixels = image.findall("{*}Pixels")[0]
    # Until 2009, channels were the image's own.
    elements = pixels.findall("{*}Channel") or image.findall("{*}LogicalChannel")
    names, channels = [each.get("Name", "") for each in elements], list(map(_channel, elements))
    spectrum, emissions = from_labels(names), [each.get("emission_nm") for each in channels]
    if channels and all(emissions):
        spectrum = Spectrum(np.array(emissions), "nm")
    elif spectrum is None:
        pairs = zip(names, channels, strict=True)
        channels = [known(emission_nm=wavelength_in(name)) | each for name, each in pairs]
    sizes = (
        to_metres(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "ZYX"
    )
    stamp, optics = parse_stamp(image.findtext("{*}Description")), _optics(root, image, channels)
    header = known(
        date=None if stamp.get("header") else iso_date(image.findtext("{*}AcquisitionDate")),
        time_step_s=to_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
    )
    if not stamp:
        said = {*["emission_nm"] * all(emissions), *["kind"] * ("kind" in optics)}
        own = [{key: x for key, x in each.items() if key not in said} for each in channels]
        header |= known(band_names=names * all(names), channels=own * any(own)) | _position(image)
    return replace(
        dataset,
        named=True,
        spectrum=spectrum,
        voxel_size_m=tuple(sizes),
        optics=optics,
        header=header,
        stamp=stamp,
    )


def _check_schema(root: Element) -> None:
    if (date := re.search(r"/(\d{4})-\d\d}", root.tag)) and int(date[1]) > _LATEST_SCHEMA_YEAR:
        raise ConvinvError(
            f"The file follows OME's schema {date[0].strip('/}')}, and this release knows those up "
            "to 2016-06: update napari-convinv, or export it in that version."
        )


def _channel(element: Element) -> dict[str, Any]:
    """The fields of a `Channel` that the element states, without its name."""

    def wavelength(name: str, older: str) -> float | None:
        value = positive(element.get(name) or element.get(older))
        return value and float(to_nm(value, element.get(f"{name}Unit", "nm"))[0])

    emission = wavelength("EmissionWavelength", "EmWave")
    excitation = wavelength("ExcitationWavelength", "ExWave")
    mode = (element.get("AcquisitionMode") or element.get("Mode", "")).lower()
    kind = next((k for k, name in _MODES.items() if k in mode or name.lower() == mode), None)
    if kind == "confocal" and emission and excitation and excitation > 1.2 * emission:
        kind = "two-photon"  # Scanning microscopes name one mode for all their lasers.
    # A colour is RGBA in a signed integer, and white by default.
    rgba = element.get("Color", "-1")
    colour = f"#{int(rgba) % 2**32 >> 8:06x}" if re.fullmatch(r"-?\d+", rgba) else _WHITE
    stated = None if colour == _WHITE else colour
    return known(emission_nm=emission, excitation_nm=excitation, kind=kind, colour=stated)


def _position(image: Element) -> dict[str, Any]:
    """The header's entry for the stage position of the first plane, or for its loss."""
    planes = image.findall("{*}Pixels/{*}Plane")
    first = min(planes, key=lambda p: [int(p.get(f"The{a}", 0)) for a in "TZC"], default=None)
    for element, prefix in ((first, "Position"), (image.find("{*}StageLabel"), "")):
        fields = {} if element is None else element.attrib
        places = [float(fields.get(prefix + axis, 0)) for axis in "ZYX"]
        units = [to_metres(1, fields.get(f"{prefix}{axis}Unit", "")) or 0 for axis in "ZYX"]
        if any(place and not unit for place, unit in zip(places, units, strict=True)):
            return {"unkept": ["the stage position, which is in no unit of length"]}
        if any(places) or all(units[1:]):
            return {"origin_m": np.multiply(places, units).tolist()}
    return {}


def _optics(root: Element, image: Element, channels: list[dict[str, Any]]) -> dict[str, Any]:
    used = next((each.attrib for each in image.iterfind("{*}ObjectiveSettings")), {})
    lenses = [each.attrib for each in root.iterfind("{*}Instrument/{*}Objective")]
    lenses = [each for each in lenses if each.get("ID") == used.get("ID")] or lenses
    lens = lenses[0] if len(lenses) == 1 else {}
    medium = _INDICES.get(used.get("Medium", "")) or _INDICES.get(lens.get("Immersion", ""))
    kinds = {each.get("kind") for each in channels}
    return known(
        numerical_aperture=positive(lens.get("LensNA")),
        refractive_index=positive(used.get("RefractiveIndex")) or medium,
        kind=kinds.pop() if len(kinds) == 1 else None,
    )


def stored_axes(cube: Cube) -> dict[str, int]:
    """The length of each axis before rows and columns, by its letter in the OME formats.

    Measurements, for which OME has no axis, go on the first that is free of c, t and z.
    """
    stack = cube.data.shape[:-2]
    if cube.axes is None:
        return {"t": math.prod(stack[:-1]), "c": stack[-1]} if len(stack) > 1 else {"c": stack[0]}
    spare = next((letter for letter in "ctz" if letter not in cube.axes), "")
    if "k" in cube.axes and not spare:
        raise ConvinvError("OME has no room for measurements beside t, c and z: save as HDF5.")
    return dict(zip(cube.axes[:-2].replace("k", spare), stack, strict=True))


def band_names(cube: Cube) -> Any:
    """The names that the channels came with, or else their wavelengths."""
    if cube.wavelengths_nm is None or "band_names" in cube.header:
        return cube.header.get("band_names")
    return [f"{value:.15g} nm" for value in cube.wavelengths_nm]


def make_xml(cube: Cube) -> str:
    """The XML for a TIFF that holds the planes of `cube` in order."""
    import tifffile

    lengths, frame = stored_axes(cube), cube.data.shape[-2:]
    planes = math.prod(lengths.values())
    xml = tifffile.OmeXml()
    xml.addimage(
        cube.data.dtype,
        (*lengths.values(), *frame),
        (planes, 1, 1, frame[0], frame[1], 1),
        axes="".join(lengths).upper() + "YX",
        **_fields(cube, lengths),
    )
    root = ElementTree.fromstring(xml.tostring())
    _describe_channels(root, cube)
    if cube.optics.keys() & {"numerical_aperture", "refractive_index"}:
        _add_objective(root, cube.optics)
    ElementTree.register_namespace("", _SCHEMA)
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root).decode()


def _fields(cube: Cube, lengths: dict[str, int]) -> dict[str, Any]:
    voxel = dict(zip("ZYX", cube.voxel_size_m or (), strict=False))
    fields = {f"PhysicalSize{a}": float(f"{size * 1e6:.15g}") for a, size in voxel.items() if size}
    indices = dict(zip(lengths, np.indices(tuple(lengths.values())), strict=True))
    plane: dict[str, list[Any]] = {}
    zeros = np.zeros(tuple(lengths.values()))
    for axis, start in zip("ZYX", cube.header.get("origin_m", ()), strict=False):
        travel = indices.get("z", 0) * (voxel.get("Z") or 0) if axis == "Z" else 0
        if start or axis != "Z":
            places = (1e6 * (zeros + start + travel)).ravel()
            plane[f"Position{axis}"] = [float(f"{place:.15g}") for place in places]
            plane[f"Position{axis}Unit"] = ["µm"] * zeros.size
    return fields | known(
        Description=make_stamp(cube),
        AcquisitionDate=iso_date(cube.header.get("date")),
        TimeIncrement=cube.header.get("time_step_s"),
        Plane=plane,
    )


def _describe_channels(root: Element, cube: Cube) -> None:
    elements, channels = root.findall("{*}Image/{*}Pixels/{*}Channel"), cube.channels
    names = band_names(cube) or ()
    for index, element in enumerate(elements):
        channel = channels[index] if len(channels) == len(elements) else Channel()
        rgba = channel.colour and int(channel.colour[1:] + "ff", 16)
        fields = known(
            Name=names[index] if len(names) == len(elements) else None,
            EmissionWavelength=channel.emission_nm,
            ExcitationWavelength=channel.excitation_nm,
            AcquisitionMode=_MODES.get(channel.kind or cube.optics.get("kind", "")),
            Color=rgba and (rgba + 2**31) % 2**32 - 2**31,
        )
        element.attrib.update({key: str(value) for key, value in fields.items()})


def _add_objective(root: Element, optics: dict[str, Any]) -> None:
    def element(tag: str, name: str, **values: Any) -> Element:
        attributes = {key: str(value) for key, value in known(**values).items()}
        return Element(f"{{{_SCHEMA}}}{tag}", attributes, ID=f"{name}:0")

    instrument, image = element("Instrument", "Instrument"), root.findall("{*}Image")[0]
    instrument.append(element("Objective", "Objective", LensNA=optics.get("numerical_aperture")))
    root.insert(0, instrument)
    # The schema has these just before the last child, Pixels.
    index = optics.get("refractive_index")
    image.insert(-1, element("InstrumentRef", "Instrument"))
    image.insert(-1, element("ObjectiveSettings", "Objective", RefractiveIndex=index))
