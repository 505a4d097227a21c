"""The file that the answer of a Save dialog stands for."""

import re
from collections.abc import Iterable
from pathlib import Path

from napari_convinv.errors import ConvinvError
from napari_convinv.io import formats
from napari_convinv.io.writing import PICTURE_FORMATS, SAVE_FORMATS

FORMATS = SAVE_FORMATS | PICTURE_FORMATS


def cube_filters(first: str = "OME-TIFF") -> str:
    """Every format that a cube can be saved in, as Qt's filters."""
    titles = dict.fromkeys([first, *FORMATS])
    return ";;".join(f"{title} (*{' *'.join(FORMATS[title])})" for title in titles)


def is_fits(paths: Iterable[str | Path]) -> bool:
    """Whether there are image files among `paths`, and all of them are FITS."""
    return {formats.by_suffix(Path(path)) for path in paths} - {None} == {"fits"}


def chosen_path(path: Path, suggested: str, filters: str, chosen: str) -> Path:
    """`path` with the ending of the `chosen` one of Qt's `filters`, unless one was typed.

    Dialogs differ: some leave the ending of the `suggested` name in place when the type changes.
    """
    usual = _ending(suggested, filters)
    wanted = _endings(chosen) or [usual]
    typed = _ending(path.name, filters)
    if typed and (typed in wanted or typed != usual):
        return path
    path = path.with_name(path.name[: len(path.name) - len(typed)] + wanted[0])
    if path.exists():
        raise ConvinvError(f"{path.name} exists: type its whole name to replace it.")
    return path


def file_stem(name: str) -> str:
    """`name` as every system allows it for a file."""
    return re.sub(r"[^\w\-]+", "_", name).strip("_") or "image"


def _endings(filters: str) -> list[str]:
    return re.findall(r"\*(\.[\w.]+)", filters)


def _ending(name: str, filters: str) -> str:
    fitting = [ending for ending in _endings(filters) if name.lower().endswith(ending)]
    return max(fitting, key=len, default="")
