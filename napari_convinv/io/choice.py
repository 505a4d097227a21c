"""Which array of a file is meant, and which of its axes is which. No guess goes unannounced."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_convinv.cube import AXIS_NAMES
from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Dataset, Standing, times

_ROLE_NAMES = {
    "psf": r"psfs?|psf_?bank|kernels?",
    "measurements": r"meas|measurements?",
    "scene": r"scene|truth",
}


class AmbiguityError(ConvinvError):
    """The file has several readings, and an option picks one."""


def listed(datasets: Sequence[Dataset]) -> str:
    """The names and shapes of some candidates."""
    names = [f"{each.name!r} ({times(each.shape) or 'unread'})" for each in datasets[:12]]
    return ", ".join(names) + (f" and {len(datasets) - 12} more" if len(datasets) > 12 else "")


def named_for(dataset: Dataset, role: str | None) -> bool:
    """Whether the array's name says that it has this role."""
    names = (re.split("[/.]", name)[-1] for name in (dataset.name, *dataset.aliases))
    return role is not None and any(re.fullmatch(_ROLE_NAMES[role], n, re.I) for n in names)


def choose_dataset(
    source: str, datasets: Sequence[Dataset], name: str | int | None, role: str | None = None
) -> tuple[Dataset, tuple[str, ...]]:
    """The array called `name`, or else the only sensible one, with a note if there were others."""
    chosen, notes = _choose(source, datasets, name, role)
    if chosen.fault:
        raise ConvinvError(f"{source}: {chosen.name!r} {chosen.fault}")
    return chosen, notes


def _choose(
    source: str, datasets: Sequence[Dataset], name: str | int | None, role: str | None
) -> tuple[Dataset, tuple[str, ...]]:
    if name is not None:
        wanted = str(name).strip("/")
        for fold in (str, str.lower):
            for dataset in datasets:
                if fold(wanted) in map(fold, (dataset.name, *dataset.aliases)):
                    return dataset, ()
        raise ConvinvError(f"{source} has no dataset {name!r}: choose from {listed(datasets)}.")
    best = max(each.standing for each in datasets)
    rivals = [each for each in datasets if each.standing == best]
    if len(rivals) == 1 and best == Standing.MAIN and (rivals[0].stamp or role is None):
        return rivals[0], () if rivals[0].stamp else _others(rivals[0], datasets, "the main array")
    stacks = [each for each in rivals if each.depth > 2]
    flat = max((each.nbytes for each in rivals if each.depth <= 2), default=0)
    reasons = {
        f"named as the {role}": [each for each in datasets if named_for(each, role)],
        "the main array": rivals,
        "the only stack with wavelengths": [each for each in stacks if each.spectrum],
        # A matrix larger than the only stack may well be the cube, with its pixels in a line.
        "the only stack of images": stacks if all(s.nbytes >= flat for s in stacks) else [],
        "the only stack of planes": [e for e in stacks if role == "psf" and "stacked" in e.name],
    }
    for reason, found in reasons.items():
        if len(found) == 1:
            return found[0], _others(found[0], datasets, reason)
    fault = next((f" {each.name!r} {each.fault}" for each in rivals if each.fault), "")
    raise AmbiguityError(
        f"{source} holds several arrays: {listed(sorted(rivals, key=lambda each: -each.depth))}. "
        f"Choose one with dataset= (--dataset).{fault}"
    )


def _others(chosen: Dataset, datasets: Sequence[Dataset], reason: str) -> tuple[str, ...]:
    others = [each for each in datasets if each is not chosen and each.standing]
    if not others:
        return ()
    return (f"Read {chosen.name!r}, {reason}; set dataset to read {listed(others)}.",)


@dataclass(frozen=True)
class AxisLayout:
    """The part that each axis of a dataset plays. Any axis not named here has length 1."""

    outer: tuple[int, ...]
    """Axes beyond the bands, such as time or measurement, slowest first."""
    band: int | None
    rows: int
    cols: int
    notes: tuple[str, ...] = ()


def describe_axes(dataset: Dataset) -> list[str]:
    """Each axis as ``1 (bands, 16 long)``."""
    letters = dataset.axes or "?" * len(dataset.shape)
    names = [f"{AXIS_NAMES[letter]}, " if letter in AXIS_NAMES else "" for letter in letters]
    return [f"{i} ({names[i]}{length} long)" for i, length in enumerate(dataset.shape)]


