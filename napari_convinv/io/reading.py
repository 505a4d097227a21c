"""From a file and the user's choices to a `Cube`."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.arrangement import Arrangement, arrange
from napari_convinv.io.binning import bin_fluxes, bin_psfs
from napari_convinv.io.choice import choose_dataset, named_for
from napari_convinv.io.naming import with_letters
from napari_convinv.io.photometry import is_per_pixel
from napari_convinv.io.selection import Selection
from napari_convinv.io.sources import Paths, Source, open_source
from napari_convinv.io.units import Spectrum, to_nm
from napari_convinv.io.wavelength_table import read_spectrum
from napari_convinv.io.wavelengths import parse_wavelengths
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

    A file that names its axes (OME, ImageJ, NGFF) opens with all of them, in its own order, which
    `Cube.axes` gives. An ambiguous file is refused with its candidates named; anything assumed is
    in `Cube.notes` and raises an `AssumptionWarning`.

    Parameters
    ----------
    path : path or list of paths
    dataset, band_axis, **options
        Those of `Selection`.
    lazy : bool, optional
        Whether the data is a Dask array that reads on demand. By default it is above 256 MiB.

    Returns
    -------
    Cube

    Notes
    -----
    Values come in native byte order, with scale factors applied and no-data values as NaN. Rows
    stay in their stored order. MATLAB v5, compressed NPZ and gzipped files cannot be read in parts.

    **Which array?** The one that the file marks as main, or the only stack with wavelengths, or the
    only stack if no matrix is larger. Errors, masks, previews, statistics, permuted copies, darks
    and flats do not compete.

    **Which axis holds the bands,** when no label or count of wavelengths says? In MATLAB the last,
    unless only the last two are equal; elsewhere the first, if the other two are equal or longer.
    ImageJ calls the planes of any plain stack slices, so they are z unless labelled as wavelengths.

    **Wavelengths** come from the format's own fields, channel labels, a vector named like
    ``wavelengths``, file names such as ``b_550nm.png``, or a ``wavelengths.txt`` in the folder.
    ``Ex 488 nm / Em 520 nm``, ``520/40 nm`` and ``500-540 nm`` all give 520. Air is not converted
    to vacuum. With no unit they are metres below 0.001, µm below 15, and else nm; in FITS, Angstrom
    above 3000 and for WAVELNTH. Others that all exceed 1500 wait for `wavelength_unit`.

    **Cropping**, or binning with a remainder, turns a remembered periodic boundary into an open
    one.

    **Binning** sums values that are per pixel: by their unit (Jy, counts, ADU, DN/s, electrons,
    nanomaggies, anything per pixel) or, unless that is per area, by a zero point. It averages the
    others, and then divides a remembered Poisson gain by the square of the factor. Magnitudes per
    area are averaged as fluxes.

    **Refused**, before any pixel is allocated: a truncated file, a header that claims more than the
    file holds, an ENVI file with room for more than it says, an ESRI ``.hdr``, complex values, a
    folder of mixed sizes, and a gzipped FITS file that would not fit in memory or unpacks to over
    2 GiB and 100 times its size. Pickles are never loaded.

    Examples
    --------
    >>> from napari_convinv import write_cube
    >>> write_cube("stack.ome.tif", Cube(np.ones((4, 2, 3, 8, 8)), axes="tczyx"))
    ()
    >>> read_cube("stack.ome.tif", crop=(0, 4, 0, 8)).data.shape
    (4, 2, 3, 4, 8)
    """
    return _read(path, options | {"dataset": dataset, "band_axis": band_axis}, lazy)


