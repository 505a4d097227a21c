"""One set of settings over a folder or a time series, with a file for each result."""

import os
import re
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.batch.fingerprint import fingerprint
from napari_convinv.batch.items import Item, absolute, list_sources, open_series
from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.pools import open_pool
from napari_convinv.batch.progress import Progress
from napari_convinv.batch.receipts import Receipt
from napari_convinv.batch.sweeps import checked
from napari_convinv.batch.tasks import Context, Failure, Shared
from napari_convinv.batch.tiles.layout import Layout, choose_layout
from napari_convinv.batch.tiles.stages import solve_in_tiles
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection, check_target, read_psf, result_cube
from napari_convinv.io.labels import scene_like
from napari_convinv.model.arrays import as_real
from napari_convinv.model.psf import as_bank, survey
from napari_convinv.solver.settings import Settings, make_settings


class _Entry(NamedTuple):
    """An item that is still to do."""

    item: Item
    layout: Layout | None


def run_batch(
    sources: Any,
    psf: Any,
    output: str | os.PathLike[str],
    settings: Settings | None = None,
    options: BatchOptions | None = None,
    variants: Mapping[str, Settings] | None = None,
    selection: Selection | None = None,
    ignore: Sequence[str | os.PathLike[str]] = (),
) -> Generator[Progress, None, None]:
    """Reconstruct every stack in `sources` into the folder `output`, yielding `Progress`.

    Closing the generator stops the work and keeps what is done. A rerun skips each item and tile
    whose inputs and settings are unchanged. An item that fails does not stop the others.

    Parameters
    ----------
    sources
        A folder, a file or a list of them; or a `Cube` or array. Each is a stack
        ``(measurements, rows, cols)`` or a time series ``(time, measurements, rows, cols)``.
    psf
        A file, which is binned as the sources are; or a `Cube` or array, used as it is.
    variants
        Settings by label, as from `vary`, to use in turn in place of `settings`.
    selection
        How to read each file.
    ignore
        Files in the folders that are no measurements. A PSF's file is always left out.
    """
    options, folder = options or BatchOptions(), absolute(output)
    check_target(folder / "result.npz")
    variants = {"": make_settings(settings)} if variants is None else checked(variants)
    shared = Shared(_bank(psf, selection), variants, options.solver_bytes, selection)
    listed = [sources] if isinstance(sources, str | os.PathLike) else sources
    named: Mapping[str, Path | None]
    if isinstance(listed, list | tuple) and all(isinstance(p, str | os.PathLike) for p in listed):
        if not listed:
            raise ConvinvError("There is nothing to reconstruct: give a folder or a file.")
        ignored = [absolute(p) for p in (psf, *ignore) if isinstance(p, str | os.PathLike)]
        named = list_sources(listed, folder, ignored)
    else:
        named, shared = {"result": None}, replace(shared, measurements=_series(sources))
    plan, entries = _Planner(shared, options, folder), []
    for count, (name, source) in enumerate(named.items()):
        yield Progress("Looking at the files", count, len(named), name)
        entries += plan.entries(name, source)
    yield from _work_through(entries, shared, options)


def _bank(psf: Any, selection: Selection | None) -> Cube:
    binning = selection.binning if selection else 1
    cube = read_psf(psf, binning=binning) if isinstance(psf, str | os.PathLike) else psf
    data = as_real(cube, "PSF")
    survey(as_bank(data))
    return replace(cube, data=data) if isinstance(cube, Cube) else Cube(data)


def _series(measurements: Any) -> Cube:
    import dask.array as da

    cube = measurements if isinstance(measurements, Cube) else Cube(measurements)
    lazy = hasattr(cube.data, "chunks")
    data = da.asarray(cube.data) if lazy else as_real(cube.data, "measurement stack")
    if data.ndim not in (2, 3, 4):
        raise ConvinvError(
            f"The measurements have shape {data.shape}: give (measurements, rows, cols), or "
            "(time, measurements, rows, cols)."
        )
    return replace(cube, data=data[(np.newaxis,) * (4 - data.ndim)])


