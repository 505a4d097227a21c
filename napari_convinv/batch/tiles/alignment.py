"""A tiled image's calibration: fitted once, and undone as each part of the frames is read."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.batch.items import Item
from napari_convinv.calibration.applying import resample
from napari_convinv.model.motion import Calibration, magnifications
from napari_convinv.model.resampling import farthest_move
from napari_convinv.solver.settings import Settings

Reader = Callable[[range, range], np.ndarray]


class Alignment:
    """Puts any part of frames of this `shape` on their mean geometry and brightness."""

    def __init__(self, item: Item, shape: tuple[int, ...], settings: Settings) -> None:
        self._frame, self._periodic = shape[1:], settings.boundary == "periodic"
        self.scales = magnifications(settings.magnification, shape[0])
        self.calibration = None
        if (path := _path(item)).exists():
            self.calibration = Calibration.from_document(json.loads(path.read_bytes()))
        self._motion = self.calibration or Calibration.none(shape[0])

    def read(self, reader: Reader, rows: range, cols: range) -> np.ndarray:
        """This part, given a `reader` of the frames as they were taken, which wraps around."""
        motion, spans = self._motion, (rows, cols)
        factors, gains = motion.factors * self.scales, motion.gains[:, None, None]
        if np.all(factors == 1) and not motion.shifts_px.any():
            values = reader(rows, cols)
            return values / gains.astype(values.dtype)
        places = zip(spans, self._frame, strict=True)
        middle = complex(*((span.start + span.stop - size) / 2 for span, size in places))
        moves = (factors - 1) * middle
        shifts = motion.shifts_px + np.column_stack([moves.real, moves.imag])
        margin = farthest_move(shifts, factors, (len(rows), len(cols)))
        down, across = (range(span.start - margin, span.stop + margin) for span in spans)
        values = reader(down, across)
        if not self._periodic:
            values[:, ~np.isin(down, range(self._frame[0]))] = np.nan
            values[:, :, ~np.isin(across, range(self._frame[1]))] = np.nan
        values = resample(values, shifts, factors)[:, margin:-margin, margin:-margin]
        return values / gains.astype(values.dtype)


def keep_calibration(item: Item, calibration: Calibration) -> None:
    """Save it where every tile's `Alignment` finds it."""
    with atomic_path(_path(item)) as temporary:
        temporary.write_text(json.dumps(calibration.document()))


def _path(item: Item) -> Path:
    return item.receipt.scratch / "frames.json"
