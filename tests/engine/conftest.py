import functools
import importlib.util
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.estimation.initial import wiener_context
from napari_convinv.estimation.weighting import normalised_problem
from napari_convinv.model.blur import Blur
from napari_convinv.preprocess.noise_level import estimate_white_noise
from napari_convinv.preprocess.stack import Frames


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def dense():
    """Operators as explicit matrices, built from their definitions."""

    def shift(size, by):
        return np.roll(np.eye(size), by, axis=0)

    def shifts(grid, offsets):
        return functools.reduce(np.kron, map(shift, grid, offsets))

    def blur(bank, grid):
        window = bank.shape[2:]
        return sum(
            np.kron(bank[:, :, *at], shifts(grid, np.subtract(at, np.array(window) // 2)))
            for at in np.ndindex(window)
        )

    def differences(grid):
        steps = [shifts(grid, -unit) for unit in np.eye(len(grid), dtype=int)]
        return np.vstack([step - np.eye(len(step)) for step in steps])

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


@pytest.fixture(scope="session")
def scene_of():
    """What a prior is told of a periodic case, before any iteration."""

    def scene(case, **options):
        settings = ci.make_settings(boundary="periodic", adaptive=False, **options)
        white = estimate_white_noise(Frames(case.y, Blur.of(case.psf)), settings)
        problem = normalised_problem(white, settings)
        return wiener_context(problem, problem.noise)

    return scene
