"""Which measurements a result comes from, and names that keep different ones apart."""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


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


class Names:
    """Gives each source a name in `folder` that the results of no other source have."""

    def __init__(self, folder: Path, earlier: Iterable[Origin], wanted: Iterable[str]) -> None:
        self._folder, self._reserved = folder, {name.casefold() for name in wanted}
        self._owners: defaultdict[str, list[Origin]] = defaultdict(list)
        for origin in earlier:
            self._owners[origin.name.casefold()].append(origin)
        self._numbered: defaultdict[str, list[str]] = defaultdict(list)
        for key in sorted(self._owners.keys() - self._reserved):
            stem, _, number = key.rpartition("-")
            if number.isdecimal():
                self._numbered[stem].append(self._owners[key][0].name)

    def choose(self, wanted: str, series: Sequence[Origin], overwrite: bool) -> str:
        """The name that `series` had before; or else the first free of NAME, NAME-2 and so on."""
        for name in (wanted, *self._numbered[wanted.casefold()]):
            if self._is_own(name, series):
                return name
        numbered = (f"{wanted}-{number}" for number in itertools.count(2))
        others = (name for name in numbered if name.casefold() not in self._reserved)
        names = itertools.chain([wanted], others)
        return next(name for name in names if overwrite or name.casefold() not in self._owners)

    def _is_own(self, name: str, series: Sequence[Origin]) -> bool:
        owners = self._owners.get(name.casefold(), [])
        return bool(owners) and all(
            series[min(owner.time, len(series) - 1)].succeeds(owner, self._folder)
            for owner in owners
        )