def choose_layout(
    source: str, dataset: Dataset, band_axis: int | None, bank: bool, every: bool = False
) -> AxisLayout:
    """Sort the axes.

    Axes of length 1 count with `every`, and with `bank`, since they tell K x 1 from 1 x S.
    """
    shape, count = dataset.shape, len(dataset.shape)
    axes = dataset.axes or "?" * count
    band, notes = _known_band(source, dataset, band_axis), []
    if "y" in axes and "x" in axes and band not in (axes.index("y"), axes.index("x")):
        rows, cols, guessed = axes.index("y"), axes.index("x"), False
    else:
        free = [i for i in range(count) if i != band]
        if not (bank and count in (4, 6)):
            for i in free[::-1] if dataset.bands_last else free[:]:
                if shape[i] == 1 and len(free) > 2:
                    free.remove(i)
        free = [i for i in free if axes[i] not in "tz"] if axes.count("?") >= 2 else free
        rows, cols = free[:2] if dataset.bands_last else free[-2:]
        guessed = band is None and len(free) > 2
        if guessed and not _habit_fits(dataset, free, rows, cols, bank):
            raise AmbiguityError(
                f"{source} does not say which axis of {dataset.name!r} ({times(shape)}) holds the "
                f"bands: choose {' or '.join(describe_axes(dataset))} with band_axis= "
                "(--band-axis)."
            )
    stack = [i for i in range(count) if i not in (rows, cols)]
    stack = stack[::-1] if dataset.bands_last else stack
    if not (every or (bank and len(stack) in (2, 4) and set(axes) <= set("?cyx"))):
        stack = [i for i in stack if shape[i] > 1 or (i == band and band_axis is not None)]
    if band not in stack:
        band = stack[-1] if stack else None
        guessed = guessed or (len(stack) > 1 and all(axes[i] == "?" for i in stack))
    outer = tuple(i for i in stack if i != band)
    if guessed:
        names = {rows: "rows", cols: "cols", band: "bands"} | dict.fromkeys(outer, "measurements")
        order = ", ".join(names.get(i, "1") for i in range(count))
        notes.append(
            f"Assumed that the axes ({times(shape)}) are ({order}), as is usual in this format: "
            "set band_axis if they are not."
        )
    return AxisLayout(outer, band, rows, cols, tuple(notes))


def _known_band(source: str, dataset: Dataset, band_axis: int | None) -> int | None:
    """The band axis as the user, a label or the number of wavelengths gives it."""
    count = len(dataset.shape)
    if band_axis is not None:
        if count == 2 and band_axis in (0, 2, -1):
            return None
        if count == 2 or not -count <= band_axis < count:
            raise ConvinvError(
                f"band_axis cannot be {band_axis} for {source} ({times(dataset.shape)}): "
                + (f"give 0 to {count - 1}." if count > 2 else "leave it out for a single image.")
            )
        return band_axis % count
    if count == 2:
        return None
    for band in "ck":
        if labelled := [i for i, letter in enumerate(dataset.axes) if letter == band]:
            return max(labelled, key=lambda i: dataset.shape[i] > 1)
    if dataset.spectrum:
        fitting = [
            i
            for i, length in enumerate(dataset.shape)
            if length == dataset.spectrum.values.size and dataset.axes[i : i + 1] in ("", "?")
        ]
        return fitting[0] if len(fitting) == 1 else None
    return None


def _habit_fits(dataset: Dataset, free: list[int], rows: int, cols: int, bank: bool) -> bool:
    """Whether nothing in the shape speaks against the format's usual order."""
    shape = dataset.shape
    others = [shape[i] for i in free if i not in (rows, cols)]
    if dataset.bands_last:
        # Bands first is as likely when the last two axes match, or an inner axis is missing.
        squeezed = rows != 0 or cols != 1
        return not squeezed and (shape[rows] == shape[cols] or shape[free[-1]] != shape[free[-2]])
    smaller = max(others) < min(shape[rows], shape[cols])
    return shape[rows] == shape[cols] or smaller or (bank and shape[free[0]] != shape[free[1]])
