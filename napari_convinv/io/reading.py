"""From a file and the user's choices to a `Cube`."""

import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.binning import bin_images, bin_psfs
from napari_convinv.io.choice import (
    AmbiguityError,
    Layout,
    choose_dataset,
    choose_layout,
    describe_axes,
    named_for,
)
from napari_convinv.io.dataset import Dataset, times
from napari_convinv.io.loading import load
from napari_convinv.io.selection import Selection
from napari_convinv.io.sources import Paths, Source, open_source
from napari_convinv.io.units import Spectrum, to_nm
from napari_convinv.io.wavelengths import parse_wavelengths, read_spectrum
from napari_convinv.options import describe


class AssumptionWarning(UserWarning):
    """Reading a file took an assumption. The same sentences are in `Cube.notes`."""


def read_cube(
    path: Paths,
    dataset: str | int | None = None,
    band_axis: int | None = None,
    *,
    lazy: bool | None = None,
    **options: Any,
) -> Cube:
    """Read a file, a folder of bands or a list of files as ``(bands, rows, cols)``.

    `options` are those of `Selection`. The data is a Dask array if `lazy`, which by default it is
    above 256 MiB. An ambiguous file is refused with its candidates named; anything assumed is
    in `Cube.notes` and raises an `AssumptionWarning`.
    """
    return _read(path, options | {"dataset": dataset, "band_axis": band_axis}, lazy)


def read_psf(
    path: Paths, dataset: str | int | None = None, band_axis: int | None = None, **options: Any
) -> Cube:
    """Read a PSF bank as ``(measurements, bands, rows, cols)``, with the options of `read_cube`.

    A flat stack stays ``(planes, rows, cols)`` unless `measurements` splits it.
    """
    return _read(path, options | {"dataset": dataset, "band_axis": band_axis, "role": "psf"}, False)


def read_series(
    path: Paths,
    dataset: str | int | None = None,
    band_axis: int | None = None,
    *,
    lazy: bool | None = True,
    **options: Any,
) -> Cube:
    """Read a time series as ``(time, measurements, rows, cols)``, with `read_cube`'s options.

    A single stack is one time point, unless the file says that its planes are times.
    """
    return _read(path, options | {"dataset": dataset, "band_axis": band_axis}, lazy, series=True)


def _read(path: Paths, options: dict[str, Any], lazy: bool | None, series: bool = False) -> Cube:
    known = [spec.name for spec in describe(Selection)]
    for name in options.keys() - set(known):
        raise ConvinvError(f"There is no reading option {name!r}: use {', '.join(known)}.")
    source = open_source(path)
    cube = extract(source, Selection(**options), lazy, series)
    if cube.notes:
        warnings.warn(" ".join((f"{source.name}:", *cube.notes)), AssumptionWarning, stacklevel=3)
    return cube


@dataclass(frozen=True)
class _Reading:
    """A dataset with its axes sorted."""

    source: str
    dataset: Dataset
    layout: Layout
    stack: tuple[int, ...]
    """The lengths of the axes before rows and columns, ending with the bands."""
    position: tuple[int, ...]
    """Where to cut the outer axes, or nothing to keep them."""


def extract(
    source: Source, selection: Selection, lazy: bool | None = None, series: bool = False
) -> Cube:
    """The chosen part of an opened file."""
    dataset, notes = choose_dataset(source.name, source.datasets, selection.dataset, selection.role)
    metadata = dict(dataset.stamp.get("metadata", {}))
    role = selection.role or metadata.get("role")
    is_psf = role == "psf" or (role is None and named_for(dataset, "psf"))
    layout = choose_layout(source.name, dataset, selection.band_axis, is_psf or series)
    reading = _arrange(source.name, dataset, layout, selection, is_psf, series)
    spans = selection.spans(
        reading.stack[-1], *(dataset.shape[i] for i in (layout.rows, layout.cols))
    )
    wavelengths, assumed, remarks = _wavelengths(reading, selection, spans[0])
    data = _take(reading, spans, lazy)
    if selection.role:
        metadata["role"] = selection.role
    if selection.binning > 1:
        if not is_psf and role is None and "psf" in source.name.lower():
            is_psf = True
            notes += (f"Binned {source.name} as a PSF, by its name: set role if it is not one.",)
        data = (bin_psfs if is_psf else bin_images)(data, selection.binning)
        if isinstance(metadata.get("gain"), int | float):
            metadata["gain"] /= selection.binning**2  # A photon counts for less in a mean.
    kept = tuple(length * selection.binning for length in data.shape[-2:])
    frame = (dataset.shape[layout.rows], dataset.shape[layout.cols])
    if metadata.get("boundary") == "periodic" and kept != frame:
        metadata["boundary"] = "open"  # A part of a periodic frame does not wrap around.
    return Cube(
        np.ascontiguousarray(data) if isinstance(data, np.ndarray) else data,
        wavelengths,
        dataset.pixel_size_m and dataset.pixel_size_m * selection.binning,
        assumed,
        (*notes, *dataset.notes, *layout.notes, *remarks),
        metadata,
    )


