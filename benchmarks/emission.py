"""Synthetic dense fluorescence and nebulae, in counts, under a PSF that is a little off."""

import numpy as np
from scipy import ndimage, signal
from trials import Trial

KINDS = ("puncta", "fibres", "cloud")
SIDE, RADIUS = 168, 20


def emission_trial(kind: str, seed: int) -> Trial:
    random = np.random.default_rng(seed)
    width = random.choice([1.3, 1.8, 2.5, 3.5, 5])
    scene = _scene(kind, width, random)
    scene *= 10 ** random.uniform(0.6, 2.3) / scene.mean()
    counts = random.poisson(signal.fftconvolve(scene, _psf(width), "valid").clip(0))
    truth, given = scene[RADIUS:-RADIUS, RADIUS:-RADIUS], _psf(width * random.uniform(0.92, 1.12))
    return Trial(kind, "halo", "counts", truth[None], given[None, None], counts[None], None)


def _psf(width: float) -> np.ndarray:
    radii = np.hypot(*np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]) / width
    psf = np.exp(-(radii**2) / 2) + 0.01 / (1 + (radii / 2) ** 2) ** 2
    return psf / psf.sum()


def _scene(kind: str, width: float, random: np.random.Generator) -> np.ndarray:
    def cloud(scale: float) -> np.ndarray:
        field = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), scale, mode="wrap")
        return field / field.std()

    fine = max(0.5, width * random.uniform(0.2, 0.45))
    if kind == "cloud":
        broad = random.uniform(0.5, 1) * cloud(10) + 0.35 * cloud(2.8 * width**0.5)
        return np.exp(broad + 0.2 * cloud(0.75 * width) + 0.1 * cloud(fine))
    if kind == "puncta":
        ridges = (cloud(random.uniform(14, 28)) / random.uniform(0.2, 0.6)) ** 2
        density = np.exp(0.5 * cloud(10) - ridges) + 0.03
        spots = random.poisson(density * random.uniform(0.12, 1.2) / width**2)
        spots = ndimage.gaussian_filter(spots * random.lognormal(0, 0.6, spots.shape), fine)
        return spots / spots.mean() + random.uniform(0.3, 1.5) * density / density.mean()
    scene, heading = np.zeros((SIDE, SIDE)), random.uniform(0, 6)
    for _ in range(int(random.integers(35, 155) / width**0.5)):
        bends = ndimage.gaussian_filter1d(random.normal(0, 0.035, 900), 20)
        angles = heading + random.normal(0, 0.7) + np.cumsum(bends)
        path = 0.3 * np.cumsum([np.cos(angles), np.sin(angles)], 1)
        path += random.uniform(0, SIDE, (2, 1)) - path[:, 450:451]
        line = np.histogram2d(*path, [np.arange(SIDE + 1)] * 2)[0] * random.lognormal(0, 0.4)
        scene += ndimage.gaussian_filter(line, fine * (1 + 3 * random.random() ** 3))
    scene *= np.exp(0.25 * cloud(1.5 * fine) + 0.3 * cloud(15))
    return scene + random.uniform(0.2, 1) * ndimage.gaussian_filter(scene, 5.7 * width**0.5)
