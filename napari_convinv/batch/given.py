"""Measurements and PSFs that are given in memory, as the cubes that a batch sends its workers."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real
from napari_convinv.model.axes import Axes, values_of


def as_measurements(measurements: Any, axes: str | None) -> Cube:
    """A lazy array becomes one of Dask's."""
    import dask.array as da

    cube = measurements if isinstance(measurements, Cube) else None
    data = cube.data if cube else values_of(measurements, axes)
    data = da.asarray(data) if hasattr(data, "chunks") else as_real(data, "measurement stack")
    if cube:
        return replace(cube, data=data)
    if axes:
        return Cube(data, axes=Axes(axes, data.shape).letters)
    if data.ndim not in (2, 3, 4):
        raise ConvinvError(
            f"The measurements have shape {data.shape}: give (measurements, rows, cols), or "
            "(time, measurements, rows, cols), or name their axes."
        )
    return Cube(data)


def psf_cube(psf: Any, axes: str | None) -> Cube:
    """A cube has its blurred axes as z, y, x; an array has them in the order of `axes`."""
    data = as_real(psf, "PSF")
    if isinstance(psf, Cube):
        return replace(psf, data=data)
    blurred = [letter for letter in axes or "" if letter in "zyx"]
    if len(blurred) <= data.ndim:
        sources = [blurred.index(letter) - len(blurred) for letter in "zyx" if letter in blurred]
        data = np.moveaxis(data, sources, range(-len(blurred), 0))
    return Cube(data, axes="kczyx" if data.ndim == 5 else None)