def read_psf(
    path: Paths, dataset: str | int | None = None, band_axis: int | None = None, **options: Any
) -> Cube:
    """Read a PSF bank as ``(measurements, bands, rows, cols)``.

    Parameters
    ----------
    path
        A 4D array; ``(rows, cols, bands, measurements)`` or a ``{measurement, band}`` cell in
        MATLAB; a FITS extension, file or subfolder for each measurement; or a folder whose names
        fill a grid, such as ``psf_<measurement>_<band>.tif``.
    dataset, band_axis, **options
        As for `read_cube`. A flat stack stays 3D unless `measurements` splits it.

    Returns
    -------
    Cube

    Notes
    -----
    Bin the measurements and their PSFs by the same factor. Binning a PSF sums blocks centred on its
    origin, so it keeps its weight and does not shift, while its background grows by the square of
    the factor. The origin is the middle of what is kept: an off-centre `crop` shifts the result.

    Examples
    --------
    >>> np.save("psf.npy", np.ones((6, 9, 9)))
    >>> read_psf("psf.npy", measurements=2).data.shape
    (2, 3, 9, 9)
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

    A single stack is one time point, unless the file says that its planes are times. A file
    with time, channels and depth keeps all three, with time first.

    Parameters
    ----------
    path, dataset, band_axis, lazy, **options
        As for `read_cube`.

    Returns
    -------
    Cube

    Examples
    --------
    >>> write_cube("movie.ome.tif", Cube(np.ones((5, 8, 8)), axes="tyx"))
    ()
    >>> read_series("movie.ome.tif").data.shape[0]
    5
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


def extract(
    source: Source, selection: Selection, lazy: bool | None = None, series: bool = False
) -> Cube:
    """The chosen part of an opened file."""
    dataset, notes = choose_dataset(source.name, source.datasets, selection.dataset, selection.role)
    if selection.axes:
        dataset = with_letters(source.name, dataset, selection.axes)
    metadata = dict(dataset.stamp.get("metadata", {}))
    role, binning = selection.role or metadata.get("role"), selection.binning
    is_psf = role == "psf" or (role is None and named_for(dataset, "psf"))
    reading = arrange(source.name, dataset, selection, is_psf, series)
    spans = selection.spans(reading.stack[-1], *reading.frame)
    wavelengths, assumed, remarks = _wavelengths(reading, selection, spans[0])
    data = reading.take(spans, lazy)
    if selection.role:
        metadata["role"] = selection.role
    if binning > 1:
        if not is_psf and role is None and "psf" in source.name.lower():
            is_psf = True
            notes += (f"Binned {source.name} as a PSF, by its name: set role if it is not one.",)
        data = bin_psfs(data, binning) if is_psf else bin_fluxes(data, binning, dataset.header)
        if not is_psf and is_per_pixel(dataset.header):
            notes += (
                f"Binning summed the values, which are per pixel: a dark level, background or "
                f"saturation level is {binning**2} times that of one pixel.",
            )
        elif isinstance(metadata.get("gain"), int | float):
            metadata["gain"] /= binning**2  # A photon counts for less in a mean.
    kept = tuple(length * binning for length in data.shape[-2:])
    if metadata.get("boundary") == "periodic" and kept != reading.frame:
        metadata["boundary"] = "open"  # A part of a periodic frame does not wrap around.
    depth, height, width = dataset.voxel_size_m
    cube = Cube(
        data,
        unit_assumed=assumed,
        notes=(*notes, *dataset.notes, *reading.layout.notes, *remarks),
        metadata=metadata,
        axes=reading.letters + "yx" if reading.letters else None,
        voxel_size_m=width and (depth, (height or width) * binning, width * binning),
        optics=dataset.optics,
        header=reading.header(spans, binning),
    )
    if reading.order != reading.letters:
        cube = cube.ordered(reading.order + "yx")
    if isinstance(cube.data, np.ndarray):
        cube = replace(cube, data=np.ascontiguousarray(cube.data))
    if wavelengths is not None:
        return _with_wavelengths(cube, wavelengths)
    # The channels kept may all have a wavelength, though one that was left out has none.
    return cube.with_channels(cube.channels) if "channels" in cube.header else cube


def _with_wavelengths(cube: Cube, values: np.ndarray) -> Cube:
    """Give `cube` one wavelength a band, or the one wavelength of a single channel."""
    if np.ptp(values) == 0 and (cube.axes or cube.optics):
        cube = replace(cube, optics=cube.optics | {"wavelength_nm": float(values[0])})
    elif cube.axes and not set("ck") & set(cube.axes):
        # ImageJ calls the planes of any plain stack slices.
        cube = replace(cube, axes=cube.axes[:-3] + "cyx")
    fits = values.size == cube.data.shape[cube.band_axis]
    return replace(cube, wavelengths_nm=values) if fits else cube


def _wavelengths(
    reading: Arrangement, selection: Selection, kept: slice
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
    one_channel = values.size == 1 and reading.letters[-1:] in ("t", "z")
    if one_channel or (given and values.size == kept.stop - kept.start):
        return values, assumed, notes
    mismatch = f"{values.size} wavelengths for {bands} bands"
    if given:
        raise ConvinvError(f"There are {mismatch} in {reading.source}: give one for each band.")
    return None, False, (f"Left out the file's wavelengths: it has {mismatch}.",)


def _given_spectrum(given: Any, unit: str) -> Spectrum:
    if isinstance(given, tuple):
        return Spectrum(np.array(given), unit or "nm")
    path = os.path.expanduser(given)
    if isinstance(given, Path) or os.path.isfile(path) or path.lower().endswith((".txt", ".csv")):
        spectrum = read_spectrum(path)
        return Spectrum(spectrum.values, spectrum.unit or unit, usual_unit="nm")
    return Spectrum(parse_wavelengths(given, unit or "nm"), "nm")
