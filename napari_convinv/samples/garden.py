"""A synthetic bed of flowers in visible light, with the smooth spectra of plant pigments."""

import numpy as np
from scipy.special import expit

from napari_convinv.samples.texture import texture


def garden(wavelengths_nm: np.ndarray, size: int) -> np.ndarray:
    """Leaves, then flowers, each shaded and casting a shadow on what lies below."""
    random = np.random.default_rng(5)
    nm = np.asarray(wavelengths_nm, float)

    def edge(at: float, floor: float = 0.05) -> np.ndarray:
        return floor + (0.9 - floor) * expit((nm - at) / 9)

    def peak(at: float, width: float) -> np.ndarray:
        return np.exp(-(((nm - at) / width) ** 2))

    soil = 0.03 + 0.04 * expit((nm - 580) / 50)
    cube = soil[:, None, None] * np.exp(0.35 * texture(random, size, 0.9))
    for depth in np.linspace(0.25, 1, 110):
        green = 0.07 + random.uniform(0.2, 0.36) * peak(random.normal(548, 7), random.normal(38, 4))
        centre, turn = complex(*random.random(2)), random.uniform(0, 2 * np.pi)
        _blade(cube, depth * green, centre, turn, random.uniform(0.14, 0.24), 0.2)

    white, violet = np.full(len(nm), 0.8), edge(632, 0.1) * 0.7 + 0.45 * peak(470, 50)
    pigments = (edge(598), edge(520), white, edge(565), violet, edge(605, 0.28))
    for index, place in enumerate(random.permutation(16)[:12]):
        centre = complex(*(np.array(divmod(place, 4)) + random.uniform(0.25, 0.75, 2)) / 4)
        pigment, radius = pigments[index % len(pigments)], random.uniform(0.085, 0.14)
        petals = int(random.choice([6, 8, 13]))
        for ring, length in enumerate((radius, 0.72 * radius)):
            for turn in 2 * np.pi * (np.arange(petals) + ring / 2) / petals + index:
                tint = pigment * random.uniform(0.8, 1)
                _blade(cube, tint, centre, turn + random.normal(0, 0.05), length, 2.1 / petals)
        for seed in range(40, 0, -1):
            spot = centre + 0.04 * radius * seed**0.5 * np.exp(2.4j * seed)
            _blade(cube, edge(540) * random.uniform(0.3, 0.9), spot, seed, 0.11 * radius, 0.45)
    return cube * np.exp(0.1 * texture(random, size, 2) + 0.04 * texture(random, size, 0.7))


def _blade(
    cube: np.ndarray, spectrum: np.ndarray, root: complex, turn: float, length: float, girth: float
) -> None:
    """Paint a leaf or petal that grows from `root`. The frame is the unit square."""
    size = cube.shape[-1]
    middle = (root + length / 2 * np.exp(1j * turn)) * size
    reach = 0.65 * length * size + 2
    rows, cols = (
        slice(*np.clip([int(at - reach), int(at + reach) + 1], 0, size))
        for at in (middle.imag, middle.real)
    )
    down, across = np.mgrid[rows, cols]
    local = ((across + 1j * down) / size - root) * np.exp(-1j * turn) / length
    along, aside = local.real, local.imag
    half_width = girth * np.abs(np.sin(np.pi * np.clip(along, 0, 1) ** 1.2)) ** 0.75
    outside = np.maximum(np.abs(aside) - half_width, np.abs(along - 0.5) - 0.5)
    cover = np.clip(0.5 - outside * length * size, 0, 1)
    shadow = 1 - 0.35 * np.exp(-np.maximum(outside, 0) / 0.035)
    fold = 0.16 * np.tanh(aside / 0.03) * np.cos(turn - 0.8)
    veins = 0.05 * np.cos(45 * (along - 1.5 * np.abs(aside)))
    shade = np.clip(0.55 + 0.4 * along + fold + veins, 0, None)
    patch = cube[:, rows, cols]
    patch *= shadow * (1 - cover)
    patch += spectrum[:, None, None] * (cover * shade)
