"""What a run keeps between its stages, as named arrays that an NPZ file can hold.

A record has an entry for each field that is an array, and the entry "record": JSON with the
``version``, the ``kind`` of value, and its other ``fields``.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.estimation.choices import Choices
from napari_convinv.model.motion import Calibration
from napari_convinv.pipeline.chunks import SharedEstimates
from napari_convinv.pipeline.guide import Guide
from napari_convinv.pipeline.results import ChunkResult, FitStatistics
from napari_convinv.preprocess.noise_level import PixelCounts
from napari_convinv.preprocess.stack import Screening

Record = dict[str, np.ndarray]

VERSION = 1
_KINDS: dict[str, type] = {
    "calibration": Calibration,
    "chunk": ChunkResult,
    "diagnostic": Diagnostic,
    "estimates": SharedEstimates,
    "guide": Guide,
    "screening": Screening,
}
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "calibration": Calibration.from_document,
    "choices": Choices.from_numbers,
    "counts": lambda counts: PixelCounts(*counts),
    "diagnostics": lambda listed: tuple(Diagnostic(**each) for each in listed),
    "fit": lambda numbers: FitStatistics(*numbers),
}


def to_record(value: Any) -> Record:
    kind = next(name for name, cls in _KINDS.items() if type(value) is cls)
    arrays = {name: x for name, x in vars(value).items() if isinstance(x, np.ndarray)}
    fields = {name: x for name, x in vars(value).items() if name not in arrays}
    document = {"version": VERSION, "kind": kind, "fields": fields}
    return arrays | {"record": np.array(json.dumps(document, default=_encode).encode())}


def from_record(record: Mapping[str, np.ndarray]) -> Any:
    document = json.loads(record["record"].item())
    if document["version"] != VERSION:
        raise ConvinvError(
            "This work was begun by a newer release: update napari-convinv, or start again."
        )
    fields: dict[str, Any] = {name: array for name, array in record.items() if name != "record"}
    for name, value in document["fields"].items():
        decode = _DECODERS.get(name, lambda x: tuple(x) if isinstance(x, list) else x)
        fields[name] = None if value is None else decode(value)
    return _KINDS[document["kind"]](**fields)


def _encode(value: Any) -> Any:
    if isinstance(value, Calibration):
        return value.document()
    return asdict(value) if isinstance(value, Diagnostic) else np.array(value).tolist()
