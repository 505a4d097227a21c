import importlib.util
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def dense():
    """Operators as explicit matrices, built from their definitions."""

    def shift(size, by):
        return np.roll(np.eye(size), by, axis=0)

    def blur(bank, grid):
        frames, bands, rows, cols = bank.shape
        return sum(
            np.kron(
                bank[:, :, i, j],
                np.kron(shift(grid[0], i - rows // 2), shift(grid[1], j - cols // 2)),
            )
            for i, j in np.ndindex(rows, cols)
        ).reshape(frames * np.prod(grid), bands * np.prod(grid))

    def differences(grid):
        down = np.kron(shift(grid[0], -1) - np.eye(grid[0]), np.eye(grid[1]))
        along = np.kron(np.eye(grid[0]), shift(grid[1], -1) - np.eye(grid[1]))
        return np.vstack([down, along])

    return SimpleNamespace(blur=blur, differences=differences)


@pytest.fixture(scope="session")
def protocol(shared):
    spec = importlib.util.spec_from_file_location("protocol", shared / "reference/protocol.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def make_case():
    """A synthetic scene of coloured discs, each band in focus in one measurement."""

    def make(shape=(40, 48), bands=3, snr_db=30, correlated=True, seed=0):
        random = np.random.default_rng(seed)
        rows, cols = np.indices(shape)
        truth = np.zeros((bands, *shape))
        for _ in range(12 if correlated else 12 * bands):
            centre = random.random(2) * shape
            disc = np.hypot(rows - centre[0], cols - centre[1]) < random.uniform(3, min(shape) / 5)
            if correlated:
                truth[:, disc] = np.linspace(*random.uniform(0.3, 1, 2), bands)[:, None]
            else:
                truth[random.integers(bands), disc] = random.uniform(0.3, 1)
        point = np.pad([[1.0]], 7)
        psf = np.array(
            [
                [ndimage.gaussian_filter(point, 0.8 + 0.9 * abs(k - s)) for s in range(bands)]
                for k in range(bands)
            ]
        )
        y = ci.simulate(truth, psf, snr_db, boundary="periodic")
        return SimpleNamespace(truth=truth, psf=psf, y=y)

    return make


@pytest.fixture(scope="session")
def case(make_case):
    return make_case()
