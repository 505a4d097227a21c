"""Larger pixels from smaller ones."""

from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.photometry import is_magnitude, is_per_pixel


def bin_images(data: Any, factor: int) -> Any:
    """The mean of each block of a NumPy or Dask array. Rows and columns left over are dropped."""
    *stack, rows, cols = data.shape
    if factor > min(rows, cols):
        raise ConvinvError(
            f"Binning by {factor} leaves nothing of {rows} x {cols} pixels: bin by less."
        )
    dtype = np.result_type(data.dtype, np.float32)
    if not isinstance(data, np.ndarray):
        import dask.array as da

        factors = dict.fromkeys((data.ndim - 2, data.ndim - 1), factor)
        return da.coarsen(np.mean, data.astype(dtype), factors, trim_excess=True)
    rows, cols = rows // factor, cols // factor
    strips = data[..., : rows * factor, : cols * factor].reshape(*stack, rows, factor, -1)
    # Adding whole rows first is several times quicker than one mean over both axes.
    strips = strips.sum(axis=-2, dtype=dtype)
    return sum(strips[..., first::factor] for first in range(factor)) / factor**2


def bin_fluxes(data: Any, factor: int, header: dict[str, Any]) -> Any:
    """The sum of each block if `header` says that the values are per pixel, and else its mean."""
    count = factor**2 if is_per_pixel(header) else 1
    if not is_magnitude(header):
        means = bin_images(data, factor)
        return means if count == 1 else means * count
    # Fluxes are relative to each block's mean magnitude, to stay within the range of floats.
    means = bin_images(data, factor)
    level = means.repeat(factor, axis=data.ndim - 2).repeat(factor, axis=data.ndim - 1)
    excess = data[..., : level.shape[-2], : level.shape[-1]] - level
    fluxes = bin_images(10 ** (-0.4 * excess.astype(float)), factor) * count
    return (means - 2.5 * np.log10(fluxes)).astype(means.dtype)


def bin_psfs(data: Any, factor: int) -> np.ndarray:
    """The sum of each block, with one block centred on the origin so that nothing shifts.

    For PSFs centred between their middle pixels, that block is centred there.
    Blocks that reach past the edge are completed with the border's median, its background.
    """
    from napari_convinv.preprocess.psf import centre_offsets, resample_by_area

    psfs = np.asarray(data, dtype=np.result_type(data.dtype, np.float32))
    edges = (psfs[..., 0, :], psfs[..., -1, :], psfs[..., 0], psfs[..., -1])
    background = np.median(np.concatenate(edges, axis=-1), axis=-1)[..., None, None]
    binned = resample_by_area(psfs - background, 1 / factor, centre_offsets(psfs))
    binned += background * factor**2
    return binned.astype(psfs.dtype, copy=False)
