"""Periodic forward differences G and their adjoint; and the step of TV, fused with them."""

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.kernels.splits import Split, summed, threshold_columns


@kernel
def _gradient(image: np.ndarray, out: np.ndarray) -> None:
    """out[0] and out[1] become the differences down the rows and along the columns."""
    rows, cols = image.shape
    for i in range(rows):
        here, below, down, along = image[i], image[(i + 1) % rows], out[0, i], out[1, i]
        for j in range(cols):
            down[j] = below[j] - here[j]
        for j in range(cols - 1):
            along[j] = here[j + 1] - here[j]
        along[-1] = here[0] - here[-1]


@kernel
def _add_adjoint(field: np.ndarray, out: np.ndarray) -> None:
    """out += G^T field."""
    rows, cols = out.shape
    for i in range(rows):
        above, down, along, line = field[0, i - 1], field[0, i], field[1, i], out[i]
        line[0] += above[0] - down[0] + along[-1] - along[0]
        for j in range(cols - 1):
            line[j + 1] += above[j + 1] - down[j + 1] + along[j] - along[j + 1]


@kernel
def _gradients(start: int, stop: int, images: np.ndarray, out: np.ndarray) -> None:
    for index in range(start, stop):
        _gradient(images[index], out[index])


@kernel
def _adjoints(start: int, stop: int, fields: np.ndarray, out: np.ndarray) -> None:
    for index in range(start, stop):
        out[index] = 0
        _add_adjoint(fields[index], out[index])


@kernel
def _variation_step(
    start: int, stop: int, arrays: tuple, members: int, numbers: tuple
) -> np.ndarray:
    """A slice at a time, so that its gradient stays in the cache."""
    image, split, dual, pull = arrays
    field, totals = np.empty_like(split[0]), np.zeros(5)
    values = field.reshape(members, -1)
    for band in range(start, stop):
        _gradient(image[band], field)
        z, u = split[band].reshape(values.shape), dual[band].reshape(values.shape)
        threshold_columns(np.intp(0), values.shape[1], (values, z, u), numbers, totals)
        _add_adjoint(field, pull[band])
    return totals


def gradients(images: np.ndarray, out: np.ndarray) -> None:
    in_parallel(_gradients, len(images), images, out, size=images.size)


def gradient_adjoints(fields: np.ndarray, out: np.ndarray) -> None:
    in_parallel(_adjoints, len(fields), fields, out, size=out.size)


def variation_step(
    image: np.ndarray, pull: np.ndarray, split: Split, members: int, weight: float
) -> np.ndarray:
    arrays, numbers = (image, split.auxiliary, split.dual, pull), split.numbers(weight)
    return summed(_variation_step, len(image), arrays, members, numbers, size=image.size)
