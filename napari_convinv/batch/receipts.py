"""The record, beside a batch's results, of what each was made from."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

from napari_convinv.atomic import atomic_path
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import check_target, write_cube

_VERSION = 1


@dataclass(frozen=True)
class Receipt:
    """A result's file, and the fingerprint of the inputs and settings that it should come from."""

    result: Path
    key: str

    @property
    def folder(self) -> Path:
        """Holds the receipt, and the tiles of an unfinished image."""
        return self.result.parent / ".convinv" / self.result.name

    @property
    def scratch(self) -> Path:
        """The place for work in progress, which other inputs or settings never find."""
        return self.folder / f"tiles-{_VERSION}-{self.key[:16]}"

    def is_done(self) -> bool:
        """Whether the file is the result asked for."""
        return self.result.exists() and self._saved_key() == self.key

    def check(self, overwrite: bool) -> None:
        """Refuse to replace a file that no batch wrote."""
        check_target(self.result, overwrite or (self.folder / "receipt.json").exists())

    def write(self, cube: Cube) -> None:
        """Save the result. A kill at any moment leaves a file that a rerun may replace."""
        self._save_key(None)
        write_cube(self.result, cube)
        self._save_key(self.key)

    def clear_scratch(self, keep_own: bool = False) -> None:
        """Delete work in progress: all of it, or only that of other inputs and settings."""
        for folder in self.folder.glob("tiles-*"):
            if not (keep_own and folder == self.scratch):
                shutil.rmtree(folder, ignore_errors=True)

    def _saved_key(self) -> str | None:
        try:
            saved = json.loads((self.folder / "receipt.json").read_bytes())
            version, key = saved["version"], saved["key"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        if version != _VERSION:
            raise ConvinvError(
                f"{self.result.name} was made by a newer release: update napari-convinv, or "
                "replace it (--overwrite)."
            )
        return key

    def _save_key(self, key: str | None) -> None:
        with atomic_path(self.folder / "receipt.json") as temporary:
            temporary.write_text(json.dumps({"version": _VERSION, "key": key}) + "\n")
