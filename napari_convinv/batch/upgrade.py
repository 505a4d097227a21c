"""Takes over the results and tiles of version 1 receipts, which name no source and no bytes."""

from dataclasses import replace

import numpy as np

from napari_convinv.batch.fingerprint import fingerprint_v1, runs_foreign_code, stored_files
from napari_convinv.batch.items import Item
from napari_convinv.batch.receipts import record_of
from napari_convinv.batch.tasks import Shared, in_memory
from napari_convinv.batch.tiles.layout import Layout
from napari_convinv.model.arrays import as_stack
from napari_convinv.solver.results import checksum


def upgrade(item: Item, shared: Shared, layout: Layout | None) -> None:
    """Rewrite an old receipt as far as its result can be shown to come from `item`."""
    receipt, saved = item.receipt, item.receipt.saved()
    if saved.origin or item.is_named or not receipt.folder.exists():
        return
    measured, settings, psf = item.open(shared), shared.variants[item.variant], shared.psf
    common = fingerprint_v1(psf.data, psf.wavelengths_nm, shared.selection)
    source = (fingerprint_v1(item.source), item.time) if item.source else (measured.data,)
    key = fingerprint_v1(fingerprint_v1(common, settings), fingerprint_v1(*source), repr(layout))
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
    if layout:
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
