"""Periodic forward differences G of one slice, and their adjoint."""

import numpy as np

from napari_convinv.compiled import kernel


@kernel
def gradient(image: np.ndarray, out: np.ndarray) -> None:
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
def add_gradient_adjoint(field: np.ndarray, out: np.ndarray) -> None:
    """out += G^T field."""
    rows, cols = out.shape
    for i in range(rows):
        above, down, along, line = field[0, i - 1], field[0, i], field[1, i], out[i]
        line[0] += above[0] - down[0] + along[-1] - along[0]
        for j in range(cols - 1):
            line[j + 1] += above[j + 1] - down[j + 1] + along[j] - along[j + 1]


@kernel
def gradients(start: int, stop: int, images: np.ndarray, out: np.ndarray) -> None:
    """`gradient` of each slice, into ``(slices, 2, rows, cols)``."""
    for index in range(start, stop):
        gradient(images[index], out[index])


@kernel
def gradient_adjoints(start: int, stop: int, fields: np.ndarray, out: np.ndarray) -> None:
    """The adjoint of `gradients`."""
    for index in range(start, stop):
        out[index] = 0
        add_gradient_adjoint(fields[index], out[index])
