"""An item of several chunks: each is a task on the pool, and leaves its piece on disk.

The item's scratch folder holds the job's store, a file ``KEY.npz`` for each record, and a folder
for each solved chunk with its ``image.npy`` and ``result.npz``. A rerun goes on from there.
"""

import json
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.batch.items import Diagnostics, Item
from napari_convinv.batch.pools import LocalPool, Pool
from napari_convinv.batch.tasks import BatchInputs, Context, Failure, Progress, SchedulerError
from napari_convinv.batch.upgrade import upgrade_tile_calibration, upgraded_chunk
from napari_convinv.cube import arranged
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.model.arrays import checksum
from napari_convinv.model.axes import StackIndex
from napari_convinv.pipeline.chunks import ChunkRun, Job, skipped
from napari_convinv.pipeline.diagnose import registration_varies
from napari_convinv.pipeline.inputs import resolve_inputs
from napari_convinv.pipeline.merge import blend, merge_parts, merge_results
from napari_convinv.pipeline.plan import Chunk, Plan
from napari_convinv.pipeline.records import from_record, to_record
from napari_convinv.pipeline.results import ChunkResult, State
from napari_convinv.pipeline.shared import Task, prepare_shared

_BLOCK_SIDE = 1024


@dataclass(frozen=True)
class FolderStore:
    """A job's `Store` in a folder."""

    folder: Path

    def __contains__(self, key: str) -> bool:
        return (self.folder / f"{key}.npz").exists()

    def __getitem__(self, key: str) -> Any:
        with np.load(self.folder / f"{key}.npz") as saved:
            return from_record(saved)

    def __setitem__(self, key: str, value: Any) -> None:
        record: dict[str, Any] = to_record(value)
        with atomic_path(self.folder / f"{key}.npz") as temporary:
            np.savez_compressed(temporary, **record)


def solve_in_chunks(
    pool: Pool, shared: BatchInputs, item: Item, plan: Plan
) -> Generator[Progress, None, Failure | Diagnostics]:
    """Do what is left of an item, and return its diagnostics or its failure."""

    def on_pool(
        on: Pool, stage: str, call: Any, arguments: Sequence[tuple], done: int = 0
    ) -> Generator[Progress, None, list[Any]]:
        found: dict[int, Any] = {}
        with closing(on.map(call, [(item, plan, *each) for each in arguments])) as stream:
            for outcomes in stream:
                found |= outcomes
                yield Progress(on.stage(stage), done + len(found), done + len(arguments), item.name)
        ordered = [found[index] for index in range(len(arguments))]
        for failure in (each for each in ordered if isinstance(each, Failure)):
            raise ConvinvError(failure.message)
        return ordered

    def execute(stage: str, task: Task, arguments: Sequence[tuple], done: int = 0) -> Any:
        return on_pool(pool, stage, _run_task, [(task, *each) for each in arguments], done)

    # The first and the last step handle the result's own files, so they run on this machine.
    with closing(LocalPool(shared, 1)) as here:
        try:
            (job,) = yield from on_pool(here, "Reading", _begin, [()])
            yield from prepare_shared(job, execute)
            left = [
                (item, chunk) for chunk in plan.chunks if not _folder(item, plan, chunk).exists()
            ]
            noun = "tiles" if plan.is_tiled else "pieces"
            yield from execute(f"Solving {noun}", _solve_chunk, left, len(plan.chunks) - len(left))
            return (yield from on_pool(here, f"Merging the {noun}", _join, [(job,)]))[0]
        except SchedulerError:
            raise
        except Exception as error:
            return Failure.of(error)


def _open_job(shared: BatchInputs, item: Item, plan: Plan) -> Job:
    inputs = resolve_inputs(*shared.arguments(item.open(shared), item.variant))
    return Job(inputs, plan, FolderStore(item.receipt.scratch))


def _folder(item: Item, plan: Plan, chunk: Chunk) -> Path:
    """It exists only once the chunk is solved."""
    stack = item.receipt.scratch / (str(chunk.stack) if item.is_named else "")
    return stack / (f"slab-{chunk.down}" if plan.has_slabs else f"{chunk.down}-{chunk.across}")


