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
    earlier_headers,
    fingerprint,
    header_of,
    layout_text,
    runs_foreign_code,
    values_fingerprint,
)
from napari_convinv.batch.items import Item, images_to_solve, open_named
from napari_convinv.batch.opening import Series, open_series, selection_of
from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.receipts import Origin, Receipt, origins_in, place_of
from napari_convinv.batch.tasks import BatchInputs, Failure, Progress
from napari_convinv.batch.upgrade import upgrade_receipt
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.sources import SeenImages
from napari_convinv.pipeline.inputs import Inputs, resolve_inputs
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
        seen = SeenImages()
        for count, (name, source) in enumerate(self._sources.items()):
            looking = Progress("Checking the files", count, len(self._sources), name)
            yield looking
            try:
                datasets = images_to_solve(source, self._shared, seen)
            except Exception as error:
                entries.append(failed(name, Failure.of(error)))
                continue
            for dataset in datasets:
                title = name if dataset is None else f"{name}_{file_name(dataset)}"
                entries += yield from self._image(title, source, dataset, looking)
        return entries

    def _image(
        self, name: str, source: Path | None, dataset: str | None, looking: Progress
    ) -> Generator[Progress, None, list[Entry | Progress]]:
        shared, origins = self._shared, []
        try:
            named = open_named(source, dataset, shared)
            series = Series(named) if named else open_series(source, dataset, shared)
            place = place_of(source, self._folder), selection_of(dataset, shared).dataset
            frames = []
            for time in range(1 if named else len(series.cube.data)):
                frames.append(named or series.at(time))
                origins.append(Origin(name, *place, time, values_fingerprint(frames[-1].data)))
                yield looking
            headers = [header_of(series.cube), *(earlier_headers(series.cube) if source else ())]
        except Exception as error:
            return [failed(name, Failure.of(error))]
        name = self._names.choose(name, origins, self._options.overwrite)
        entries: list[Entry | Progress] = []
        for measured, origin in zip(frames, origins, strict=True):
            stem = f"{name}_t{origin.time:04d}" if len(frames) > 1 else name
            receipt = Receipt(self._folder, "", replace(origin, name=name), self._options.overwrite)
            item = Item(stem, source, origin.time, "", receipt, bool(named), dataset)
            entries += self._variants(item, measured, headers)
            yield looking
        return entries

    def _variants(
        self, item: Item, measured: Cube, headers: list[str]
    ) -> Iterator[Entry | Progress]:
        """`item` under each variant of the settings, with its name and its receipt complete."""
        options, shared, origin = self._options, self._shared, item.receipt.origin
        for label, asked in shared.variants.items():
            title = "_".join(filter(None, (item.name, file_name(label))))
            try:
                inputs = resolve_inputs(*shared.arguments(measured, label))
                plan = plan_chunks(inputs.axes, inputs.blurs[0], inputs.settings, options.chunking)
                usual = "ome.zarr" if plan.is_tiled and not plan.has_slabs else "ome.tif"
                ending = usual if options.format == "auto" else options.format
                rest = layout_text(plan), *_revisions(asked, inputs, plan, item.is_named)
                keys = [fingerprint(self._keys[label], origin.values, h, *rest) for h in headers]
                receipt = replace(
                    item.receipt, result=self._folder / f"{title}.{ending}", key=keys[0]
                )
                if not options.overwrite and (saved := receipt.saved().key) in keys[1:]:
                    receipt = replace(receipt, key=saved)
                yield self._settle(replace(item, name=title, variant=label, receipt=receipt), plan)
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


def _revisions(asked: Settings, inputs: Inputs, plan: Plan, is_named: bool) -> list[Any]:
    """What else decides a result. Usually nothing does, and earlier releases' keys stay valid."""
    used = inputs.settings
    # Release 0.2.0 took the channels' PSFs in their file's order.
    found: list[Any] = [
        each.code for each in inputs.diagnostics if each.code == "psf-channel-order"
    ]
    for name in ("boundary", "noise", "gain", "magnification"):
        if getattr(used, name) not in (getattr(asked, name), None):
            found.append((name, getattr(used, name)))
    # Release 0.2.0 corrected such tiles wrongly, so its work on them is done again.
    has_corrections = used.flat is not None or isinstance(used.calibrate, np.ndarray)
    if is_named and plan.is_tiled and not plan.has_slabs and has_corrections:
        found.append("corrected whole")
    return found
