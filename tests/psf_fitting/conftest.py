import numpy as np
import pytest
from scipy import ndimage, signal


@pytest.fixture(scope="session")
def leaves():
    """``leaves(seed, side)`` is a dead-leaves image, whose statistics are a photograph's."""

    def make(seed, side=128):
        random, (rows, cols) = np.random.default_rng(seed), np.indices((side, side))
        image = np.full((side, side), 0.5)
        for radius in 0.7 / np.sqrt(random.random(side**2 // 3) + 0.0004):
            row, col = random.uniform(0, side, 2)
            near = tuple(slice(max(int(at - radius), 0), int(at + radius) + 2) for at in (row, col))
            cover = np.clip(radius - np.hypot(rows[near] - row, cols[near] - col) + 0.5, 0, 1)
            image[near] += cover * (random.random() - image[near])
        return 20 + 200 * image

    return make


@pytest.fixture(scope="session")
def seen():
    """``seen(scene, psf)`` is its open-boundary image, with a noise of 1."""

    def measure(scene, psf, seed=0):
        clean = signal.fftconvolve(scene, psf, "valid")
        return clean + np.random.default_rng(seed).normal(size=clean.shape)

    return measure


@pytest.fixture(scope="session")
def shake():
    def make(seed, side=13):
        path = np.random.default_rng(seed).normal(size=(60, 2)).cumsum(0).cumsum(0)
        path = (path - path.mean(0)) * (side - 7) / np.ptp(path, axis=0).max()
        edges = np.arange(side + 1) - side / 2
        kernel = ndimage.gaussian_filter(np.histogram2d(*path.T, [edges, edges])[0], 0.35)
        return kernel / kernel.sum()

    return make
