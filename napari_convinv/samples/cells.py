"""Synthetic cells in a volume: grainy nuclei in one channel, and fibres in the other."""

import numpy as np
from scipy import ndimage, special

_CELLS, _FIBRES_A_CELL = 7, 14
_BACKGROUND = 0.02


def cells(shape: tuple[int, int, int], depth_ratio: float) -> np.ndarray:
    """``(2, *shape)`` with peak 1, for planes that are `depth_ratio` pixels apart."""
    random, stretch = np.random.default_rng(5), np.array([depth_ratio, 1, 1])
    places = np.moveaxis(np.indices(shape), 0, -1) * stretch
    nuclei, fibres, size = np.zeros(shape), np.zeros(shape), shape[-1]
    for index in range(_CELLS):
        turn, away = 2.4 * index, 0.15 * np.sqrt(index + 0.3)
        where = random.uniform(0.35, 0.65), 0.5 + away * np.sin(turn), 0.5 + away * np.cos(turn)
        centre, radii = stretch * where * shape, size * random.uniform(0.06, 0.1, 3)
        distance = np.linalg.norm((places - centre) / radii, axis=-1)
        nuclei = np.maximum(nuclei, special.expit(2 * radii.mean() * (1 - distance)))
        for _ in range(_FIBRES_A_CELL):
            path = np.round(_fibre(random, centre, radii) / stretch).astype(int)
            inside = path[((path >= 0) & (path < shape)).all(1)]
            np.add.at(fibres, tuple(inside.T), random.uniform(0.5, 1))
    grain = ndimage.gaussian_filter(random.standard_normal(shape), 1.6 / stretch)
    nuclei *= np.exp(0.25 * grain / grain.std())
    channels = nuclei, ndimage.gaussian_filter(fibres, 0.6 / stretch)
    return np.array([_BACKGROUND + (1 - _BACKGROUND) * each / each.max() for each in channels])


def _fibre(random: np.random.Generator, centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Points on a gently bending line that leaves a nucleus, mostly sideways."""
    flat, steps = np.array([0.3, 1, 1]), int(12 * radii.mean()) + 1
    bends = np.cumsum(random.normal(0, 0.05, (steps, 3)), axis=0)
    headings = (random.standard_normal(3) + bends) * flat
    headings /= np.linalg.norm(headings, axis=1, keepdims=True)
    return centre + radii * headings[0] + np.cumsum(headings / 4, axis=0)
