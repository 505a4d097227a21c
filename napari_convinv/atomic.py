"""Writes that either finish or leave the old file whole."""

import hashlib
import os
import platform
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from napari_convinv.errors import ConvinvError

_STAGING = re.compile(r"\.convinv-(?:(?P<machine>\w{8})-(?P<pid>\d{1,9})-)?[0-9a-f]{12}\.partial")
_ABANDONED_SECONDS = 24 * 3600
_NAMES_LISTED_A_SAVE = 100
_saves_to_skip: dict[Path, int] = {}


@contextmanager
def atomic_path(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[Path]:
    """Give a path at which to create a file or a folder, and move it to `path` on success.

    The temporary path has the same name, inside a hidden folder beside `path`, so libraries that
    choose a format by the name behave as they would on `path`. Missing parent folders are made.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not overwrite and target.exists():
        raise ConvinvError(f"{path} exists: choose another name, or overwrite it (--overwrite).")
    _clear_now_and_then(target.parent)
    staging = target.with_name(
        f".convinv-{_machine()}-{os.getpid()}-{secrets.token_hex(6)}.partial"
    )
    try:
        staging.mkdir(parents=True)
        temporary = staging / target.name
        yield temporary
        _flush(temporary)
        _replace(temporary, target, staging.with_suffix(".previous"))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise ConvinvError(
            f"Cannot write {path} ({cause}): free some space or choose another place."
        ) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _clear_now_and_then(folder: Path) -> None:
    """A large folder is listed less often, so that a save's mean cost does not grow with it."""
    _saves_to_skip[folder] = _saves_to_skip.get(folder, 0) - 1
    if _saves_to_skip[folder] < 0:
        _saves_to_skip[folder] = clear_abandoned(folder) // _NAMES_LISTED_A_SAVE


def clear_abandoned(folder: Path) -> int:
    """Delete what saves that were killed have left in `folder`; return how many names it had.

    A save is over if its process on this machine is gone, or if it has written nothing for a day.
    """
    names = []
    with suppress(OSError):
        names = os.listdir(folder)
        for match in filter(None, map(_STAGING.fullmatch, names)):
            import psutil

            staging = folder / match[0]
            gone = match["machine"] == _machine() and not psutil.pid_exists(int(match["pid"]))
            with suppress(OSError):
                if gone or _idle_seconds(staging) > _ABANDONED_SECONDS:
                    shutil.rmtree(staging)
    return len(names)


def _idle_seconds(folder: Path) -> float:
    return time.time() - max(path.stat().st_mtime for path in (folder, *folder.rglob("*")))


@cache
def _machine() -> str:
    """Names the place where process numbers mean what they do here. A container is its own."""
    name = platform.node()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:8]


def _flush(path: Path) -> None:
    """Put the bytes on the disk before the name points to them, or a power cut can lose both."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def _replace(new: Path, target: Path, previous: Path) -> None:
    if not (new.is_dir() and target.is_dir()):
        if target.is_file():
            shutil.copymode(target, new)
        os.replace(new, target)
        return
    # No portable call swaps two folders. A kill between these renames leaves the old one whole
    # under the name `previous`.
    os.replace(target, previous)
    try:
        os.replace(new, target)
    except BaseException:
        os.replace(previous, target)
        raise
    shutil.rmtree(previous, ignore_errors=True)
