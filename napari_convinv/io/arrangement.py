"""How the axes of a dataset become those of a cube."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.choice import AmbiguityError, AxisLayout, choose_layout, describe_axes
from napari_convinv.io.dataset import Dataset, times
from napari_convinv.io.header import with_loss, with_part, without_place
from napari_convinv.io.loading import load
from napari_convinv.io.selection import Selection


@dataclass(frozen=True)
class Arrangement:
    """A dataset with its axes sorted."""

    source: str
    dataset: Dataset
    layout: AxisLayout
    stack: tuple[int, ...]
    """The lengths of the axes before rows and columns, ending with the bands."""
    position: tuple[int, ...]
    """Where to cut the outer axes, or nothing to keep them."""
    letters: str
    """The letters of `stack`, if the file names its axes."""
    order: str
    """The same letters in the order that the cube is to have."""

    @property
    def frame(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.dataset.shape[self.layout.rows], self.dataset.shape[self.layout.cols]

    def header(self, spans: tuple[slice, slice, slice], binning: int) -> dict[str, Any]:
        """The header of these bands, rows and columns."""
        dataset, layout, header = self.dataset, self.layout, self.dataset.header
        letters = dataset.axes or "?" * len(dataset.shape)
        band = "c" if layout.band is None else letters[layout.band].replace("?", "c")
        cuts = zip(layout.outer, self.position, strict=False)
        parts = {letters[i]: slice(at, at + 1) for i, at in cuts}
        parts |= {band: spans[0], "y": spans[1], "x": spans[2]}
        is_turned = (
            set("yx") <= set(letters) and letters[layout.rows] + letters[layout.cols] != "yx"
        )
        if is_turned and (rest := without_place(header)) != header:
            header = with_loss(rest, "the coordinates, which are those of other axes")
        bands = self.stack[-1] if band in "ck" else 1
        return with_part(header, dataset.voxel_size_m, parts, bands, binning)

    def take(self, spans: tuple[slice, slice, slice], lazy: bool | None) -> Any:
        """These bands, rows and columns, with the axes of `stack`."""
        dataset, layout = self.dataset, self.layout
        parts = {layout.rows: spans[1], layout.cols: spans[2]}
        parts |= {i: slice(at, at + 1) for i, at in zip(layout.outer, self.position, strict=False)}
        stack, later = self.stack, spans[0]
        if layout.band is not None and dataset.shape[layout.band] == stack[-1]:
            parts[layout.band] = later
            stack, later = (*stack[:-1], later.stop - later.start), slice(None)
        window = tuple(parts.get(i, slice(0, length)) for i, length in enumerate(dataset.shape))
        data = load(self.source, dataset, window, (layout.rows, layout.cols), lazy)
        order = [i for i in (*layout.outer, layout.band, layout.rows, layout.cols) if i is not None]
        data = data.transpose([i for i in range(data.ndim) if i not in order] + order)
        return data.reshape(*stack, *data.shape[-2:])[..., later, :, :]


def arrange(
    source: str, dataset: Dataset, selection: Selection, is_psf: bool, series: bool
) -> Arrangement:
    """Sort the axes for a cube, a PSF bank or a time series."""
    as_saved = bool(dataset.stamp.get("axes")) and not series
    layout = choose_layout(source, dataset, selection.band_axis, is_psf or series, as_saved)
    position = _position(source, dataset, layout, selection)
    kept = [i for i in (*layout.outer[len(position) :], layout.band) if i is not None]
    stack = tuple(dataset.shape[i] for i in kept) or (1,)
    planes, saved = math.prod(stack), tuple(dataset.stamp.get("stack", ()))
    count = selection.measurements or (dataset.measurements if is_psf else None)
    letters = "" if count or selection.band_axis is not None else _letters(dataset, kept)
    usual = len(stack) == 1 or (len(stack) in (2, 4) if is_psf else series and len(stack) == 2)
    if count:
        if planes % count:
            raise ConvinvError(
                f"The {planes} planes of {source} do not split into {count} measurements: give a "
                f"number that divides {planes}."
            )
        stack = (count, planes // count)
    elif saved and math.prod(saved) == planes and selection.band_axis is None and not letters:
        stack = saved
    elif not (usual or letters):
        names = ", ".join(describe_axes(dataset)[i] for i in layout.outer)
        raise AmbiguityError(
            f"{source} ({times(dataset.shape)}) has more axes than bands, rows and cols: give a "
            f"position on axis {names} with index= (--index), take another axis as the bands with "
            "band_axis=, or read it with read_psf or read_series."
        )
    if series and len(stack) == 1:
        timed = layout.band is not None and dataset.axes[layout.band : layout.band + 1] == "t"
        if timed and selection.band_axis is None:
            stack, letters = (planes, 1), letters and "tc"
        else:
            stack, letters = (1, planes), letters and "t" + letters
    order = letters
    if as_saved or not usual:
        order = "".join(
            sorted(letters, key=lambda a: -(series and a == "t") or dataset.axes.index(a))
        )
    return Arrangement(source, dataset, layout, stack, position, letters, order)


def _position(
    source: str, dataset: Dataset, layout: AxisLayout, selection: Selection
) -> tuple[int, ...]:
    outer = tuple(dataset.shape[i] for i in layout.outer)
    position = tuple(map(int, selection.index or ()))
    if position and (len(position) != len(outer) or any(np.greater_equal(position, outer))):
        names = ", ".join(describe_axes(dataset)[i] for i in layout.outer)
        raise ConvinvError(
            f"index cannot be {position} for {source}: "
            + (f"give a position, from 0, on axis {names}." if outer else "it has no further axis.")
        )
    return position


def _letters(dataset: Dataset, kept: list[int]) -> str:
    """The letters of these axes, if the file gives each one its own."""
    letters = "".join(dataset.axes[i : i + 1] for i in kept)
    if dataset.stamp and not dataset.stamp.get("axes"):
        return ""  # The format's letters were all that there was to choose from.
    named = dataset.named or (set("tz") & set(letters) and set("yx") <= set(dataset.axes))
    return letters if named and len(set(letters) & set("tckz")) == len(kept) else ""
