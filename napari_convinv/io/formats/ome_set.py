"""OME-TIFF images whose planes or metadata lie in other files, as `TiffData` elements map them.

tifffile follows no `BinaryOnly` reference, knows a file by its name alone, fills missing planes
with zeros, and does not say which `Image` a series is.
"""

import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from napari_convinv.cube import AXIS_NAMES
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, Standing, Window, refusing_damage, unreadable
from napari_convinv.io.formats import ome
from napari_convinv.io.formats.tiff_pages import block_shape, check_length, open_tiff, read_pages
from napari_convinv.io.side_files import visible_in

COMPANION = ".companion.ome"
_ROOT_UUID = re.compile(r"""<(?:\w+:)?OME\b[^>]*?\sUUID=["']([^"']*)""")
_TIFF_NAME = re.compile(r".*\.(tiff?|btf|tf[28])", re.IGNORECASE)
_CURE = "put the other files of the set beside it, or export it again."


class _Reference(NamedTuple):
    """A file as the XML knows it. Both parts are empty for the file that holds the XML."""

    uuid: str
    name: str


@dataclass(frozen=True, eq=False)
class _Image:
    """An `Image` element without its `TiffData`, beside the document's other elements."""

    root: Element
    lengths: dict[str, int]
    """Of T, C and Z, slowest first. The samples of a pixel count as one channel."""
    runs: list[tuple[_Reference, int, int, int | None]]
    """Each `TiffData` as its file, first IFD, first plane and count. None is every IFD."""