class _Planner:
    """Turns each source into items, and settles those that need no work."""

    def __init__(self, shared: Shared, options: BatchOptions, folder: Path) -> None:
        self._shared, self._options, self._folder = shared, options, folder
        common = fingerprint(shared.psf.data, shared.psf.wavelengths_nm, shared.selection)
        self._keys = {label: fingerprint(common, each) for label, each in shared.variants.items()}
        self._layout = cache(partial(choose_layout, shared.psf.data, options))
        self._taken: set[str] = set()

    def entries(self, name: str, source: Path | None) -> list[_Entry | Progress]:
        try:
            data = open_series(source, self._shared).data
            whole = fingerprint(source)
        except Exception as error:
            return [Progress("", 0, 0, name, "failed", Failure.of(error).message)]
        entries: list[_Entry | Progress] = []
        for time in range(len(data)):
            stem = f"{name}_t{time:04d}" if len(data) > 1 else name
            origin = fingerprint(whole, time) if source else fingerprint(data[time])
            for label in self._shared.variants:
                title = "_".join(filter(None, (stem, re.sub(r"[^\w.=+-]+", "_", label))))
                make = partial(Item, title, source, time, label)
                try:
                    entries.append(self._entry(make, title, label, origin, data.shape[1:]))
                except Exception as error:
                    entries.append(Progress("", 0, 0, title, "failed", Failure.of(error).message))
        return entries

    def _entry(
        self, make: Callable[[Receipt], Item], title: str, label: str, origin: str, shape: tuple
    ) -> _Entry | Progress:
        if title.casefold() in self._taken:
            raise ConvinvError(f"Another item's result is also called {title}: rename one.")
        self._taken.add(title.casefold())
        options, layout = self._options, self._layout(shape, self._shared.variants[label])
        usual = "ome.zarr" if layout else "ome.tif"
        path = self._folder / f"{title}.{usual if options.format == 'auto' else options.format}"
        receipt = Receipt(path, fingerprint(self._keys[label], origin, repr(layout)))
        if not options.overwrite and receipt.is_done():
            return Progress("", 0, 0, title, "skipped", path=path)
        item = make(receipt)
        if item.source and path.exists() and path.samefile(item.source):
            raise ConvinvError(f"The result would replace {path}: choose another output folder.")
        receipt.check(options.overwrite)
        return _Entry(item, layout)


def _work_through(
    entries: list[_Entry | Progress], shared: Shared, options: BatchOptions
) -> Iterator[Progress]:
    total, done = len(entries), 0

    def ended(event: Progress) -> Progress:
        nonlocal done
        done += 1
        return replace(event, stage="Solving", done=done, total=total)

    def outcome_of(item: Item, outcome: Failure | tuple[str, ...]) -> Progress:
        if isinstance(outcome, Failure):
            return ended(Progress("", 0, 0, item.name, "failed", outcome.message))
        return ended(
            Progress("", 0, 0, item.name, "done", path=item.receipt.result, warnings=outcome)
        )

    yield from (ended(entry) for entry in entries if isinstance(entry, Progress))
    left = [entry for entry in entries if isinstance(entry, _Entry)]
    if not left:
        return
    yield Progress("Starting", done, total)
    with closing(open_pool(shared, options)) as pool:
        whole = [(item,) for item, layout in left if layout is None]
        with closing(pool.map(_solve_item, whole)) as stream:
            for outcomes in stream:
                if not outcomes:
                    yield Progress("Solving", done, total)
                for index, outcome in outcomes.items():
                    yield outcome_of(whole[index][0], outcome)
        for item, layout in left:
            if layout:
                item.receipt.clear_scratch(keep_own=not options.overwrite)
                yield outcome_of(item, (yield from solve_in_tiles(pool, shared, item, layout)))


def _solve_item(context: Context, item: Item) -> tuple[str, ...]:
    shared = context.shared
    measured = item.open(shared)
    result = context.solve(measured.data, shared.psf.data, shared.variants[item.variant])
    item.receipt.write(result_cube(result, scene_like(measured, shared.psf)))
    return (*item.input_warnings(measured, shared), *result.warnings)