def _arrange(
    source: str, dataset: Dataset, layout: Layout, selection: Selection, is_psf: bool, series: bool
) -> _Reading:
    outer = tuple(dataset.shape[i] for i in layout.outer)
    bands = 1 if layout.band is None else dataset.shape[layout.band]
    names = ", ".join(describe_axes(dataset)[i] for i in layout.outer)
    position = tuple(map(int, selection.index or ()))
    if position and (len(position) != len(outer) or any(np.greater_equal(position, outer))):
        raise ConvinvError(
            f"index cannot be {position} for {source}: "
            + (f"give a position, from 0, on axis {names}." if outer else "it has no further axis.")
        )
    stack = (bands,) if position else (*outer, bands)
    planes, saved = math.prod(stack), tuple(dataset.stamp.get("stack", ()))
    count = selection.measurements or (dataset.measurements if is_psf else None)
    if count:
        if planes % count:
            raise ConvinvError(
                f"The {planes} planes of {source} do not split into {count} measurements: give a "
                f"number that divides {planes}."
            )
        stack = (count, planes // count)
    elif saved and math.prod(saved) == planes and selection.band_axis is None:
        stack = saved
    elif len(stack) > 1 and not (len(stack) in (2, 4) if is_psf else series and len(stack) == 2):
        raise AmbiguityError(
            f"{source} ({times(dataset.shape)}) has more axes than bands, rows and cols: give a "
            f"position on axis {names} with index= (--index), take another axis as the bands with "
            "band_axis=, or read it with read_psf or read_series."
        )
    if series and len(stack) == 1:
        timed = layout.band is not None and dataset.axes[layout.band : layout.band + 1] == "t"
        stack = (planes, 1) if timed and selection.band_axis is None else (1, planes)
    return _Reading(source, dataset, layout, stack, position)


def _take(reading: _Reading, spans: tuple[slice, slice, slice], lazy: bool | None) -> Any:
    dataset, layout = reading.dataset, reading.layout
    parts = {layout.rows: spans[1], layout.cols: spans[2]}
    parts |= {i: slice(at, at + 1) for i, at in zip(layout.outer, reading.position, strict=False)}
    stack, later = reading.stack, spans[0]
    if layout.band is not None and dataset.shape[layout.band] == stack[-1]:
        parts[layout.band] = later
        stack, later = (*stack[:-1], later.stop - later.start), slice(None)
    window = tuple(parts.get(i, slice(0, length)) for i, length in enumerate(dataset.shape))
    data = load(reading.source, dataset, window, (layout.rows, layout.cols), lazy)
    order = [i for i in (*layout.outer, layout.band, layout.rows, layout.cols) if i is not None]
    data = data.transpose([i for i in range(data.ndim) if i not in order] + order)
    return data.reshape(*stack, *data.shape[-2:])[..., later, :, :]


def _wavelengths(
    reading: _Reading, selection: Selection, kept: slice
) -> tuple[np.ndarray | None, bool, tuple[str, ...]]:
    """The wavelengths of the bands kept, whether their unit was assumed, and notes."""
    dataset, bands, unit = reading.dataset, reading.stack[-1], selection.wavelength_unit or ""
    if unit:
        to_nm((), unit)
    given = selection.wavelengths is not None
    spectrum = _given_spectrum(selection.wavelengths, unit) if given else dataset.spectrum
    if spectrum is None:
        return None, False, ()
    values, assumed, notes = spectrum.resolve("" if given else unit)
    if values is None and given:
        raise ConvinvError("A wavelength is zero, negative or missing: give values above 0.")
    if values is None:
        return None, False, notes
    if dataset.stamp.get("unit_assumed") and not (given or unit):
        assumed, notes = True, ("The unit of the wavelengths was assumed before this was saved.",)
    if values.size % bands == 0 and np.all(values.reshape(-1, bands) == values[:bands]):
        return values[:bands][kept], assumed, notes
    if given and values.size == kept.stop - kept.start:
        return values, assumed, notes
    mismatch = f"{values.size} wavelengths for {bands} bands"
    if given:
        raise ConvinvError(f"There are {mismatch} in {reading.source}: give one a band.")
    return None, False, (f"Left out the file's wavelengths: it has {mismatch}.",)


def _given_spectrum(given: Any, unit: str) -> Spectrum:
    if isinstance(given, tuple):
        return Spectrum(np.array(given), unit or "nm")
    path = os.path.expanduser(given)
    if isinstance(given, Path) or os.path.isfile(path) or path.lower().endswith((".txt", ".csv")):
        spectrum = read_spectrum(path)
        return Spectrum(spectrum.values, spectrum.unit or unit, usual_unit="nm")
    return Spectrum(parse_wavelengths(given, unit or "nm"), "nm")
