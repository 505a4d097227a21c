"""The record, beside a batch's results, of what each was made from and of what was written."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from napari_convinv.atomic import atomic_path
from napari_convinv.batch.fingerprint import fingerprint, stored_files
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection, check_target
from napari_convinv.io.reading import extract
from napari_convinv.io.sources import open_source
from napari_convinv.io.writing import save

_VERSION = 2
_HIDDEN = ".convinv"


@dataclass(frozen=True)
class Origin:
    """One stack of measurements, as a receipt remembers it."""

    name: str = ""
    """What the names of its source's results begin with."""
    place: str = ""
    """Its file, from the results' folder. Empty for measurements in memory."""
    dataset: str | int | None = None
    time: int = 0
    values: str = ""
    """The fingerprint of its values."""

    def succeeds(self, earlier: "Origin", folder: Path) -> bool:
        """Whether this is the same file, the same values in memory, or a file that has moved."""
        if self.place and (self.place, self.dataset) == (earlier.place, earlier.dataset):
            return True
        both_exist = self.place and earlier.place and (folder.resolve() / earlier.place).exists()
        return self.values == earlier.values and (self.place == earlier.place or not both_exist)


def place_of(source: Path | None, folder: Path) -> str:
    """Relative, so that it stays true when a project is moved or mounted elsewhere."""
    if source is None:
        return ""
    with suppress(ValueError):  # Windows has no path from one drive to another.
        return Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    return source.resolve().as_posix()


class Saved(NamedTuple):
    """What a receipt's file says. Version 1 has the key alone."""

    version: int = _VERSION
    key: str | None = None
    """The fingerprint of the inputs and settings of the finished result."""
    contents: str | None = None
    """The fingerprint of that result's bytes."""
    origin: Origin | None = None
    pending: str | None = None
    """The key of a result that is on its way, and may already be in place."""


@dataclass(frozen=True)
class Receipt:
    """A result's file, and the fingerprint of the inputs and settings that it should come from."""

    result: Path
    key: str
    origin: Origin = field(default_factory=Origin)
    overwrite: bool = False

    @property
    def folder(self) -> Path:
        """Holds the receipt, and the tiles of an unfinished image."""
        return self.result.parent / _HIDDEN / self.result.name

    @property
    def file(self) -> Path:
        return self.folder / "receipt.json"

    @property
    def scratch(self) -> Path:
        """The place for work in progress, which other inputs or settings never find."""
        return self.folder / f"tiles-1-{self.key[:16]}"

    def saved(self) -> Saved:
        """What the receipt says now. One that is missing or damaged says nothing."""
        try:
            found = json.loads(self.file.read_bytes())
            if found["version"] in (1, _VERSION):
                origin = found.pop("origin", None)
                return Saved(**found, origin=origin and Origin(**origin))
        except (OSError, ValueError, KeyError, TypeError):
            return Saved()
        raise ConvinvError(
            f"{self.result.name} was made by a newer release: update napari-convinv, or "
            "replace it (--overwrite)."
        )

    def is_done(self) -> bool:
        """Whether the file is the result asked for, byte for byte as it was written."""
        saved = self.saved()
        return saved.key == self.key and saved.contents == fingerprint(self.result)

    def check(self) -> None:
        """Refuse to replace anything but an untouched result of the same measurements."""
        check_target(self.result)
        if self.overwrite:
            return
        saved, cure = self.saved(), "move it, choose another folder, or replace it (--overwrite)."
        if saved == Saved():
            check_target(self.result, overwrite=False)
        if not any(file.stat().st_size for file in stored_files(self.result).values()):
            return
        if not (saved.origin and self.origin.succeeds(saved.origin, self.result.parent)):
            raise ConvinvError(
                f"{self.result} exists, and is not known to come from these measurements: {cure}"
            )
        if saved.contents != fingerprint(self.result) and not self._holds(saved.pending):
            raise ConvinvError(f"{self.result} exists, and is not what a batch wrote there: {cure}")

    def claim(self) -> None:
        """Say that this result is on its way. A kill then leaves what a rerun may replace."""
        self.check()
        contents = fingerprint(self.result)
        self._save(Saved(contents=contents, origin=self.origin, pending=self.key))

    def write(self, cube: Cube) -> tuple[str, ...]:
        """Save the result, unless its place has been taken, and say what its format lacks."""
        self.claim()
        record = cube.metadata["record"] | {"batch_key": self.key}
        dropped = save(self.result, replace(cube, metadata=cube.metadata | {"record": record}))
        self.sign()
        return dropped

    def sign(self) -> None:
        """Record the file that is there as this receipt's result."""
        self._save(Saved(key=self.key, contents=fingerprint(self.result), origin=self.origin))

    def peek(self) -> Cube | None:
        """The file that is there, not yet read, if it can be opened."""
        try:
            return extract(open_source(self.result), Selection(), lazy=True)
        except ConvinvError:
            return None

    def clear_scratch(self, keep_own: bool = False) -> None:
        """Delete work in progress: all of it, or only that of other inputs and settings."""
        for folder in self.folder.glob("tiles-*"):
            if not (keep_own and folder == self.scratch):
                shutil.rmtree(folder, ignore_errors=True)

    def _holds(self, key: str | None) -> bool:
        return key is not None and record_of(self.peek()).get("batch_key") == key

    def _save(self, saved: Saved) -> None:
        with atomic_path(self.file) as temporary:
            temporary.write_text(json.dumps(saved._asdict(), default=asdict) + "\n")


def record_of(result: Cube | None) -> dict[str, Any]:
    """How a saved result says that it was made."""
    return result.metadata.get("record", {}) if result else {}


def origins_in(folder: Path) -> Iterator[Origin]:
    """Where the results in `folder` come from, and the images there that are half done."""
    for hidden in (folder / _HIDDEN).glob("*"):
        receipt = Receipt(folder / hidden.name, "")
        with suppress(ConvinvError):
            origin = receipt.saved().origin
            if origin and (receipt.result.exists() or any(hidden.glob("tiles-*"))):
                yield origin
