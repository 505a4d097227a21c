"""Takes over what earlier releases left in a batch's folder: receipts, and unfinished tiles."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.batch.fingerprint import (
    fingerprint_v1,
    layout_text,
    runs_foreign_code,
    stored_files,
)
from napari_convinv.batch.items import Item
from napari_convinv.batch.receipts import record_of
from napari_convinv.batch.tasks import BatchInputs
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.estimation.choices import Choices
from napari_convinv.model.arrays import as_stack, checksum, in_memory
from napari_convinv.model.axes import StackIndex
from napari_convinv.model.motion import Calibration
from napari_convinv.pipeline.chunks import Job, SharedEstimates, Store
from napari_convinv.pipeline.guide import Guide
from napari_convinv.pipeline.plan import Chunk, Plan
from napari_convinv.pipeline.results import HISTORY, ChunkResult


def upgrade_receipt(item: Item, shared: BatchInputs, plan: Plan) -> None:
    """Rewrite a version 1 receipt, which names no source, if its result provably is `item`'s."""
    receipt, saved = item.receipt, item.receipt.saved()
    if saved.origin or item.is_named or not receipt.folder.exists():
        return
    measured, settings, psf = item.open(shared), shared.variants[item.variant], shared.psf
    common = fingerprint_v1(psf.data, psf.wavelengths_nm, shared.selection)
    source = (fingerprint_v1(item.source), item.time) if item.source else (measured.data,)
    key = fingerprint_v1(
        fingerprint_v1(common, settings), fingerprint_v1(*source), layout_text(plan)
    )
    # Such a key took a lazy array and a function by their names alone.
    by_value = item.source is not None or isinstance(measured.data, np.ndarray)
    sound = by_value and not runs_foreign_code(settings)
    tiles = replace(receipt, key=key).scratch
    if sound and tiles.exists() and not receipt.scratch.exists():
        tiles.rename(receipt.scratch)
    if saved.version != 1 or not (result := receipt.peek()):
        return
    record, files = record_of(result), stored_files(receipt.result).values()
    written = max(file.stat().st_mtime_ns for file in files)
    # A finished result's receipt was saved after it.
    if not record or (saved.key and written > receipt.file.stat().st_mtime_ns):
        return
    same = sound and saved.key == key
    if plan.is_tiled:
        own = same
    else:
        values = checksum(as_stack(in_memory(measured.data), "measurement stack"))
        own = record.get("checksums", {}).get("measurements") == values
    if own:
        sizes = result.pixel_size_m or 0, measured.pixel_size_m or psf.pixel_size_m or 0
        # A store that has lost its chunks reads as zeros.
        whole = in_memory(result.data.any())
        done = same and whole and np.isclose(*sizes, atol=0)
        replace(receipt, key=receipt.key if done else "").sign()


def upgrade_tile_calibration(scratch: Path, store: Store) -> None:
    """Put the files ``calibration.npz`` (versions 1 and 2) and ``frames.json`` into `store`."""
    stack = StackIndex(0, 0)
    if (path := scratch / "frames.json").exists():
        store[f"calibration-{stack}"] = Calibration.from_document(json.loads(path.read_bytes()))
    if not (path := scratch / "calibration.npz").exists():
        return
    with np.load(path) as file:
        saved = dict(file)
    if (version := saved.get("version", 1)) not in (1, 2):
        raise ConvinvError(
            "These tiles were begun by a newer release: update napari-convinv, or start "
            "again (--overwrite)."
        )
    sides = np.full(4, saved.get("framed", False)) if version == 1 else saved["dark_sides"]
    numbers, level = saved.get("choices", np.empty(0)).tolist(), float(saved["level"])
    choices = Choices.from_numbers(numbers) if numbers else None
    found = _earlier(saved["warnings"].tolist())
    store[f"guide-{stack}"] = Guide(level, saved["guide"], tuple(sides.tolist()), found)
    store["estimates-0"] = SharedEstimates(
        float(saved["weight"]), saved["noise_sigma"], level, choices
    )


def upgraded_chunk(job: Job, chunk: Chunk, facts: dict[str, Any]) -> ChunkResult:
    """The result of a chunk from its ``facts.json``, and from what it shares with the others."""
    shared, guide = job.stored("estimates", chunk.stack.c), job.stored("guide", chunk.stack)
    found = _earlier(facts.get("warnings", ())) + (guide.diagnostics if guide else ())
    if verdict := facts.get("verdict"):
        trusted, sentence, fix = verdict.values() if isinstance(verdict, dict) else verdict
        found += () if trusted else (Diagnostic("poor-fit", "error", sentence, fix),)
    ended = "converged" if facts.get("converged") else "iteration limit"
    result = ChunkResult(
        history=np.full((facts["iterations"], len(HISTORY)), np.nan),
        stop_reason=facts.get("stop_reason", ended),
        calibration=job.stored("calibration", chunk.stack),
        diagnostics=found,
        is_empty=not facts["iterations"],
        flux=tuple(facts.get("light", ())),
        area=facts.get("area", 0.0),
    )
    if shared is None:
        return result
    return replace(
        result, weight=shared.weight, noise_sigma=shared.noise_sigma, choices=shared.choices
    )


def _earlier(warnings: Any) -> tuple[Diagnostic, ...]:
    return tuple(Diagnostic("earlier-release", "warning", text) for text in warnings)
