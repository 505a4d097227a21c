"""Many images side by side. The gaps between them are NaN."""

import math
from typing import Any, Literal

import numpy as np

from napari_convinv.analysis.bands import as_bands
from napari_convinv.errors import ConvinvError
from napari_convinv.io.binning import bin_images
from napari_convinv.model.psf import as_bank
from napari_convinv.model.simulation import contributions
from napari_convinv.steps import Steps, finish

PSF_DECADES = 5
_LONGEST_SIDE = 4096


def montage(cube: Any) -> np.ndarray:
    """Every band in reading order, on a near-square grid; binned if wider than 4096 pixels.

    Parameters
    ----------
    cube
        ``(bands, rows, cols)``.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> montage(np.ones((4, 8, 8))).ndim
    2
    """
    bands = as_bands(cube)
    count, across = bands.shape[0], math.ceil(math.sqrt(bands.shape[0]))
    factor = _binning(across, bands.shape)
    tiles = [_binned(np.asarray(bands[index]), factor) for index in range(count)]
    tiles += [np.full_like(tiles[0], np.nan)] * (-count % across)
    return _tiled(np.reshape(tiles, (-1, across, *tiles[0].shape)))


def psf_mosaic(psf: Any) -> np.ndarray:
    """A row of PSFs for each measurement, as log10 of their share of the peak, down to -5."""
    bank = as_bank(psf)
    if bank.ndim != 4:
        raise ConvinvError("This PSF varies across the field: give the bank of one grid point.")
    factor = _binning(2 * max(bank.shape[:2]), bank.shape)
    tiles = np.array([_binned(row, factor) for row in bank])
    return _tiled(np.log10(np.maximum(tiles / tiles.max(), 10.0**-PSF_DECADES)))


def contribution_mosaic(
    cube: Any, psf: Any, boundary: Literal["open", "periodic"] = "open"
) -> np.ndarray:
    """A row for each measurement: what each band adds to it, and last their mean."""
    return finish(contribution_steps(cube, psf, boundary))


def contribution_steps(
    cube: Any, psf: Any, boundary: Literal["open", "periodic"]
) -> Steps[np.ndarray]:
    """`contribution_mosaic` as a generator of the fraction done."""
    scene = as_bands(cube)
    bank = as_bank(psf, bands=scene.shape[0])
    planes = bank.shape[-4]
    factor = _binning(2 * max(planes, scene.shape[0]), scene.shape)
    rows = []
    for k in range(planes):
        shares = _binned(contributions(scene, bank[..., k : k + 1, :, :, :], boundary)[0], factor)
        rows.append([*shares, shares.mean(0)])
        yield len(rows) / planes
    return _tiled(np.array(rows))


def _binning(tiles: int, shape: tuple[int, ...]) -> int:
    return min(math.ceil(tiles * max(shape[-2:]) / _LONGEST_SIDE), *shape[-2:])


def _binned(images: np.ndarray, factor: int) -> np.ndarray:
    return bin_images(images, factor).astype(np.float32, copy=False)


def _tiled(tiles: np.ndarray) -> np.ndarray:
    """``(down, across, rows, cols)`` as one image of equal cells, each a tile and its margin."""
    margin = (1 + max(tiles.shape[2:]) // 100,) * 2
    cells = np.pad(tiles, ((0, 0), (0, 0), margin, margin), constant_values=np.nan)
    return cells.swapaxes(1, 2).reshape(len(cells) * cells.shape[2], -1)
