import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.solver.settings import make_settings


@pytest.fixture(scope="session")
def psf():
    """Two bands, each sharp in one measurement. All sums are 1, so the band means are unseen."""
    squared = (np.mgrid[-5:6, -5:6] ** 2).sum(0)
    sharp, wide = (np.exp(-squared / (2 * sigma**2)) for sigma in (0.6, 2.0))
    sharp, wide = sharp / sharp.sum(), wide / wide.sum()
    return np.array([[sharp, wide], [wide, sharp]])


@pytest.fixture(scope="session")
def scene():
    """Makes two bands of synthetic blobs on black."""

    def make(rows=32, cols=32, seed=0):
        noise = np.random.default_rng(seed).standard_normal((2, rows, cols))
        field = ndimage.gaussian_filter(noise, (0, 3, 3), mode="wrap")
        return np.clip(2 * field / field.std(), 0, 1) * np.array([1.0, 0.5])[:, None, None]

    return make


@pytest.fixture
def settings():
    return make_settings(prior="tv", weight_rule="noise", max_iterations=20)


@pytest.fixture
def folder(tmp_path, psf, scene):
    """A folder of three stacks."""
    for seed in range(3):
        ci.write_cube(tmp_path / "in" / f"a{seed}.npy", ci.simulate(scene(seed=seed), psf))
    return tmp_path / "in"


@pytest.fixture(scope="session")
def ends():
    """Runs a batch to its end, and gives the last event of each item by name."""
    return lambda events: {event.name: event for event in events if event.status != "running"}
