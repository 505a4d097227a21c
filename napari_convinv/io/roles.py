"""Several files as one problem: which arrays are the measurements, the PSFs and the rest."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import formats
from napari_convinv.io.dataset import Dataset
from napari_convinv.io.file_names import natural_key
from napari_convinv.io.reading import extract
from napari_convinv.io.selection import Selection
from napari_convinv.io.side_files import visible_in, without_side_files
from napari_convinv.io.sources import SeenImages, Source, band_files, open_source
from napari_convinv.model.axis_inference import usual_axes
from napari_convinv.model.responses import is_response_file

ROLE_TITLES = {
    "measurements": "measurements",
    "psf": "PSF",
    "dark": "dark frame",
    "flat": "flat field",
    "scene_mask": "coded aperture",
    "detector_mask": "detector mask",
    "beads": "beads or stars",
    "truth": "truth",
    "result": "earlier result",
}
MASK_ROLES = ("scene_mask", "detector_mask")
_WORDS = {
    "psf": r"psf|kernel|point.?spread|(?<![a-z])bank(?![a-z])",
    "truth": r"truth",
    "scene_mask": r"coded?.?(aperture|mask)|scene.?mask|cassi.?mask",
    "detector_mask": r"detector.?mask|filter.?array|(?<![a-z])m?[cs]fa(?![a-z])",
    "dark": r"(?<![a-z])darks?(?![a-z]|.(field|sub|corr))",
    "flat": r"(?<![a-z])flat(s|field)?(?![a-z]|.(fielded|corr))",
    "beads": r"(?<![a-z])beads?(?![a-z])|tetra.?speck|(micro|nano|fluo)sphere",
    "measurements": r"(?<![a-z])(meas|raw|blurred|observ)",
}
# An unnamed image may be a PSF if its frame has at most this fraction of the measurements'
# area, or if its flux is this many times as concentrated.
_SMALL_FRAME = 0.3
_CONCENTRATED = 4
# One spot has at least this mean resultant length and this peak over its mean.
_ONE_SPOT, _SPOT_PEAKINESS = 0.6, 8
# A kernel's rim has at most this fraction of its mean intensity, unless it is tiny.
_DARK_RIM = 0.25
_TINY_KERNEL, _LARGEST_KERNEL = 9, 65


@dataclass(frozen=True, eq=False)
class Part:
    """One array among the files, and the role proposed for it: None if it is not used."""

    name: str
    paths: tuple[Path, ...]
    source: Source
    dataset: Dataset
    role: str | None

    @property
    def is_photograph(self) -> bool:
        """Whether it is an image of red, green and blue, and no cube of three bands."""
        dataset = self.dataset
        is_colour = dataset.axes == "yxc" and dataset.shape[-1] == 3 and not dataset.spectrum
        return is_colour and dataset.dtype.kind == "u" and self.role != "psf"

    def read(self) -> Cube:
        """The array, read as its role asks."""
        name = self.dataset.name if len(self.source.datasets) > 1 else None
        is_psf = self.role == "psf"
        shape = [length for length in self.dataset.shape if length > 1]
        unnamed = not (is_psf or self.dataset.named or self.dataset.stamp) and len(shape) in (4, 5)
        axes = usual_axes(shape) if unnamed else None
        selection = Selection(dataset=name, role="psf" if is_psf else None, axes=axes)
        cube = extract(self.source, selection, lazy=False if is_psf else None)
        if unnamed and len(shape) == 4:
            cube = replace(cube, axes=None)  # The PSF will tell what they are.
        return replace(cube, metadata=cube.metadata | {"role": self.role})


def named_role(name: str) -> str | None:
    """The role that the name of a file, an array or a layer suggests."""
    return next((role for role, words in _WORDS.items() if re.search(words, name, re.I)), None)


def peakiness(plane: np.ndarray) -> float:
    """Peak over mean, which tells a PSF from an image of the same size."""
    step = 1 + max(plane.shape) // 512
    light = np.nan_to_num(np.abs(np.asarray(plane[::step, ::step])).astype(float), posinf=0)
    return float(np.ptp(light) / ((light - light.min()).mean() or 1))


def looks_like_psf(plane: np.ndarray, image: np.ndarray) -> bool:
    """Whether a plane that nobody chose or named is plausibly the PSF of the plane `image`.

    It is if it is a small kernel, tiny or with a dark rim; or one spot, in a smaller frame or far
    more concentrated than the image. A spot's power has a long mean resultant on the torus.
    """
    values = np.nan_to_num(np.abs(plane).astype(float), posinf=0)
    values, is_small = values - values.min(), plane.size <= _SMALL_FRAME * image.size
    if is_small and max(plane.shape) <= _LARGEST_KERNEL:
        rim = np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])
        has_no_rim = max(plane.shape) <= _TINY_KERNEL or min(plane.shape) == 1
        if has_no_rim or rim.mean() <= _DARK_RIM * values.mean():
            return True
    power = np.maximum(values - np.median(values), 0) ** 2
    harmonics = (np.fft.fft(power.sum(axis))[:2] for axis in (0, 1))
    is_spot = all(abs(each[-1]) > _ONE_SPOT * abs(each[0]) for each in harmonics)
    least = 0 if is_small else _CONCENTRATED * peakiness(image)
    return is_spot and peakiness(plane) > max(least, _SPOT_PEAKINESS)


def propose_psfs(paths: Sequence[str | os.PathLike[str]]) -> list[Part]:
    """One part for each of some files that hold PSFs, whatever their names. All must be read."""
    parts, unread = _all_parts(paths)
    if unread:
        raise ConvinvError(unread[0])
    files = dict.fromkeys(part.paths for part in parts)
    arrays = ([part for part in parts if part.paths == file] for file in files)
    best = (max(each, key=lambda part: (part.role == "psf", _is_bank(part))) for each in arrays)
    return [replace(part, role="psf") for part in best]


def propose(paths: Sequence[str | os.PathLike[str]]) -> tuple[list[Part], list[str]]:
    """Give a role to the arrays in some files or a folder; no role is given twice.

    What a file records counts first, then its name, then its shape and contents. Numbered single
    images, such as ``frame_1.tif`` and ``frame_2.tif``, are one stack.

    Parameters
    ----------
    paths
        Files, or one folder.

    Returns
    -------
    The parts, and a sentence for each file that could not be read.
    """
    parts, unread = _all_parts(paths)
    return _one_each(_by_contents(parts)), unread


def split_off_responses(paths: Sequence[str | os.PathLike[str]]) -> tuple[Path | None, list[Path]]:
    """A file of response curves among some files or in a folder, if there is one; and the rest."""
    given = list(map(Path, paths))
    is_folder = len(given) == 1 and given[0].is_dir() and not formats.is_zarr(given[0])
    files = visible_in(given[0]) if is_folder else given
    found = next(filter(is_response_file, files), None)
    return found, given if found is None or len(files) == 1 else [f for f in files if f != found]


def _all_parts(paths: Sequence[str | os.PathLike[str]]) -> tuple[list[Part], list[str]]:
    parts, unread, seen = [], [], SeenImages()
    for name, group in _groups(without_side_files(map(Path, paths))):
        try:
            if not seen.covers(group[0].absolute()):
                parts += _parts(name, group, seen)
        except ConvinvError as error:
            unread.append(str(error))
    if not parts:
        raise ConvinvError(" ".join(unread[:3]) or "There is no image here: choose image files.")
    return parts, unread


def _groups(paths: list[Path]) -> Iterator[tuple[str, list[Path]]]:
    """Each file, folder of bands or run of numbered files, with the name that a run shares."""
    folder = paths[0] if len(paths) == 1 and paths[0].is_dir() else None
    if folder and not formats.is_zarr(folder):
        inside = visible_in(folder)
        paths = [p for p in inside if formats.by_suffix(p) or (p.is_dir() and band_files(p))]
    groups: dict[tuple[Path, str, str], list[Path]] = {}
    for path in sorted(paths, key=natural_key):
        is_data = path.suffix.lower() != ".hdr" and formats.by_suffix(path) == "envi"
        if not (is_data and formats.find_header(path) in paths):
            stem = re.sub(r"\d+(\.\d+)?", "", path.stem).strip(" _-.")
            groups.setdefault((path.parent, stem, path.suffix), []).append(path)
    for (parent, stem, _), group in groups.items():
        if len(group) > 1 and _are_planes(group):
            # The folder may also hold a table of their wavelengths.
            yield stem or parent.name, [folder] if folder and len(groups) == 1 else group
        else:
            yield from (("", [path]) for path in group)


def _are_planes(paths: list[Path]) -> bool:
    try:
        first = open_source(paths).datasets[0]
        return not first.files and (first.depth <= 3 or (first.named and bool(first.unfold)))
    except ConvinvError:
        return False


def _parts(name: str, paths: list[Path], seen: SeenImages) -> list[Part]:
    source = open_source(paths)
    name = name or source.stem
    datasets = [each for each in source.datasets if each.standing] or source.datasets[:1]
    if datasets[0].unfold and (positions := datasets[0].series):
        datasets = [each for each in source.datasets if each.name in positions]
    parts, new = [], seen.take(source, datasets)
    if new and all(each.fault and each.files for each in new):
        raise ConvinvError(f"{source.name}: {new[0].name!r} {new[0].fault}")
    for dataset in new:
        recorded = dataset.stamp.get("metadata", {}).get("role")
        recorded = "truth" if recorded == "scene" else recorded
        role = recorded if recorded in ROLE_TITLES else named_role(dataset.name) or named_role(name)
        title = f"{name} {dataset.name}" if len(datasets) > 1 else name
        parts.append(Part(title, tuple(paths), source, dataset, role))
    return parts


def _by_contents(parts: list[Part]) -> list[Part]:
    """Find the measurements and the PSF among the unnamed, if no name has."""
    roles = {part: part.role for part in parts}
    unnamed = [part for part in parts if part.role is None]
    if not (unnamed or "measurements" in roles.values()) and "psf" in roles.values():
        unnamed = [part for part in parts if part.role == "beads"]
    measurements = next((part for part in parts if part.role == "measurements"), None)
    if measurements is None and unnamed:
        measurements = max(unnamed, key=lambda p: (not _is_bank(p), _area(p), -_peakiness(p)))
        roles[measurements] = "measurements"
        unnamed.remove(measurements)
    if measurements is not None and not {"psf", "beads"} & set(roles.values()):
        for part in sorted(unnamed, key=lambda p: (not _is_bank(p), _area(p))):
            small = _area(part) <= _SMALL_FRAME * _area(measurements)
            if (
                _is_bank(part)
                or small
                or _peakiness(part) > _CONCENTRATED * _peakiness(measurements)
            ):
                roles[part] = "psf"
                break
    return [replace(part, role=role) for part, role in roles.items()]


def _one_each(parts: list[Part]) -> list[Part]:
    """Of rivals for a role, keep the one whose name is most like that of the measurements."""
    name = next((part.name for part in parts if part.role == "measurements"), "")

    def likeness(part: Part) -> tuple[bool, int]:
        ours, theirs = (set(re.findall(r"[^\W\d_]+|\d+", each)) for each in (name, part.name))
        return part.name == name, len(ours & theirs)

    kept = {
        role: max((part for part in parts if part.role == role), key=likeness)
        for role in {part.role for part in parts}
    }
    return [part if kept[part.role] is part else replace(part, role=None) for part in parts]


def _is_bank(part: Part) -> bool:
    dataset = part.dataset
    return len(dataset.shape) in (4, 6) and not set(dataset.axes) & set("zt")


def _area(part: Part) -> int:
    return math.prod(sorted(part.dataset.shape)[-2:])


def _peakiness(part: Part) -> float:
    """That of the middle plane, which alone is read."""
    shape = part.dataset.shape
    frame = np.argsort(shape, kind="stable")[-2:]
    window = tuple(
        slice(0, length) if axis in frame else slice(length // 2, length // 2 + 1)
        for axis, length in enumerate(shape)
    )
    return peakiness(part.dataset.read(window).reshape([shape[axis] for axis in sorted(frame)]))