def _begin(context: Context, item: Item, plan: Plan) -> Job:
    item.receipt.claim()
    item.receipt.clear_scratch(keep_own=not item.receipt.overwrite)
    job = _open_job(context.shared, item, plan)
    upgrade_tile_calibration(item.receipt.scratch, job.store)
    return job


def _run_task(context: Context, item: Item, plan: Plan, task: Task, *arguments: Any) -> Any:
    job = _open_job(context.shared, item, plan)
    size = plan.chunk_cost(job.inputs.blurs[0], job.inputs.settings).memory_bytes
    return context.run(task(job, *arguments), size + plan.reading_bytes)


def _solve_chunk(job: Job, item: Item, chunk: Chunk) -> Generator[State, None, None]:
    piece = None
    try:
        run = ChunkRun(job, chunk)
        yield from run.states()
        outcome = run.outcome()
        assert outcome is not None
        result, piece = outcome
    except NoSignalError as error:
        result = skipped(error)
    record: dict[str, Any] = to_record(result)
    with atomic_path(_folder(item, job.plan, chunk)) as folder:
        folder.mkdir()
        np.savez(folder / "result.npz", **record)
        if piece is not None:
            np.save(folder / "image.npy", piece.reshape(-1, *piece.shape[-2:]))


def _load_result(job: Job, item: Item, chunk: Chunk) -> ChunkResult:
    folder = _folder(item, job.plan, chunk)
    if "result" in FolderStore(folder):
        return FolderStore(folder)["result"]
    return upgraded_chunk(job, chunk, json.loads((folder / "facts.json").read_bytes()))


def _load_piece(item: Item, plan: Plan, chunk: Chunk) -> np.ndarray | None:
    path = _folder(item, plan, chunk) / "image.npy"
    return np.load(path, mmap_mode="r") if path.exists() else None


def _join(context: Context, item: Item, plan: Plan, job: Job) -> Diagnostics:
    """Write the result a block at a time, and remove the pieces."""
    import dask
    import dask.array as da

    results = {chunk: _load_result(job, item, chunk) for chunk in plan.chunks}
    axes, pieces = job.inputs.image_axes, partial(_load_piece, item, plan)

    def block(block_info: dict[Any, Any]) -> np.ndarray:
        context.check()
        *starts, rows, cols = block_info[None]["array-location"]
        t, c, band, depth = (start for start, _ in starts)
        plane, window = band * axes.length("z") + depth, (range(*rows), range(*cols))
        merged = blend(job, StackIndex(t, c), pieces, results, window, range(plane, plane + 1))
        return merged[None, None, None]

    shape = tuple(map(axes.length, "tckzyx"))
    blocks = da.core.normalize_chunks((1, 1, 1, 1, _BLOCK_SIDE, _BLOCK_SIDE), shape)
    meta, name = np.empty((0,) * 6, job.inputs.settings.precision), f"join-{item.receipt.key}"
    image = da.map_blocks(block, chunks=blocks, dtype=meta.dtype, meta=meta, name=name)
    image = arranged(image, "tckzyx", axes.letters)
    # The receipt has read the measurements already, a block at a time.
    result = replace(merge_results(job, results, image), _inputs={})
    checksums = {"psf": checksum(job.inputs.psf)}
    checksums["measurement_tiles"] = f"sha256:{item.receipt.origin.values}"
    if registration_varies(results):
        result = replace(result, parts=merge_parts(job, results, image))
    tiles = {"rows": plan.rows.count, "cols": plan.cols.count, "overlap": plan.rows.overlap}
    # The writers compute on the default scheduler, which may be a cluster of the caller's.
    with dask.config.set(scheduler="threads"):
        measured = item.open(context.shared)
        found = item.write(measured, result, context.shared, tiles=tiles, checksums=checksums)
    item.receipt.clear_scratch()
    return found
