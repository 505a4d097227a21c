"""The files that operating systems and file servers leave among the user's own."""

import re
from collections.abc import Iterable
from pathlib import Path

_FOLDERS = {
    "__macosx",
    "@eadir",
    ".appledouble",
    "$recycle.bin",
    "#recycle",
    "system volume information",
    "lost+found",
}
_FILES = re.compile(
    r"\._.*|\.ds_store|\.directory|(eh)?thumbs\.db|desktop\.ini|icon\r"
    r"|.*[:\uf03a](zone\.identifier|encryptable|com\.(apple|dropbox)\..*)|.*@syno(eastream|resource)",
    re.IGNORECASE,
)


def is_side_file(path: Path) -> bool:
    """Whether `path` is such a file, or is or lies in a folder of them."""
    return bool(_FILES.fullmatch(path.name)) or any(p.lower() in _FOLDERS for p in path.parts)


def without_side_files(paths: Iterable[Path]) -> list[Path]:
    """A list, as from a glob, without side files. One that has nothing else was meant as it is."""
    given = list(paths)
    return [path for path in given if not is_side_file(path)] or given


def visible_in(folder: Path) -> list[Path]:
    """What a folder holds, without hidden files and side files."""
    inside = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(path for path in inside if not is_side_file(Path(path.name)))
