"""OME-XML, which OME-TIFF holds and vendors' files are translated to."""

import math
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.dataset import Dataset
from napari_convinv.io.header import iso_date, known
from napari_convinv.io.stamp import make_stamp, parse_stamp
from napari_convinv.io.units import Spectrum, positive, to_metres, to_nm, to_seconds

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_INDICES = {"Air": 1.0, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Oil": 1.515}
_MODES = {"widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy"}


def described(dataset: Dataset, xml: str, index: int) -> Dataset:
    """`dataset` with what the XML says of its image number `index`."""
    root = ElementTree.fromstring(xml)
    image = root.findall("{*}Image")[index]
    pixels = image.findall("{*}Pixels")[0]
    channels = pixels.findall("{*}Channel")
    names = [each.get("Name", "") for each in channels]
    spectrum = from_labels(names)
    if channels and all(positive(each.get("EmissionWavelength")) for each in channels):
        values = [
            to_nm(each.get("EmissionWavelength"), each.get("EmissionWavelengthUnit", "nm"))
            for each in channels
        ]
        spectrum = Spectrum(np.concatenate(values), "nm")
    sizes = (
        to_metres(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "ZYX"
    )
    stamp = parse_stamp(image.findtext("{*}Description"))
    header = known(
        date=None if stamp.get("header") else iso_date(image.findtext("{*}AcquisitionDate")),
        time_step_s=to_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        band_names=names if all(names) and not stamp else None,
        origin_m=None if stamp else _position(pixels.find("{*}Plane")),
    )
    return replace(
        dataset,
        named=True,
        spectrum=spectrum,
        voxel_size_m=tuple(sizes),
        optics=_optics(root, image, channels),
        header=header,
        stamp=stamp,
    )


def _position(plane: Element | None) -> list[float] | None:
    if plane is None or not (plane.get("PositionX") and plane.get("PositionY")):
        return None
    units = [to_metres(1, plane.get(f"Position{axis}Unit", "")) or 0 for axis in "ZYX"]
    places = [float(plane.get(f"Position{axis}", 0)) for axis in "ZYX"]
    return np.multiply(places, units).tolist() if all(units[1:]) else None


def _optics(root: Element, image: Element, channels: list[Element]) -> dict[str, Any]:
    used = next((each.attrib for each in image.iterfind("{*}ObjectiveSettings")), {})
    lenses = [each.attrib for each in root.iterfind("{*}Instrument/{*}Objective")]
    lenses = [each for each in lenses if each.get("ID") == used.get("ID")] or lenses
    lens = lenses[0] if len(lenses) == 1 else {}
    medium = _INDICES.get(used.get("Medium", "")) or _INDICES.get(lens.get("Immersion", ""))
    modes = [each.get("AcquisitionMode", "").lower() for each in channels]
    return known(
        numerical_aperture=positive(lens.get("LensNA")),
        refractive_index=positive(used.get("RefractiveIndex")) or medium,
        kind=next((kind for kind in _MODES if modes and all(kind in m for m in modes)), None),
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
        **_fields(cube, lengths.get("c", 1), planes),
    )
    root = ElementTree.fromstring(xml.tostring())
    if cube.optics.keys() & {"numerical_aperture", "refractive_index"}:
        _add_objective(root, cube.optics)
    ElementTree.register_namespace("", _SCHEMA)
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root).decode()


def _fields(cube: Cube, channels: int, planes: int) -> dict[str, Any]:
    single = cube.optics.get("wavelength_nm")
    emission = single and [single] * channels
    if cube.wavelengths_nm is not None:
        emission = cube.wavelengths_nm.tolist()
    lists = known(Name=band_names(cube), EmissionWavelength=emission)
    channel = {key: values for key, values in lists.items() if len(values) == channels}
    if mode := _MODES.get(cube.optics.get("kind", "")):
        channel["AcquisitionMode"] = [mode] * channels
    sizes = zip("ZYX", cube.voxel_size_m or (), strict=False)
    fields = {f"PhysicalSize{axis}": float(f"{size * 1e6:.15g}") for axis, size in sizes if size}
    plane = {}
    for axis, place in zip("YX", cube.header.get("origin_m", ())[1:], strict=False):
        plane[f"Position{axis}"] = [place * 1e6] * planes
        plane[f"Position{axis}Unit"] = ["µm"] * planes
    return fields | known(
        Description=make_stamp(cube),
        AcquisitionDate=iso_date(cube.header.get("date")),
        TimeIncrement=cube.header.get("time_step_s"),
        Channel=channel,
        Plane=plane,
    )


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
