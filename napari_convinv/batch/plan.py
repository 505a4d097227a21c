"""Turns a batch's sources into items, and settles those that need no work."""

import re
import secrets
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from napari_convinv.batch.fingerprint import (
    fingerprint,
    header_of,
    runs_foreign_code,
    values_fingerprint,
)
from napari_convinv.batch.items import Item, open_named, open_series
from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.origins import Names, Origin, place_of
from napari_convinv.batch.progress import Progress
from napari_convinv.batch.receipts import Receipt, origins_in
from napari_convinv.batch.tasks import Failure, Shared
from napari_convinv.batch.tiles.layout import Layout, choose_layout
from napari_convinv.batch.tiles.named import named_layout
from napari_convinv.batch.upgrade import upgrade
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError


class Entry(NamedTuple):
    """An item that is still to do."""

    item: Item
    layout: Layout | None


def file_name(text: str) -> str:
    """`text` in letters that every file system allows."""
    return re.sub(r"[^\w.=+-]+", "_", text)


def failed(name: str, failure: Failure) -> Progress:
    return Progress("", 0, 0, name, "failed", failure.message)


class Planner:
    """Plans `sources`, by name, into `folder`. None stands for the measurements in `shared`."""

    def __init__(
        self,
        sources: Mapping[str, Path | None],
        shared: Shared,
        options: BatchOptions,
        folder: Path,
    ) -> None:
        self._sources, self._shared, self._options, self._folder = sources, shared, options, folder
        common = fingerprint(shared.psf.data, header_of(shared.psf), shared.selection)
        self._keys = {
            label: secrets.token_hex() if runs_foreign_code(each) else fingerprint(common, each)
            for label, each in shared.variants.items()
        }
        self._layout = cache(partial(choose_layout, shared.psf.data, options))
        self._names = Names(folder, origins_in(folder), sources)
        self._taken: set[str] = set()

    def plan(self) -> Generator[Progress, None, list[Entry | Progress]]:
        """Read every source. Return an `Entry` for each item, or the event that ends it."""
        entries: list[Entry | Progress] = []
        selection = self._shared.selection
        for count, (name, source) in enumerate(self._sources.items()):
            looking = Progress("Looking at the files", count, len(self._sources), name)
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
        options = self._options
        numbered = len(series.data) > 1 and not is_named
        stem = f"{origin.name}_t{origin.time:04d}" if numbered else origin.name
        for label, settings in self._shared.variants.items():
            title = "_".join(filter(None, (stem, file_name(label))))
            try:
                if is_named:
                    layout = named_layout(series, self._shared.psf, settings, options)
                else:
                    layout = self._layout(series.data.shape[1:], settings)
                tiled = layout and (len(layout.tiles) > 1 or not is_named)
                usual = "ome.zarr" if tiled else "ome.tif"
                ending = usual if options.format == "auto" else options.format
                key = fingerprint(self._keys[label], origin.values, header_of(series), repr(layout))
                receipt = Receipt(
                    self._folder / f"{title}.{ending}", key, origin, options.overwrite
                )
                item = Item(title, source, origin.time, label, receipt, is_named)
                yield self._settle(item, layout)
            except Exception as error:
                yield failed(title, Failure.of(error))

    def _settle(self, item: Item, layout: Layout | None) -> Entry | Progress:
        receipt, path = item.receipt, item.receipt.result
        if item.name.casefold() in self._taken:
            raise ConvinvError(f"Another item's result is also called {item.name}: rename one.")
        self._taken.add(item.name.casefold())
        if not receipt.overwrite:
            upgrade(item, self._shared, layout)
            if receipt.is_done():
                return Progress("", 0, 0, item.name, "skipped", path=path)
        if item.source and path.exists() and path.samefile(item.source):
            raise ConvinvError(f"The result would replace {path}: choose another output folder.")
        receipt.check()
        return Entry(item, layout)