class _Page(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    block: tuple[int, ...]


def scan(path: Path, xml: str) -> list[Dataset] | None:
    """One dataset an `Image`, or None if the file needs no other.

    Images with no plane in this file are auxiliary, unless it holds only metadata.
    """
    uuid, holder = _uuid_in(xml), path
    if re.search(r"<(\w+:)?BinaryOnly\b", xml):
        holder, xml = _metadata_for(path, xml)
    elif not re.search(r"<(\w+:)?UUID\b", xml):
        return None
    # The files of a set differ in the root's UUID alone, so they can share one parse.
    images = _images(_ROOT_UUID.sub(lambda match: match[0].removesuffix(match[1]), xml, count=1))
    places = _locate({run[0] for image in images for run in image.runs}, path, uuid, holder)
    is_named_rightly = uuid or all(file.name in ("", path.name) for file in places)
    if holder == path and set(places.values()) == {path} and is_named_rightly:
        return None
    datasets = [_dataset(image, index, places) for index, image in enumerate(images)]
    own = [each for each in datasets if path in each.files]
    if holder != path and not own:
        raise ConvinvError(
            f"{holder.name} lists no plane in {path.name}: put the metadata file of its own "
            "acquisition beside it."
        )
    own = own or [each for each in datasets if each.files] or datasets
    return [
        each if each in own else replace(each, standing=Standing.AUXILIARY) for each in datasets
    ]


def _uuid_in(xml: str) -> str:
    match = _ROOT_UUID.search(xml)
    return match[1] if match else ""


def xml_of(path: Path) -> str:
    """The OME-XML of a TIFF or of a companion file."""
    if path.name.lower().endswith(".ome"):
        return path.read_text("utf-8-sig")
    with open_tiff(path) as file:
        return file.ome_metadata or ""


def _metadata_for(path: Path, xml: str) -> tuple[Path, str]:
    """The file that a `BinaryOnly` element refers to, and its XML."""
    link = ElementTree.fromstring(xml).findall("{*}BinaryOnly")[0]
    wanted = _Reference(link.get("UUID", ""), _base_name(link.get("MetadataFile", "")))
    named = path.parent / wanted.name
    if named.is_file() and _uuid_of(named) in (wanted.uuid, ""):
        return named, xml_of(named)
    if wanted.uuid and (found := _by_uuid(path.parent).get(wanted.uuid)):
        return found, xml_of(found)
    raise ConvinvError(
        f"{path.name} holds pixels only, and the file with its axes and metadata, {wanted.name}, "
        f"is missing: {_CURE}"
    )


def _base_name(name: str) -> str:
    return re.split(r"[\\/]", name)[-1]


@lru_cache(maxsize=1)
def _images(xml: str) -> list[_Image]:
    document = ElementTree.fromstring(xml)
    elements = document.findall("{*}Image")
    common = [each for each in document if each.tag.rpartition("}")[2] != "Image"]
    images = []
    for element in elements:
        pixels = element.findall("{*}Pixels")[0]
        lengths = {
            a: int(pixels.attrib[f"Size{a}"]) for a in pixels.attrib["DimensionOrder"][:1:-1]
        }
        samples = [int(each.get("SamplesPerPixel", 1)) for each in pixels.iterfind("{*}Channel")]
        lengths["C"] //= samples[0] if samples else 1
        runs = []
        for data in pixels.findall("{*}TiffData"):
            link = data.find("{*}UUID")
            names = ("", "") if link is None else (link.text or "", link.get("FileName", ""))
            first = [int(data.get(f"First{axis}", 0)) for axis in lengths]
            if all(0 <= at < length for at, length in zip(first, lengths.values(), strict=True)):
                plane = int(np.ravel_multi_index(first, tuple(lengths.values())))
                count = data.get("PlaneCount") or data.get("NumPlanes") or int("IFD" in data.attrib)
                file = _Reference(names[0].strip(), names[1])
                runs.append((file, int(data.get("IFD", 0)), plane, int(count) or None))
        pixels[:] = [each for each in pixels if not each.tag.endswith("TiffData")]
        root = Element(document.tag)
        root.extend([*common, element])
        images.append(_Image(root, lengths, runs))
    return images


def _locate(
    files: Iterable[_Reference], path: Path, uuid: str, holder: Path
) -> dict[_Reference, Path | None]:
    """Where each file is. Its UUID decides, since names are changed and are used again."""
    places: dict[_Reference, Path | None] = {}
    files, renamed = list(files), None
    # Some writers give every file of a set the same UUID.
    is_unique = len({file.uuid for file in files}) == len(files)
    for file in files:
        names = file.name, _base_name(file.name)
        named = next((path.parent / n for n in names if os.path.isfile(path.parent / n)), None)
        if not any(file):
            places[file] = holder
        elif is_unique and uuid and file.uuid == uuid:
            places[file] = path
        elif named and (_uuid_of(named) in (file.uuid, "") or not (file.uuid and is_unique)):
            places[file] = named
        elif len(files) == 1 and not uuid and holder == path:
            places[file] = path
        else:
            renamed = _by_uuid(path.parent) if renamed is None else renamed
            places[file] = renamed.get(file.uuid) if file.uuid and is_unique else None
    return places


def _by_uuid(folder: Path) -> dict[str, Path]:
    files = (p for p in visible_in(folder) if _TIFF_NAME.fullmatch(p.name) or p.suffix == ".ome")
    return {_uuid_of(path): path for path in files if path.is_file()}


def _version(path: Path) -> tuple[int, ...]:
    stat = path.stat()
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _uuid_of(path: Path) -> str:
    """Empty for a file that has none, or is damaged: reading its pages will then say so."""
    with suppress(ConvinvError), refusing_damage(path.name):
        return _cached_uuid(path, _version(path))
    return ""


@lru_cache(maxsize=2**14)
def _cached_uuid(path: Path, version: tuple[int, ...]) -> str:
    return _uuid_in(xml_of(path))


@lru_cache(maxsize=2**14)
def _pages(path: Path, version: tuple[int, ...]) -> list[_Page]:
    with refusing_damage(path.name), open_tiff(path) as file:
        pages = check_length(path, file)
        return [_Page(p.offset, p.shape, np.dtype(p.dtype), p.axes, block_shape(p)) for p in pages]


def _dataset(image: _Image, index: int, places: dict[_Reference, Path | None]) -> Dataset:
    name, title = f"series {index}", image.root[-1].get("Name", "")
    files = tuple(dict.fromkeys(path for run in image.runs if (path := places[run[0]])))
    try:
        dataset = _assembled(image, places, files)
    except ConvinvError as error:
        dataset = unreadable(name, str(error))
    return replace(dataset, name=name, aliases=(str(index), title), files=files, named=True)


def _assembled(
    image: _Image, places: dict[_Reference, Path | None], files: tuple[Path, ...]
) -> Dataset:
    """The planes that are there, if they make a block with no gap in time or depth."""
    total = math.prod(image.lengths.values())
    try:
        pages = {path: _pages(path, _version(path)) for path in files}
    except ConvinvError as error:
        raise ConvinvError(f"cannot be read. {error}") from error
    planes: dict[int, tuple[Path, _Page]] = {}
    for file, ifd, first, count in image.runs:
        if path := places[file]:
            run = pages[path][ifd : count and ifd + count][: total - first]
            planes |= {first + i: (path, page) for i, page in enumerate(run)}
    order = sorted(planes)
    indices = np.unravel_index(np.array(order, int), tuple(image.lengths.values()))
    held = {axis: np.unique(at).tolist() for axis, at in zip(image.lengths, indices, strict=True)}
    is_block = planes and math.prod(map(len, held.values())) == len(planes)
    if not is_block or any(held[a][-1] - held[a][0] >= len(held[a]) for a in "TZ"):
        absent = next((f" ({run[0].name})" for run in image.runs if not places[run[0]]), "")
        raise ConvinvError(
            f"lists {total} planes, and {total - len(planes)} are missing{absent}: {_CURE}"
        )
    page = planes[order[0]][1]
    if any((each.shape, each.dtype) != (page.shape, page.dtype) for _, each in planes.values()):
        raise ConvinvError("has planes that differ in size or type: export the set again.")
    stack = {axis: len(at) for axis, at in held.items() if len(at) > 1}
    paths = np.array([planes[i][0] for i in order], object).reshape(*stack.values() or [()])
    offsets = np.reshape([planes[i][1].offset for i in order], paths.shape)
    dataset = Dataset(
        "",
        (*paths.shape, *page.shape),
        page.dtype,
        partial(_read, paths, offsets, page.dtype),
        ("".join(stack) + page.axes).replace("S", "C").lower(),
        chunks=(1,) * len(stack) + page.block,
    )
    if len(planes) == total:
        return ome.described(dataset, _whole_xml(image), 0)
    parts = (
        f"{AXIS_NAMES[axis.lower()]} {_listed(at)} of {image.lengths[axis]}"
        for axis, at in held.items()
        if len(at) < image.lengths[axis]
    )
    note = (
        f"Read only {' and '.join(parts)}, counted from 0: the other planes are missing. For the "
        f"whole image, {_CURE}"
    )
    dataset = ome.described(dataset, _part_xml(image, held), 0)
    return replace(dataset, notes=(*dataset.notes, note))


def _listed(indices: list[int]) -> str:
    is_range = 2 < len(indices) == indices[-1] - indices[0] + 1
    return f"{indices[0]} to {indices[-1]}" if is_range else ", ".join(map(str, indices))


@lru_cache(maxsize=2**10)
def _whole_xml(image: _Image) -> str:
    return ElementTree.tostring(image.root, "unicode")


def _part_xml(image: _Image, held: dict[str, list[int]]) -> str:
    """The XML of an image that has only the indices `held` on each axis."""
    root = ElementTree.fromstring(_whole_xml(image))
    pixels = root[-1].findall("{*}Pixels")[0]
    numbers = {axis: {old: new for new, old in enumerate(at)} for axis, at in held.items()}
    channels = [each for i, each in enumerate(pixels.findall("{*}Channel")) if i in numbers["C"]]
    planes = []
    for plane in map(copy, pixels.findall("{*}Plane")):
        place = {f"The{a}": numbers[a].get(int(plane.get(f"The{a}", 0))) for a in held}
        if None not in place.values():
            plane.attrib |= {key: str(at) for key, at in place.items()}
            planes.append(plane)
    pixels[:] = channels + planes
    for axis, at in held.items():
        samples = int(pixels.attrib[f"Size{axis}"]) // image.lengths[axis]
        pixels.set(f"Size{axis}", str(len(at) * samples))
    return ElementTree.tostring(root, "unicode")


def _read(paths: np.ndarray, offsets: np.ndarray, dtype: np.dtype, window: Window) -> np.ndarray:
    outer: Any = (*window[: paths.ndim], ...)
    inner = window[paths.ndim :]
    block = np.empty([part.stop - part.start for part in window], dtype)
    planes, wanted = block.reshape(-1, *block.shape[paths.ndim :]), offsets[outer].ravel()
    by_file: dict[Path, list[int]] = {}
    for index, path in enumerate(paths[outer].flat):
        by_file.setdefault(path, []).append(index)
    for path, indices in by_file.items():
        with refusing_damage(path.name):
            every = slice(0, len(indices))
            planes[indices] = read_pages(path, wanted[indices], dtype, (every, *inner))
    return block
