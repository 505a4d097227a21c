"""Turns a batch's sources into items, and settles those that need no work."""

import itertools
import re
import secrets
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.batch.fingerprint import (
    fingerprint,
    header_of,
    layout_text,
    runs_foreign_code,
    values_fingerprint,
)
from napari_convinv.batch.items import Item, open_named, open_series, stack_at
from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.receipts import Origin, Receipt, origins_in, place_of
from napari_convinv.batch.tasks import BatchInputs, Failure, Progress
from napari_convinv.batch.upgrade import upgrade_receipt
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.pipeline.inputs import resolve_inputs
from napari_convinv.pipeline.plan import Plan, plan_chunks
from napari_convinv.solver.settings import Settings


class Entry(NamedTuple):
    """An item that is still to do."""

    item: Item
    plan: Plan


def file_name(text: str) -> str:
    """`text` in letters that every file system allows."""
    return re.sub(r"[^\w.=+-]+", "_", text)


def failed(name: str, failure: Failure) -> Progress:
    return Progress("", 0, 0, name, "failed", failure.message)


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


class Planner:
    """Plans `sources`, by name, into `folder`. None stands for the measurements in `shared`."""

    def __init__(
        self,
        sources: Mapping[str, Path | None],
        shared: BatchInputs,
        options: BatchOptions,
        folder: Path,
    ) -> None:
        self._sources, self._shared, self._options, self._folder = sources, shared, options, folder
        common = fingerprint(shared.psf.data, header_of(shared.psf), shared.selection)
        self._keys = {
            label: secrets.token_hex() if runs_foreign_code(each) else fingerprint(common, each)
            for label, each in shared.variants.items()
        }
        self._names = Names(folder, origins_in(folder), sources)
        self._taken: set[str] = set()

    def plan(self) -> Generator[Progress, None, list[Entry | Progress]]:
        """Read every source. Return an `Entry` for each item, or the event that ends it."""
        entries: list[Entry | Progress] = []
        selection = self._shared.selection
        for count, (name, source) in enumerate(self._sources.items()):
            looking = Progress("Checking the files", count, len(self._sources), name)
            yield looking
            try:
                named, origins = open_named(source, self._shared), []
                series = named or open_series(source, self._shared)
                place = place_of(source, self._folder), selection.dataset if selection else None
                for time in range(1 if named else len(series.data)):
                    values = values_fingerprint(series.data if named else series.data[time])
                    origins.append(Origin(name, *place, time, values))
                    yield looking
            except Exception as error:
                entries.append(failed(name, Failure.of(error)))
                continue
            name = self._names.choose(name, origins, self._options.overwrite)
            for origin in origins:
                entries += self._variants(source, series, replace(origin, name=name), bool(named))
        return entries

    def _variants(
        self, source: Path | None, series: Cube, origin: Origin, is_named: bool
    ) -> Iterator[Entry | Progress]:
        options, shared = self._options, self._shared
        numbered = len(series.data) > 1 and not is_named
        stem = f"{origin.name}_t{origin.time:04d}" if numbered else origin.name
        measured = series if is_named else stack_at(series, origin.time)
        for label, asked in shared.variants.items():
            title = "_".join(filter(None, (stem, file_name(label))))
            try:
                inputs = resolve_inputs(*shared.arguments(measured, label))
                plan = plan_chunks(inputs.axes, inputs.blurs[0], inputs.settings, options.chunking)
                usual = "ome.zarr" if plan.is_tiled and not plan.has_slabs else "ome.tif"
                ending = usual if options.format == "auto" else options.format
                parts = self._keys[label], origin.values, header_of(series), layout_text(plan)
                key = fingerprint(*parts, *_revisions(asked, inputs.settings, plan, is_named))
                path = self._folder / f"{title}.{ending}"
                receipt = Receipt(path, key, origin, options.overwrite)
                yield self._settle(Item(title, source, origin.time, label, receipt, is_named), plan)
            except Exception as error:
                yield failed(title, Failure.of(error))

    def _settle(self, item: Item, plan: Plan) -> Entry | Progress:
        receipt, path = item.receipt, item.receipt.result
        if item.name.casefold() in self._taken:
            raise ConvinvError(f"Another item's result is also called {item.name}: rename one.")
        self._taken.add(item.name.casefold())
        if not receipt.overwrite:
            upgrade_receipt(item, self._shared, plan)
            if receipt.is_done():
                return Progress("", 0, 0, item.name, "skipped", path=path)
        if item.source and path.exists() and path.samefile(item.source):
            raise ConvinvError(f"The result would replace {path}: choose another output folder.")
        receipt.check()
        return Entry(item, plan)


def _revisions(asked: Settings, used: Settings, plan: Plan, is_named: bool) -> list[Any]:
    """What else decides a result. Usually nothing does, and earlier releases' keys stay valid."""
    found: list[Any] = []
    for name in ("boundary", "noise", "gain", "magnification"):
        if getattr(used, name) not in (getattr(asked, name), None):
            found.append((name, getattr(used, name)))
    # Release 0.2.0 corrected such tiles wrongly, so its work on them is done again.
    has_corrections = used.flat is not None or isinstance(used.calibrate, np.ndarray)
    if is_named and plan.is_tiled and not plan.has_slabs and has_corrections:
        found.append("corrected whole")
    return found
