"""Larger pixels from smaller ones."""

from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError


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
    blocks = data[..., : rows * factor, : cols * factor].reshape(*stack, rows, factor, cols, factor)
    return blocks.mean(axis=(-3, -1), dtype=dtype)


def bin_psfs(data: Any, factor: int) -> np.ndarray:
    """The sum of each block, with one block centred on the origin so that nothing shifts.

    Blocks that reach past the edge are completed with the border's median, its background.
    """
    psfs = np.asarray(data, dtype=np.result_type(data.dtype, np.float32))
    edges = (psfs[..., 0, :], psfs[..., -1, :], psfs[..., 0], psfs[..., -1])
    background = np.median(np.concatenate(edges, axis=-1), axis=-1)[..., None, None]
    down, across = (_shares(length, factor).astype(psfs.dtype) for length in psfs.shape[-2:])
    return down @ (psfs - background) @ across.T + background * factor**2


def _shares(length: int, factor: int) -> np.ndarray:
    """How much of each small pixel lies in each large one."""
    reach = int(np.ceil((length // 2 + 0.5) / factor - 0.5))
    distance = np.arange(length) - length // 2 - factor * np.arange(-reach, reach + 1)[:, None]
    return np.clip((factor + 1) / 2 - np.abs(distance), 0, 1)
