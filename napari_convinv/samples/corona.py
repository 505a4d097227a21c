"""A synthetic solar limb in three emission lines, with loops over its active regions."""

import numpy as np
from scipy import ndimage

from napari_convinv.samples.texture import texture

_SUN_CENTRE, _SUN_RADIUS = (1.35, 0.15), 0.98
# Row and column, size, and the directions of the magnetic axis and of the loops' rise.
_REGIONS = (
    (0.53, 0.60, 0.17, 0.55, -1.0),
    (0.74, 0.27, 0.11, -0.3, -1.7),
    (0.86, 0.74, 0.06, 1, -0.6),
)


def corona(wavelengths_nm: np.ndarray, size: int) -> np.ndarray:
    """Each line shows plasma of its own temperature, so it lights up its own loops."""
    random = np.random.default_rng(3)
    heats = np.linspace(0, 1, len(wavelengths_nm))
    rows, cols = np.mgrid[:size, :size] / size
    down, across = rows - _SUN_CENTRE[0], cols - _SUN_CENTRE[1]
    height = np.hypot(down, across) - _SUN_RADIUS
    rays = np.interp(np.arctan2(across, -down), np.linspace(-0.5, 1.5, 70), random.random(70))

    loops = np.zeros((len(heats), size, size))
    for region in _REGIONS:
        for _ in range(26):
            share = np.exp(-(((heats - random.uniform(-0.1, 1.1)) / 0.4) ** 2))
            loops += share[:, None, None] * _loop(random, size, *region)
    loops /= loops.max() or 1

    shared = texture(random, size, 1.4)
    cube = np.empty_like(loops)
    for band, heat in enumerate(heats):
        mottle = np.exp(0.3 * shared + 0.2 * texture(random, size, 1.3))
        disc = 0.09 * mottle + 0.16 * np.exp(np.minimum(height, 0) / 0.03)
        halo = (0.2 + 0.1 * rays) * np.exp(-np.maximum(height, 0) / (0.05 + 0.06 * heat))
        glow = ndimage.gaussian_filter(loops[band], size / 35)
        quiet = ndimage.gaussian_filter(np.where(height < 0, disc, halo), size / 200)
        cube[band] = quiet + 1.1 * loops[band] + 0.7 * glow
    return cube


def _loop(
    random: np.random.Generator,
    size: int,
    row: float,
    col: float,
    span: float,
    axis: float,
    rise: float,
) -> np.ndarray:
    """One arch between two feet, brightest near them."""
    along = np.linspace(0, np.pi, 4 * size)
    scale = random.uniform(0.25, 1.3)
    feet = span * (0.35 + 0.45 * scale) * np.exp(1j * (axis + random.normal(0, 0.15)))
    top = 1.7 * span * scale * np.exp(1j * (rise + random.normal(0, 0.3)))
    bulge = 1 + 0.7 * scale * np.sin(along)
    path = col + 1j * row + feet * np.cos(along) * bulge + top * np.sin(along)
    light = random.uniform(0.3, 1) * scale**0.5 * span * (0.45 + np.cos(along) ** 6)
    image = np.histogram2d(path.imag, path.real, size, [[0, 1], [0, 1]], weights=light)[0]
    return ndimage.gaussian_filter(image, size / 128 * random.uniform(0.7, 1.3))
