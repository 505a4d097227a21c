"""One set of settings over a folder or a time series, with a file for each result."""

import os
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_convinv.atomic import clear_abandoned
from napari_convinv.batch.chunked import solve_in_chunks
from napari_convinv.batch.fingerprint import values_fingerprint
from napari_convinv.batch.items import Diagnostics, Item, as_measurements, list_sources, psf_cube
from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.plan import Entry, Planner, failed, file_name
from napari_convinv.batch.pools import Pool, open_pool
from napari_convinv.batch.sweeps import checked
from napari_convinv.batch.tasks import BatchInputs, Context, Failure, Progress, absolute
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection, check_target, read_psf
from napari_convinv.model.arrays import as_real
from napari_convinv.model.psf import as_bank, summarise
from napari_convinv.solver.settings import Settings, make_settings


def run_batch(
    sources: Any,
    psf: Any,
    output: str | os.PathLike[str],
    settings: Settings | None = None,
    options: BatchOptions | None = None,
    variants: Mapping[str, Settings] | None = None,
    selection: Selection | None = None,
    ignore: Sequence[str | os.PathLike[str]] = (),
    name: str = "result",
) -> Generator[Progress, None, None]:
    """Reconstruct every stack in `sources` into the folder `output`, yielding `Progress`.

    Closing the generator stops the work and keeps what is done. A rerun skips each item and tile
    whose inputs and settings are unchanged. An item that fails does not stop the others.

    Parameters
    ----------
    sources
        A folder, a file or a list of them; or a `Cube` or array. Each is a stack
        ``(measurements, rows, cols)`` or a time series ``(time, measurements, rows, cols)``,
        with a result for each time. One with named axes gives one result with the same axes.
        Each image of an OME-TIFF set, and each series of a file, is solved once.
    psf
        A file, which is binned as the sources are; or a `Cube` or array, used as it is.
    output
        A folder, which is made if need be.
    settings, options
        How to solve each item; and the format, the tiles and the cluster.
    variants
        Settings by label, as from `vary`, to use in turn in place of `settings`.
    selection
        How to read each file.
    ignore
        Files in the folders that are no measurements. A PSF's file is always left out.
    name
        What to call the results of a `Cube` or array. Where other measurements' results have
        that name, or a file's, it gets a number: each item's `Progress` has its path.

    Yields
    ------
    Progress

    Notes
    -----
    The hidden folder ``.convinv`` beside the results holds the tiles of unfinished images (1.1
    times the result's uncompressed size), and a receipt for each result: its source, and digests of
    its inputs and of its own bytes. Every run reads each input and result once, to compare.

    An array is known by its values alone. A prior that is your own function or class is always
    solved again, since its changes cannot all be seen. A version 1 receipt names no source: it is
    upgraded if its result can be shown to come from the input, and otherwise needs `overwrite`.

    An image that does not fit in the memory allowed is solved in tiles of at most 1024 pixels a
    side, as `Chunking` describes. A volume's tiles have its full depth, and take no `support`,
    `band_means` or bands that mix.

    Examples
    --------
    >>> quick = make_settings(prior="tv", weight=0.1, max_iterations=2)
    >>> *_, last = run_batch(np.ones((1, 16, 16)), np.ones((3, 3)) / 9, "results", quick)
    >>> last.status, last.path.name
    ('done', 'result.ome.tif')
    """
    options, folder = options or BatchOptions(), absolute(output)
    check_target(folder / "result.npz")
    variants = {"": make_settings(settings)} if variants is None else checked(variants)
    axes = next(iter(variants.values())).axes
    shared = BatchInputs(_bank(psf, selection, axes), variants, options.solver_bytes, selection)
    listed = [sources] if isinstance(sources, str | os.PathLike) else sources
    named: Mapping[str, Path | None]
    if isinstance(listed, list | tuple) and all(isinstance(p, str | os.PathLike) for p in listed):
        if not listed:
            raise ConvinvError("There is nothing to reconstruct: give a folder or a file.")
        ignored = [absolute(p) for p in (psf, *ignore) if isinstance(p, str | os.PathLike)]
        named = list_sources(
            listed, folder, ignored, shared.axes or (selection or Selection()).axes
        )
    else:
        named = {file_name(name).strip(".") or "result": None}
        given = as_measurements(sources, shared.axes)
        shared = replace(shared, measurements=given, is_array=not isinstance(sources, Cube))
    clear_abandoned(folder)
    entries = yield from Planner(named, shared, options, folder).plan()
    yield from _work_through(entries, shared, options)


def _bank(psf: Any, selection: Selection | None, axes: str | None) -> Cube:
    binning = selection.binning if selection else 1
    cube = read_psf(psf, binning=binning) if isinstance(psf, str | os.PathLike) else psf
    data = as_real(cube, "PSF")
    summarise(as_bank(data, volume=data.ndim == 5))
    return psf_cube(cube, axes)


def _work_through(
    entries: list[Entry | Progress], shared: BatchInputs, options: BatchOptions
) -> Iterator[Progress]:
    total, done = len(entries), 0

    def ended(event: Progress) -> Progress:
        nonlocal done
        done += 1
        return replace(event, stage="Solving", done=done, total=total)

    def outcome_of(item: Item, outcome: Failure | Diagnostics) -> Progress:
        if isinstance(outcome, Failure):
            return ended(failed(item.name, outcome))
        return ended(
            Progress("", 0, 0, item.name, "done", path=item.receipt.result, diagnostics=outcome)
        )

    yield from (ended(entry) for entry in entries if isinstance(entry, Progress))
    left = [entry for entry in entries if isinstance(entry, Entry)]
    if not left:
        return
    yield Progress("Starting", done, total)
    with closing(open_pool(shared, options)) as pool:
        if options.scheduler and shared.measurements and hasattr(shared.measurements.data, "dask"):
            yield from _compare_views(pool, left[0].item)
        whole = [(item,) for item, plan in left if len(plan.chunks) == 1]
        with closing(pool.map(_solve_item, whole)) as stream:
            for outcomes in stream:
                if not outcomes:
                    yield Progress(pool.stage("Solving"), done, total)
                for index, outcome in outcomes.items():
                    yield outcome_of(whole[index][0], outcome)
        for item, plan in left:
            if len(plan.chunks) > 1:
                yield outcome_of(item, (yield from solve_in_chunks(pool, shared, item, plan)))


def _compare_views(pool: Pool, item: Item) -> Iterator[Progress]:
    """A Zarr store opened by a relative path reads as zeros in a worker's own folder."""
    with closing(pool.map(_values_seen, [(item,)])) as stream:
        for outcomes in stream:
            if outcomes and outcomes[0] != item.receipt.origin.values:
                raise ConvinvError(
                    "The workers cannot read the values that this array has here: open its file by "
                    "an absolute path that they all see, or give the file's name instead."
                )
            yield Progress(pool.stage("Starting"), 0, 0)


def _values_seen(context: Context, item: Item) -> str:
    return values_fingerprint(item.open(context.shared).data)


def _solve_item(context: Context, item: Item) -> Diagnostics:
    shared = context.shared
    measured = item.open(shared)
    return item.write(measured, context.solve(*shared.arguments(measured, item.variant)), shared)
