"""Writes that either finish or leave the old file whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_convinv.errors import ConvinvError


@contextmanager
def atomic_path(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[Path]:
    """Give a path at which to create a file or a folder, and move it to `path` on success.

    The temporary path has the same name, inside a hidden folder beside `path`, so libraries that
    choose a format by the name behave as they would on `path`. Missing parent folders are made.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not overwrite and target.exists():
        raise ConvinvError(f"{path} exists: choose another name, or overwrite it (--overwrite).")
    staging = target.with_name(f".convinv-{secrets.token_hex(6)}.partial")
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
