"""What the numbers in the names of a run of files say: their order, their grid and their gaps."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from napari_convinv.io import formats

_DIGITS = r"(?<![\d.])\d+\.\d+(?=[ _]?[^\W\d]|[_.][^\W\d]|_\d|$)|\d+"
_SIGNED = re.compile(rf"([-+\u2212]?)({_DIGITS})")
_AXIS_WORDS = {
    "t": "t|tp|time|timepoint|frame",
    "c": "c|ch|chan|channel|w",
    "z": "z|slice|plane|zslice",
    "p": "p|s|xy|pos|position|site|fov|field|tile|series",
}


class Counter(NamedTuple):
    """A number that varies from name to name."""

    word: str
    """The letters just before it."""
    values: list[float]

    @property
    def letter(self) -> str:
        """The axis that `word` names: t, c, z, p for stage position, or else ?."""
        return next((a for a, words in _AXIS_WORDS.items() if re.fullmatch(words, self.word)), "?")


def natural_key(path: Path) -> list[tuple[float, str]]:
    """Sorts ``b2`` before ``b10``, and ``0.45um`` before ``0.5um``."""
    parts = re.split(f"({_DIGITS})", str(path).casefold())
    return [(float(part), "") if i % 2 else (0, part) for i, part in enumerate(parts)]


def _pattern(path: Path) -> str:
    return _SIGNED.sub("#", _stem(path))


def _stem(path: Path) -> str:
    return re.sub(r"(\.[^\W\d]\w{0,4}){1,2}$", "", path.name).casefold()


def is_one_run(paths: Sequence[Path]) -> bool:
    """Whether there are several names, and they differ in their numbers and endings alone."""
    return len(set(map(_pattern, paths))) == 1 < len(set(map(_stem, paths))) == len(paths)


def _columns(paths: Sequence[Path]) -> list[list[float]]:
    return [each.values for each in _varying(paths)]


def counters(paths: Sequence[Path]) -> list[Counter]:
    """The independent numbers in the names: no serial number, and none that another implies."""
    found = _varying(paths)
    repeating = [each for each in found if len(set(each.values)) < len(paths)]
    kept: list[Counter] = []
    for each in sorted(repeating, key=lambda each: each.letter == "?"):
        pairs = ((set(zip(each.values, k.values, strict=True)), set(k.values)) for k in kept)
        if not any(len(both) == len(theirs) for both, theirs in pairs):
            kept.append(each)
    return [each for each in found if each in kept]


def _varying(paths: Sequence[Path]) -> list[Counter]:
    """The numbers that vary from name to name. A dash is a minus where it cannot be a hyphen."""
    found = [list(_SIGNED.finditer(_stem(path))) for path in paths]
    if len(set(map(len, found))) > 1:
        return []
    columns = []
    for matches in zip(*found, strict=True):
        before = matches[0].string[: matches[0].start()]
        signed = len({each[1] for each in matches}) > 1 or before.endswith(("_", "=", "("))
        values = [float(m[2]) * (-1 if signed and m[1].strip("+") else 1) for m in matches]
        word = re.search(r"([^\W\d_]+)[_ =]?$", before)
        columns.append(Counter(word[1] if word else "", values))
    return [column for column in columns if len(set(column.values)) > 1]


def in_order(files: Iterable[Path]) -> list[Path]:
    """In natural order, with ``z_-2`` before ``z_-1`` and ``z_0``."""
    paths = sorted(files, key=natural_key)
    if is_one_run(paths) and len({path.parent for path in paths}) == 1:
        columns = _columns(paths)
        return [paths[i] for i in sorted(range(len(paths)), key=lambda i: [c[i] for c in columns])]
    return paths


def grid_rows(paths: Sequence[Path]) -> int | None:
    """The number of measurements, when names such as ``psf_1_2`` fill a grid."""
    counts = [len(set(column)) for column in _columns(paths)]
    return counts[0] if len(counts) == 2 and counts[0] * counts[1] == len(paths) else None


def omissions(taken: Sequence[Path], folder: Sequence[Path]) -> tuple[str, ...]:
    """A note on the files of a `folder` that may belong with those `taken`, or on a gap in them."""
    stems, patterns = set(map(_stem, taken)), set(map(_pattern, taken))
    others = [path for path in folder if _stem(path) not in stems]
    left = [p.name for p in others if _pattern(p) in patterns or formats.by_suffix(p) == "picture"]
    if left:
        names = ", ".join(left[:5]) + " and more" * (len(left) > 5)
        return (f"Left out {names}: list the files to choose them.",)
    columns = _columns(taken) if folder else []
    if len(columns) == 1 and all(number.is_integer() for number in columns[0]):
        first, last = int(min(columns[0])), int(max(columns[0]))
        if len(taken) < last - first + 1 < 1.5 * len(taken):
            absent = min(set(range(first, last)).difference(columns[0]))
            return (f"The files count from {first} to {last}, and there is no number {absent}.",)
    return ()
